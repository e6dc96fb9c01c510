"""The robust jump in a probability or a rate, as an odds ratio or a rate ratio."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from georddjax._support.compiler import program
from georddjax.border.robust.estimate import prepare_robust
from georddjax.border.robust.grid import weigh
from georddjax.border.robust.mixture import RobustEffect, jump_in, summarise
from georddjax.border.robust.strip import lay_out
from georddjax.families import family_named
from georddjax.gp.propagation import check_outcomes
from georddjax.gp.units import Units


def robust_log_ratio(
    treated: Units, control: Units, distances: Sequence[Any], family: str, *, level: Any = 0.95
) -> RobustEffect:
    """The logarithm of the odds ratio ("binomial") or the rate ratio ("poisson") at the border.

    The outcomes are shares or rates, and the other arguments are those of `robust_late`. So are
    the p-value and the interval, which is transformed with the mean of the two sides' levels held.
    An end is infinite if the data allow one side to have no events at all.
    """
    sides, distances, level, _ = prepare_robust(treated, control, distances, level, None)
    check_outcomes(sides, family)
    levels = [units.y for units in sides]
    return program(jump_and_log_ratio, family=family)(sides, distances, level, levels)[1]


def jump_and_log_ratio(
    sides: Sequence[Units],
    distances: Sequence[Array],
    level: Array,
    levels: Any,
    family: str,
) -> tuple[RobustEffect, RobustEffect]:
    """Both results. `levels` are the units' shares or rates, in case their outcomes are changes."""
    strip, law = lay_out(sides, distances), family_named(family)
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
