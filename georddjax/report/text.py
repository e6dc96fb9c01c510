"""Results as sections of a summary, and those as plain text."""

import sys
import textwrap
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from georddjax._support.messages import number
from georddjax.design.columns import id_text
from georddjax.gp.parameters import leaf_names

_LOOK_ALIKES = {"−": "-", "–": "-", "±": "+/-", "×": "x", "²": "^2"}


class Section(NamedTuple):
    """A title, then a table, then sentences."""

    title: str
    table: pd.DataFrame | None = None
    lines: Sequence[str] = ()


def cell(value: Any) -> str:
    """One entry of a table. What was not computed is a dash."""
    if pd.isna(value):
        return "–"
    return number(value) if isinstance(value, float | np.floating) else str(value)


def has_labels(table: pd.DataFrame) -> bool:
    """Whether the index means something."""
    return table.index.name is not None


def with_exact_ids(table: pd.DataFrame) -> pd.DataFrame:
    """A table of pairs with its ids as text, if they would otherwise be rounded as numbers are."""
    sides = [name for name in ("treated", "control") if name in table]
    return table.assign(**{x: table[x].map(id_text) for x in sides if table[x].dtype.kind == "f"})


def table_text(table: pd.DataFrame) -> str:
    """An indented table."""
    cells = with_exact_ids(table).astype(object).map(cell).rename(index=cell)
    return textwrap.indent(cells.to_string(index=has_labels(table), index_names=False), "  ")


def shown(sections: Iterable[Section]) -> list[Section]:
    """The sections that have any content."""
    return [section for section in sections if section.table is not None or section.lines]


def render(sections: Iterable[Section]) -> str:
    """Sections as text."""
    blocks = []
    for title, table, lines in shown(sections):
        body = [] if table is None else [table_text(table)]
        blocks.append("\n".join([title, *body, *(f"  {line}" for line in lines)]))
    return "\n\n".join(blocks)


def printable(text: str) -> str:
    """With what the console cannot show spelt out, so that printing it never fails."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"

    def spelt(character: str) -> str:
        if character.encode(encoding, "ignore"):
            return character
        greek = unicodedata.name(character, "").partition("GREEK SMALL LETTER ")[2].lower()
        return _LOOK_ALIKES.get(character) or greek or ascii(character)[1:-1]

    return text.translate({ord(character): spelt(character) for character in set(text)})


def parameters(model: Any) -> dict[str, str]:
    """The hyperparameters that are in use, by name."""
    return {
        name: ", ".join(map(number, np.ravel(leaf)))
        for name, leaf in zip(leaf_names(model), jax.tree.leaves(model), strict=True)
        if np.any(leaf)
    }
