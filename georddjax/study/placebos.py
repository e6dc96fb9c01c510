"""Placebo borders within each side: straight lines, and copies of the real border."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from georddjax.border.placebo import placebo
from georddjax.border.placebo_tests import placebo_tests
from georddjax.geometry.shifted import shifted_splits
from georddjax.geometry.splits import placebo_splits
from georddjax.study import modelling
from georddjax.study.design import MIN_UNITS
from georddjax.study.sample import SIDES, Sample


def placebo_table(
    sample: Sample, model: Any, n_angles: int, key: Any, bar: Any, notes: list[str]
) -> pd.DataFrame | None:
    """A row for each side and angle, with all three tests if there is a `key` to simulate with."""
    angles, tables = (np.arange(n_angles) + 0.5) * 180 / n_angles, []
    for side, plain, units in zip(SIDES, modelling.side_models(model), sample.sides, strict=True):
        bar.set_description(f"Placebos, {side} side")
        try:
            if np.count_nonzero(units.weights) < 2 * MIN_UNITS:
                raise ValueError(f"It has fewer than {2 * MIN_UNITS} units.")
            count = len(sample.sentinels)
            splits = placebo_splits(units.coords, angles, count, weights=units.weights)
        except ValueError as reason:
            notes.append(f"No placebos on the {side} side. {reason}")
        else:
            columns = modelling.finite(_sweep(key, plain, units, splits), "the placebos")
            tables.append(pd.DataFrame({"side": side, "angle": angles, **columns}))
        bar.update()
    return pd.concat(tables, ignore_index=True) if tables else None


def _sweep(key: Any, *arguments: Any) -> dict[str, Any]:
    if key is None:
        return vars(placebo(*arguments))
    tests = placebo_tests(key, *arguments)
    others = {"p_chi2": tests.chi2.p_value, "p_likelihood_ratio": tests.likelihood_ratio.p_value}
    return vars(tests.late) | others


def shifted_table(sample: Sample, model: Any, distances: Sequence[float] | None) -> pd.DataFrame:
    """A row for each side and distance."""
    tables = []
    for side, plain, rows in zip(SIDES, modelling.side_models(model), sample.masks, strict=True):
        reach = np.abs(sample.signed_distances[rows])
        shifts = np.quantile(reach, [0.2, 0.35, 0.5]) if distances is None else distances
        splits = shifted_splits(
            sample.design.border, sample.coords[rows], shifts, len(sample.sentinels)
        )
        splits = splits.replace(sentinels=splits.sentinels - sample.origin)
        swept = placebo(plain, modelling.subset(sample.units, rows), splits)
        columns = vars(modelling.finite(swept, "the shifted borders"))
        tables.append(pd.DataFrame({"side": side, "distance": splits.angles, **columns}))
    return pd.concat(tables, ignore_index=True)
