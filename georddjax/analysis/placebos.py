"""Placebo borders within each side: straight lines, and copies of the real border."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from georddjax._support.compiler import program
from georddjax._support.inputs import MIN_UNITS
from georddjax._support.messages import option
from georddjax._support.progress import progress_bar
from georddjax.analysis.models import side_models
from georddjax.analysis.robust import robust_if_possible, with_robust
from georddjax.analysis.sample import SIDES, BorderSample
from georddjax.analysis.tables import finite
from georddjax.border.averages import late_of
from georddjax.border.placebo import placebo
from georddjax.border.placebo_tests import placebo_tests
from georddjax.geometry.shifted import shifted_splits
from georddjax.gp.padding import subset
from georddjax.gp.units import Units

_SMALL_SWEEP = 6e9  # units² × sentinels × angles, up to which optimising costs more than it saves


class Sweep(NamedTuple):
    """The placebo borders of one side."""

    side: int
    splits: Any
    seed: int | None  # to simulate with, if all three tests are swept


def plan_sweeps(
    sample: BorderSample, tests: bool | str, n_angles: int, seed: int, notes: list[str]
) -> list[Sweep]:
    """The sweeps that `analyze(placebo=tests)` asks for. Notes a side that cannot be halved."""
    if tests == "all" and not sample.route.has_likelihood_ratio:
        raise ValueError(
            option("placebo", "all") + " needs " + option("method", "exact") + ". For large data, "
            "run it on the units near the border, or on a sample of them."
        )
    angles, sweeps = (np.arange(n_angles) + 0.5) * 180 / n_angles, []
    for side, rows in enumerate(sample.masks if tests else []):
        try:
            if rows.sum() < 2 * MIN_UNITS:
                raise ValueError(f"It has fewer than {2 * MIN_UNITS} units.")
            splits = sample.route.plan_placebos(sample.split(), side, angles, sample.n_sentinels)
            sweeps.append(Sweep(side, splits, seed if tests == "all" else None))
        except ValueError as reason:
            notes.append(f"No placebos on the {SIDES[side]} side. {reason}")
    return sweeps


def _sweep(
    seed: Any, model: Any, units: Units, splits: Any, mesh: Any
) -> tuple[Any, dict[str, Any]]:
    if seed is None:
        return placebo(model, units, splits, mesh=mesh), {}
    tests = placebo_tests(jax.random.key(seed), model, units, splits, mesh=mesh)
    others = {"p_chi2": tests.chi2.p_value, "p_likelihood_ratio": tests.likelihood_ratio.p_value}
    return tests.late, others


def placebo_table(
    sample: BorderSample, sweeps: Sequence[Sweep], model: Any, mesh: Any, progress: bool | None
) -> pd.DataFrame | None:
    """A row for each side and angle."""
    tables, sides = [], sample.route.for_placebos(sample.split()) if sweeps else []
    with progress_bar("Placebos", len(sweeps), progress if sweeps else False) as bar:
        for side, splits, seed in sweeps:
            units = sides[side]
            work = len(units.y) ** 2 * splits.sentinels[..., 0].size
            sweep = program(_sweep, seed is None and work < _SMALL_SWEEP, mesh=mesh)
            found = sweep(seed, side_models(model)[side], units, splits)
            late, others = finite(found, "the placebos")
            labels = {"side": SIDES[side], "angle": splits.angles}
            tables.append(pd.DataFrame(labels | vars(late) | others))
            bar.update()
    return pd.concat(tables, ignore_index=True) if tables else None


def shifted_table(
    sample: BorderSample, model: Any, distances: Any, level: float, robust: bool
) -> pd.DataFrame:
    """A row for each side and distance."""
    tables, jumps = [], []
    for side, plain, rows in zip(SIDES, side_models(model), sample.masks, strict=True):
        reach = np.abs(sample.signed_distances[rows])
        shifts = np.quantile(reach, [0.2, 0.35, 0.5]) if distances is None else distances
        splits = shifted_splits(
            sample.design.border, sample.coords[rows], shifts, len(sample.sentinels)
        )
        own, swept = subset(sample.units, rows), []
        for beyond, line in zip(splits.treated, splits.sentinels - sample.origin, strict=True):
            halves = sample.route.for_checks([subset(own, beyond), subset(own, ~beyond)], line)
            swept.append(
                vars(finite(program(late_of)(plain, halves, line, None), "a shifted border"))
            )
        tables.append(
            pd.DataFrame({"side": side, "distance": splits.angles}).join(pd.DataFrame(swept))
        )
        units = subset(sample.observed, rows)
        for shift in splits.angles if robust else []:
            jumps.append(robust_if_possible(units, reach - shift, reach > shift, level)[0])
    return with_robust(pd.concat(tables, ignore_index=True), jumps)
