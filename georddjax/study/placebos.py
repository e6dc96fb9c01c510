"""Placebo sweeps within each side."""

from typing import Any

import numpy as np
import pandas as pd

from georddjax.border.placebo import placebo
from georddjax.geometry.splits import placebo_splits
from georddjax.study import modelling
from georddjax.study.design import MIN_UNITS
from georddjax.study.sample import Sample


def placebo_table(
    model: Any, sample: Sample, angles: np.ndarray, bar: Any, notes: list[str]
) -> pd.DataFrame | None:
    """A row for each side and angle. A side that cannot be halved is skipped, with a note."""
    tables = []
    for side, units in zip(
        ("treated", "control"), modelling.padded_sides(sample.sides), strict=True
    ):
        bar.set_description(f"Placebos, {side} side")
        try:
            if np.count_nonzero(units.weights) < 2 * MIN_UNITS:
                raise ValueError(f"It has fewer than {2 * MIN_UNITS} units.")
            splits = placebo_splits(
                units.coords, angles, len(sample.sentinels), weights=units.weights
            )
        except ValueError as reason:
            notes.append(f"No placebos on the {side} side. {reason}")
        else:
            swept = modelling.finite(placebo(model, units, splits), "the placebos")
            tables.append(pd.DataFrame({"side": side, "angle": angles, **vars(swept)}))
        bar.update()
    return pd.concat(tables, ignore_index=True) if tables else None
