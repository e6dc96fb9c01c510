"""The robust estimate of the jump, with its interval and p-value."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from georddjax.gp.units import Units
from georddjax.robust.arguments import checked_level, checked_sides, checked_uptake
from georddjax.robust.fuzzy import effect_of_uptake
from georddjax.robust.mixture import RobustEffect
from georddjax.robust.posterior import posterior_of
from georddjax.robust.prior import RobustPrior
from georddjax.robust.routes import run, weigh_for_any_mix
from georddjax.robust.strip import Sides, Strip


def robust_late(
    treated: Units,
    control: Units,
    distances: Sequence[ArrayLike],
    *,
    uptake: Sequence[ArrayLike] | None = None,
    family: str | None = None,
    level: ArrayLike = 0.95,
    prior: RobustPrior | None = None,
    estimand: str = "density",
) -> RobustEffect:
    """The jump at the border, allowing for rough surfaces, bends on each side, and uneven noise.

    It needs no model and no fit, and the effect may change inland. If it varies along the border,
    this is its mean over the units at the border, by their weights. Their covariates and clusters
    are used too. Time and memory are linear in the units.

    Args:
        treated: The treated units. Their `clusters` may be (n,) ids, in any number.
        control: The control units.
        distances: A pair of arrays, (n_T,) and (n_C,): each unit's distance to the border.
        uptake: For a fuzzy design, a pair of arrays like `distances`: whether, or how much, each
            unit was really treated. The result is then the effect of one unit of uptake. If uptake
            does not clearly jump, the interval runs from −∞ to ∞.
        family: "binomial" or "poisson", if the outcomes are shares or rates, or changes in
            them. The estimate is their difference. They are so noisy that a climb can hide, so one
            is always allowed for.
        level: The probability of the interval.
        prior: Factors on the model's scales, to differentiate by. None is `RobustPrior()`.
        estimand: "density" is that mean. "inverse_variance" counts each place by its precision,
            which depends on the outcome's noise there. It is the sharper test of no effect
            anywhere. Under `jit`, close over it or make it static, as with `family`.

    Example:
        >>> import numpy as np
        >>> rng = np.random.default_rng(0)
        >>> north, south = rng.random((2, 100, 2))
        >>> treated = Units(north, north[:, 1] + rng.normal(0.5, 0.1, 100))
        >>> control = Units(south * [1, -1], -south[:, 1] + rng.normal(0, 0.1, 100))
        >>> found = robust_late(treated, control, (north[:, 1], south[:, 1]))
        >>> print(f"{found.mean:.1f}, from {found.lower:.1f} to {found.upper:.1f}")
        0.5, from 0.2 to 0.6
    """
    sides = checked_sides(treated, control, distances, prior, family, estimand)
    return late_of(sides, level, uptake)


def late_of(sides: Sides, level: ArrayLike, uptake: Sequence[ArrayLike] | None) -> RobustEffect:
    """`robust_late`, for sides that are already checked."""
    if uptake is None:
        return posterior_of(sides).effect(level)
    return run(_per_uptake, sides, checked_level(level, sides), checked_uptake(uptake, sides))


def _per_uptake(strip: Strip, level: Array, uptake: Sequence[Array]) -> RobustEffect:
    taken = jnp.where(strip.counted > 0, jnp.concatenate(uptake), 0)
    both = jnp.column_stack([strip.units.y, taken])
    return effect_of_uptake(weigh_for_any_mix(strip, both), level)
