"""A sample as the classical methods take it, and their fit as a row with Student's t."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import jax
import numpy as np
from scipy.special import stdtr, stdtrit

from georddjax._support.compiler import program
from georddjax._support.inputs import to_host
from georddjax._support.messages import Notes
from georddjax._support.threads import on_one_thread
from georddjax.gp.units import padded, padded_size
from georddjax.local.least_squares import least_squares
from georddjax.local.running import LocalEffect, Running
from georddjax.sample.groups import numbered
from georddjax.sample.sample import Sample
from georddjax.workflows.estimate.arrays import units_of

Result = TypeVar("Result")
WEAK_F = 10  # a first stage with a smaller F is weak (Staiger and Stock 1997)


def running_of(sample: Sample, more_effects: np.ndarray | None = None) -> Running:
    """The sample's units, padded. `more_effects` (n,) are one more set of fixed effects."""
    # A control on the line itself must stay on the left.
    x = np.where(sample.region == 0, sample.distance, -np.maximum(sample.distance, 1e-300))
    units = units_of(replace(sample, clusters=None), sample.room.covariates)
    covariates = sample.covariates if units.covariates is None else units.covariates
    ways = [numbered(clusters) for clusters in sample.cluster_sets]
    groupings = [*ways, numbered(*ways)] if len(ways) == 2 else ways
    sets = [*(() if sample.effects is None else sample.effects.T), more_effects]
    levels = [numbered(one) for one in sets if one is not None]
    arrays: tuple = x, units.y, units.weights / units.weights.mean(), covariates, *groupings
    data = Running(*arrays).replace(effects=np.column_stack(levels) if levels else None)
    return padded(data, padded_size(max(2 * sample.room.rows, len(x))))


def run(function: Callable[..., Result], *arguments: object, **static: object) -> Result:
    """A pure function, compiled, with its result on the host."""
    # JAX compiles once for a Python float, and again for a NumPy one.
    arguments = jax.tree.map(lambda x: np.float64(x) if isinstance(x, float) else x, arguments)
    return to_host(on_one_thread(program(function, **static), *arguments))


def fit_least_squares(data: Running, regressor: np.ndarray, terms: np.ndarray) -> LocalEffect:
    """For `student_row`. The (n,) regressor and the (n, k) terms are padded here."""
    return run(least_squares, data, *padded((regressor.astype(float), terms), len(data.y)), 0.95)


def student_row(fit: LocalEffect, level: float) -> dict[str, float]:
    """The five fields of a fit by least squares, with Student's t on its degrees of freedom."""
    mean, sd, freedom = float(fit.mean), float(fit.sd), float(fit.extras["freedom"])
    half = float(stdtrit(freedom, (1 + level) / 2)) * sd
    p_value = float(2 * stdtr(freedom, -abs(mean) / (sd or np.nan)))
    return {"mean": mean, "sd": sd, "lower": mean - half, "upper": mean + half, "p_value": p_value}


def variance_notes(fit: LocalEffect) -> Notes:
    """A warning if the two-way variance had to be replaced."""
    notes = Notes()
    if fit.extras.get("is_one_way"):
        notes.warn(
            "the two-way variance is negative, as it can be with few clusters, so the larger of "
            "the two one-way variances stands in for it."
        )
    return notes
