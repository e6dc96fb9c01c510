"""Placebo borders within each side: straight lines, and copies of the real border."""

from collections.abc import Mapping, Sequence
from functools import cache, partial
from typing import Any

import jax
import numpy as np
import pandas as pd

from georddjax.border.placebo import placebo
from georddjax.border.placebo_tests import placebo_tests
from georddjax.geometry.cells import plan_placebo_cells
from georddjax.geometry.shifted import shifted_splits
from georddjax.geometry.splits import placebo_splits
from georddjax.gp.units import Units
from georddjax.study import modelling, routes
from georddjax.study.design import MIN_UNITS
from georddjax.study.programs import Call, program, small_program
from georddjax.study.sample import SIDES, Sample

Sweeps = Mapping[str, tuple[Units, Any]]
_SMALL_SWEEP = 6e9  # units² × sentinels × angles, up to which optimising costs more than it saves


def plan_sweeps(sample: Sample, n_angles: int, notes: list[str]) -> Sweeps:
    """The units and splits of each side. A side that cannot be halved is skipped, with a note."""
    angles = (np.arange(n_angles) + 0.5) * 180 / n_angles
    sweeps: dict[str, tuple[Units, Any]] = {}
    count, cells = len(sample.sentinels), routes.cell_count(sample.unpadded) // 2
    for side, units in zip(SIDES, sample.sides if sample.exact else sample.unpadded, strict=True):
        try:
            if np.count_nonzero(units.weights) < 2 * MIN_UNITS:
                raise ValueError(f"It has fewer than {2 * MIN_UNITS} units.")
            if sample.exact:
                sweeps[side] = (
                    units,
                    placebo_splits(units.coords, angles, count, weights=units.weights),
                )
            else:
                sweeps[side] = units, plan_placebo_cells(units.coords, angles, count, cells)
        except ValueError as reason:
            notes.append(f"No placebos on the {side} side. {reason}")
    return sweeps


def sweep_calls(sweeps: Sweeps, model: Any, seed: int | None, mesh: Any) -> list[Call]:
    """A call for each side. With a seed to simulate with, it sweeps all three tests."""
    models = dict(zip(SIDES, modelling.side_models(model), strict=True))
    calls = []
    for side, (units, splits) in sweeps.items():
        small = seed is None and len(units.y) ** 2 * splits.sentinels[..., 0].size < _SMALL_SWEEP
        sweep = (small_program if small else program)(_sweep_on(mesh))
        calls.append((sweep, (seed, models[side], units, splits)))
    return calls


@cache
def _sweep_on(mesh: Any) -> Any:
    """One function for each mesh, so that its program is found again."""
    return partial(_sweep, mesh=mesh)


def _sweep(
    seed: Any, model: Any, units: Units, splits: Any, mesh: Any
) -> tuple[Any, dict[str, Any]]:
    if seed is None:
        return placebo(model, units, splits, mesh=mesh), {}
    tests = placebo_tests(jax.random.key(seed), model, units, splits, mesh=mesh)
    others = {"p_chi2": tests.chi2.p_value, "p_likelihood_ratio": tests.likelihood_ratio.p_value}
    return tests.late, others


def placebo_table(
    sweeps: Sweeps, model: Any, seed: int | None, mesh: Any, bar: Any
) -> pd.DataFrame | None:
    """A row for each side and angle."""
    tables = []
    for side, (sweep, arguments) in zip(
        sweeps, sweep_calls(sweeps, model, seed, mesh), strict=True
    ):
        bar.set_description(f"Placebos, {side} side")
        late, others = modelling.finite(sweep(*arguments), "the placebos")
        labels = {"side": side, "angle": sweeps[side][1].angles}
        tables.append(pd.DataFrame(labels | vars(late) | others))
        bar.update()
    return pd.concat(tables, ignore_index=True) if tables else None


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
        swept = program(placebo)(plain, modelling.subset(sample.units, rows), splits)
        columns = vars(modelling.finite(swept, "the shifted borders"))
        tables.append(pd.DataFrame({"side": side, "distance": splits.angles, **columns}))
    return pd.concat(tables, ignore_index=True)
