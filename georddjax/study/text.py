"""Results as plain text."""

import textwrap
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
import pandas as pd

from georddjax.gp.parameters import leaf_names


def number(value: Any) -> str:
    """Four significant digits, with large numbers written out."""
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e12 else f"{value:.4g}"


def table_text(table: pd.DataFrame) -> str:
    """An indented table."""
    text = table.to_string(float_format=number, na_rep="–", index_names=False)
    return textwrap.indent(text, "  ")


def parameters(model: Any) -> dict[str, str]:
    """The hyperparameters that are in use, by name."""
    return {
        name: ", ".join(map(number, np.ravel(leaf)))
        for name, leaf in zip(leaf_names(model), jax.tree.leaves(model), strict=True)
        if np.any(leaf)
    }


def model_text(model: Any, log_likelihood: Any, unit: str) -> str:
    """A model's hyperparameters, a line each."""
    kernel = type(getattr(model, "kernel", model)).__name__
    values = parameters(model)
    width = max(map(len, values))
    lines = [f"  {name:<{width}}  {value}" for name, value in values.items()]
    title = f"Model: {kernel}, lengths in {unit}, log likelihood {log_likelihood:,.2f}"
    return "\n".join([title, *lines])


def notes_text(notes: Iterable[str]) -> str:
    """A list under a heading, or nothing."""
    lines = [f"  - {note}" for note in notes]
    return "\n".join(["Notes", *lines]) if lines else ""
