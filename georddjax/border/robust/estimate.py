"""The robust estimate of the jump, with its interval and p-value."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from georddjax._support.compiler import program
from georddjax._support.inputs import (
    MIN_UNITS,
    as_array,
    cast,
    check_finite,
    check_probability,
    check_shape,
    known,
)
from georddjax.border.robust.fuzzy import effect_of_uptake
from georddjax.border.robust.grid import weigh
from georddjax.border.robust.mixture import RobustEffect, jump_in, summarise
from georddjax.border.robust.strip import lay_out
from georddjax.gp.propagation import check_outcomes
from georddjax.gp.units import Units, check_regions, covariate_count, dtype_of


def robust_late(
    treated: Units,
    control: Units,
    distances: Sequence[Any],
    *,
    uptake: Sequence[Any] | None = None,
    family: str | None = None,
    level: Any = 0.95,
) -> RobustEffect:
    """The jump at the border, allowing for rough surfaces, bends on each side, and uneven noise.

    It needs no model and no fit, and the effect may change inland. If it varies along the border,
    this is its average, with more weight where units are dense and the noise is low. The units'
    covariates, weights and clusters are all used. Time and memory are linear in the units.

    Args:
        treated: The treated units.
        control: The control units.
        distances: A pair of arrays, (n_T,) and (n_C,): each unit's distance to the border.
        uptake: For a fuzzy design, a pair of arrays like `distances`: whether, or how much, each
            unit was really treated. The result is then the effect of one unit of uptake. If uptake
            does not clearly jump, the interval runs from −∞ to ∞.
        family: "binomial" or "poisson", if the outcomes are shares or rates. They are checked
            to lie in its range, and the estimate is their difference as for any outcome.
        level: The probability of the interval.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> north, south = rng.random((2, 100, 2))
        >>> treated = Units(north, north[:, 1] + rng.normal(0.5, 0.1, 100))
        >>> control = Units(south * [1, -1], -south[:, 1] + rng.normal(0, 0.1, 100))
        >>> found = robust_late(treated, control, (north[:, 1], south[:, 1]))
        >>> bool(0.3 < found.lower < 0.5 < found.upper < 0.7)
        True
    """
    prepared = prepare_robust(treated, control, distances, level, uptake)
    if family is not None:
        check_outcomes(prepared[0], family)
    return program(robust_of)(*prepared)


def robust_of(
    sides: Sequence[Units], distances: Sequence[Array], level: Array, uptake: Any
) -> RobustEffect:
    """`robust_late`, for arguments that are already checked."""
    strip = lay_out(sides, distances)
    if uptake is None:
        evidence = weigh(strip, strip.units.y[:, None])
        return summarise(jump_in(evidence, jnp.ones_like(evidence.scales)), level)
    taken = jnp.where(strip.counted > 0, jnp.concatenate(uptake), 0)
    return effect_of_uptake(weigh(strip, jnp.column_stack([strip.units.y, taken])), level)


def prepare_robust(
    treated: Units, control: Units, distances: Any, level: Any, uptake: Any
) -> tuple:
    """Check and cast the arguments of `robust_late`."""
    check_probability(level, "level")
    check_shape(level, "level")
    sides = {"treated": treated, "control": control}
    check_regions(sides)
    distances = _pair(distances, "distances", sides)
    rows = [_checked_rows(*side, far) for side, far in zip(sides.items(), distances, strict=True)]
    uptake = None if uptake is None else _pair(uptake, "uptake", sides)
    if all(mask is not None for mask in rows):
        _check_covariates([treated, control], rows)
        _check_uptake(uptake, rows)
    return cast(((treated, control), distances, level, uptake), dtype_of([treated, control]))


def _pair(given: Any, name: str, sides: Mapping[str, Units]) -> list[Any]:
    if not hasattr(given, "__len__") or len(given) != 2:
        raise ValueError(
            f"{name} must be a pair of arrays: one for the treated units, and one for the controls."
        )
    arrays = [as_array(values, name) for values in given]
    for values, (side, units) in zip(arrays, sides.items(), strict=True):
        check_shape(values, f"{name} of the {side} units", len(units.y))
    return arrays


def _check_uptake(uptake: Any, rows: Sequence[Any]) -> None:
    if uptake is None or any(known(values) is None for values in uptake):
        return
    values, counted = np.concatenate(uptake), np.concatenate(rows)
    check_finite(values, "uptake", counted)
    if np.all(values[counted] == values[counted][0]):
        raise ValueError("uptake is constant, so the border does not shift it. Check the column.")


def _checked_rows(name: str, units: Units, distances: Any) -> np.ndarray | None:
    """Check one side. Returns the rows that count, if they are known."""
    label = f"distances of the {name} units"
    weights = np.ones(len(units.y)) if units.weights is None else known(units.weights)
    rows = None if weights is None else weights > 0
    count = len(units.y) if rows is None else rows.sum()
    if count < MIN_UNITS:
        raise ValueError(
            f"Too few units: the robust estimate needs at least {MIN_UNITS} on each side, and the "
            f"{name} side has {count}. Add data or choose a larger region."
        )
    values, coords = known(distances), known(units.coords)
    if rows is None or values is None:
        return rows
    check_finite(values, label, rows)
    if np.any(values[rows] < 0):
        raise ValueError(
            f"The {label} are negative in {np.sum(values[rows] < 0)} rows. Distances have no sign "
            "here: pass abs() of signed ones."
        )
    one_place = coords is not None and not np.ptp(coords[rows], axis=0).any()
    if one_place or np.ptp(values[rows].astype(float)) <= 1e-7 * values[rows].max():
        raise ValueError(
            f"All {name} units lie at one distance from the border ({values[rows][0]:.4g}), so a "
            "jump cannot be told from a slope. Add units at other distances."
        )
    return rows


def _check_covariates(sides: Sequence[Units], rows: Sequence[Any]) -> None:
    values: Any = [known(units.covariates) for units in sides if covariate_count(units)]
    if not values or any(x is None for x in values):
        return
    columns = np.vstack([x[kept] for x, kept in zip(values, rows, strict=True)]).astype(float)
    side = np.repeat([1.0, 0.0], [kept.sum() for kept in rows])
    columns, side = columns - columns.mean(axis=0), side - side.mean()
    columns /= np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    fitted, _, rank, _ = np.linalg.lstsq(columns.T @ columns, columns.T @ side, rcond=1e-12)
    if len(side) < rank + 5:
        raise ValueError(
            f"Too few units: {len(side)} cannot carry a robust estimate with {len(fitted)} "
            "covariates. Use fewer."
        )
    if np.var(side - columns @ fitted) < 1e-8 * side.var():
        raise ValueError(
            "The covariates determine the side, so their effects cannot be told from the jump. "
            "Leave out the one whose groups each lie on one side, or give it as the clusters."
        )
