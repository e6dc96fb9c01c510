"""The robust estimate of the jump, with its interval and p-value."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from georddjax._support.compiler import program
from georddjax._support.inputs import (
    as_array,
    cast,
    check_finite,
    check_probability,
    check_shape,
    known,
)
from georddjax._support.pytree import Pytree
from georddjax.border.robust.grid import weigh
from georddjax.border.robust.mixture import Mixture, jump_in
from georddjax.border.robust.strip import lay_out
from georddjax.gp.units import Units, check_regions, covariate_count, dtype_of

MIN_UNITS = 5  # on a side


class RobustEffect(Pytree):
    """A jump, treated minus control, with the hyperparameters averaged out.

    Attributes:
        mean: The estimate.
        sd: Its posterior standard deviation.
        lower: The lower end of the interval.
        upper: Its upper end.
        p_value: Two-sided. It is below 1 − level exactly when the interval leaves out 0.
    """

    mean: Array
    sd: Array
    lower: Array
    upper: Array
    p_value: Array


def robust_late(
    treated: Units, control: Units, distances: Sequence[Any], *, level: Any = 0.95
) -> RobustEffect:
    """The jump at the border, allowing for rough surfaces, slopes across it, and uneven noise.

    It needs no model and no fit. If the effect varies, this is its average along the border, with
    more weight where units are dense and the noise is low. Time and memory are linear in the units.

    Args:
        treated: The treated units.
        control: The control units.
        distances: A pair of arrays, (n_T,) and (n_C,): each unit's distance to the border.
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
    return program(robust_of)(*prepare_robust(treated, control, distances, level))


def robust_of(sides: Sequence[Units], distances: Sequence[Array], level: Array) -> RobustEffect:
    """`robust_late`, for arguments that are already checked."""
    strip = lay_out(sides, distances)
    evidence = weigh(strip, strip.units.y[:, None])
    return summarise(jump_in(evidence, jnp.ones_like(evidence.scales)), level)


def summarise(posterior: Mixture, level: Array) -> RobustEffect:
    """The mean, the central interval and the p-value."""
    lower, upper = jax.vmap(posterior.quantile)(jnp.stack([1 - level, 1 + level]) / 2)
    return RobustEffect(posterior.mean, posterior.sd, lower, upper, posterior.p_value())


def prepare_robust(treated: Units, control: Units, distances: Any, level: Any) -> tuple:
    """Check and cast two sides, their distances and a level."""
    check_probability(level, "level")
    check_shape(level, "level")
    sides = {"treated": treated, "control": control}
    check_regions(sides)
    if not hasattr(distances, "__len__") or len(distances) != 2:
        raise ValueError(
            "distances must be a pair of arrays: the treated units' distances to the border, and "
            "the control units'."
        )
    pair = [as_array(values, "distances") for values in distances]
    rows = [_checked_rows(*side, far) for side, far in zip(sides.items(), pair, strict=True)]
    if covariate_count(treated) and all(mask is not None for mask in rows):
        _check_freedom([treated, control], rows)
    return cast(((treated, control), pair, level), dtype_of([treated, control]))


def _checked_rows(name: str, units: Units, distances: Any) -> np.ndarray | None:
    """Check one side. Returns the rows that count, if they are known."""
    label = f"distances of the {name} units"
    check_shape(distances, label, len(units.y))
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


def _check_freedom(sides: Sequence[Units], rows: Sequence[Any]) -> None:
    count, p = sum(mask.sum() for mask in rows), covariate_count(sides[0])
    values = [known(units.covariates) for units in sides]
    if count >= p + 5 or values[0] is None or values[1] is None:
        return
    columns = np.vstack([values[0][rows[0]], values[1][rows[1]]]).astype(float)
    if count < np.linalg.matrix_rank(columns - columns.mean(axis=0)) + 5:
        raise ValueError(
            f"Too few units: {count} cannot carry a robust estimate with {p} covariates. Use fewer."
        )
