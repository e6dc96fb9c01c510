"""The robust jump in a probability or a rate, as an odds ratio or a rate ratio."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from georddjax.families import family_named
from georddjax.gp.units import Units, check_outcomes
from georddjax.robust.arguments import checked_level, checked_sides
from georddjax.robust.mixture import RobustEffect, jump_in, summarise
from georddjax.robust.prior import RobustPrior
from georddjax.robust.routes import run, weigh
from georddjax.robust.strip import Sides, Strip


def robust_log_ratio(
    treated: Units,
    control: Units,
    distances: Sequence[ArrayLike],
    family: str,
    *,
    level: ArrayLike = 0.95,
    prior: RobustPrior | None = None,
    estimand: str = "density",
) -> RobustEffect:
    """The logarithm of the odds ratio ("binomial") or the rate ratio ("poisson") at the border.

    The outcomes are shares or rates, and not their changes over time. The other arguments are those
    of `robust_late`. So are the p-value and the interval, which is transformed with the mean of the
    two sides' levels held. An end is infinite if the data allow one side to have no events at all.
    """
    sides = checked_sides(treated, control, distances, prior, family, estimand)
    check_outcomes(sides.units, family)
    return jump_and_log_ratio(sides, [units.y for units in sides.units], family, level)[1]


def jump_and_log_ratio(
    sides: Sides, levels: Sequence[ArrayLike], family: str, level: ArrayLike
) -> tuple[RobustEffect, RobustEffect]:
    """Both results. `levels` are the units' shares or rates, in case their outcomes are changes."""
    return run(_both, sides, levels, checked_level(level, sides), family=family)


def _both(
    strip: Strip, levels: Sequence[Array], level: Array, family: str
) -> tuple[RobustEffect, RobustEffect]:
    law = family_named(family)
    # The jump in an outcome that is 0 for controls is the treated level, by the same unit weights.
    on_treated = jnp.where(strip.treated > 0, jnp.concatenate(levels), 0)
    evidence = weigh(strip, jnp.column_stack([strip.units.y, on_treated]))
    first, second = jnp.eye(2, dtype=level.dtype)
    posterior = jump_in(evidence, first)
    jump = summarise(posterior, level)
    middle = posterior.weights @ jump_in(evidence, second).centres - jump.mean / 2
    # An extrapolated level can fall just outside the range, where a side has hardly any events.
    margin = jnp.minimum(jnp.abs(jump.mean) / 2 + jump.sd / 20, law.largest / 2)
    middle = jnp.clip(middle, margin, law.largest - margin)
    widest = 2 * jnp.minimum(middle, law.largest - middle)

    def log_ratio(difference: Array) -> Array:
        possible = jnp.abs(difference) < widest
        half = jnp.where(possible, difference, 0) / 2
        found = law.link(middle + half) - law.link(middle - half)
        return jnp.where(possible, found, jnp.where(difference > 0, jnp.inf, -jnp.inf))

    inside = (1 - 1e-3) * widest
    mean, slope = jax.value_and_grad(log_ratio)(jnp.clip(jump.mean, -inside, inside))
    ends = log_ratio(jump.lower), log_ratio(jump.upper)
    return jump, RobustEffect(mean, slope * jump.sd, *ends, jump.p_value)
