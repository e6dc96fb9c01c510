"""The robust estimate of the jump, of the effect of uptake, and of an odds ratio or rate ratio."""

from collections.abc import Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from georddjax._support import loops
from georddjax._support.numerics import root
from georddjax._support.stages import array_module, on_device, stage
from georddjax.families import family_named
from georddjax.gp.units import Units, check_outcomes
from georddjax.robust.arguments import (
    RobustPrior,
    checked_level,
    checked_pair,
    checked_sides,
    checked_uptake,
)
from georddjax.robust.grid import Evidence
from georddjax.robust.mixture import Mixture, RobustEffect, jump_in, summarise
from georddjax.robust.model import CellModel, RobustModel

_ANGLES = 65  # candidates for the effect of uptake. It is odd, so that the estimate is among them.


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
        >>> effect = robust_late(treated, control, (north[:, 1], south[:, 1]))
        >>> print(f"{effect.mean:.1f}, from {effect.lower:.1f} to {effect.upper:.1f}")
        0.5, from 0.2 to 0.6
    """
    sides = checked_sides(treated, control, distances, prior, family, estimand)
    return on_device(late_of(RobustModel(sides), level, uptake))


def late_of(
    model: RobustModel, level: ArrayLike, uptake: Sequence[ArrayLike] | None = None
) -> RobustEffect:
    """`robust_late`, for sides that are already checked."""
    level = checked_level(level, model.sides)
    if uptake is None:
        return model.run(_late, level)
    return model.run(_per_uptake, level, by_row=[checked_uptake(uptake, model.sides)])


def _late(model: CellModel, level: Array) -> RobustEffect:
    return summarise(jump_in(model.weigh(model.terms())[0]), level)


def late_under(model: CellModel, prior: RobustPrior, level: Array) -> RobustEffect:
    """The jump under another prior, on which neither the cells nor their noise depend."""
    return _late(replace(model, pooled=model.pooled.replace(prior=prior), window=None), level)


def _per_uptake(model: CellModel, uptake: Array, level: Array) -> RobustEffect:
    terms = model.terms(array_module().column_stack([model.rows.y, uptake]))
    evidence = model.weigh(terms)[0]
    if model.window is not None:  # no λ is left out, since each effect has its own likely ones
        screen = model.screen(terms)
        evidence = screen.evidence(screen.every_strength(model.window.positions[:, :1, 1]), True)
    return _effect_of_uptake(evidence, level)


@stage
def _effect_of_uptake(evidence: Evidence, level: Array) -> RobustEffect:
    """From the evidence on (y, uptake), by inverting a test (Anderson and Rubin 1949).

    If the effect is τ, then y − τ × uptake does not jump. The interval holds each τ for which the
    robust test finds no jump there, so it stays valid however weak the first stage is. An unbounded
    interval runs from −∞ to ∞.
    """
    one = jnp.ones_like(level)

    def net_of(effect: Array) -> tuple[Mixture, Array]:
        """The jump in y − effect × uptake, and that in uptake under the same weights."""
        net = jump_in(evidence, jnp.stack([one, -effect]))
        return net, net.weights @ jump_in(evidence, jnp.stack([0 * one, one])).centres

    def improve(effect: Array, _: None) -> tuple[Array, None]:
        net, first_stage = net_of(effect)
        return effect + net.mean / first_stage, None

    mean = loops.scan(improve, 0 * one, length=12)[0]
    net, first_stage = net_of(mean)
    sd = net.sd / jnp.abs(first_stage)

    # Candidates are centre + width × tan(angle), which reaches ±∞.
    centre, width = lax.stop_gradient((mean, 3 * sd))

    def rejection(angle: Array) -> Array:
        mix = jnp.stack([jnp.cos(angle), -centre * jnp.cos(angle) - width * jnp.sin(angle)])
        return 1 - level - jump_in(evidence, mix).p_value()

    angles = jnp.linspace(-jnp.pi / 2, jnp.pi / 2, _ANGLES, dtype=level.dtype)
    kept = (lax.map(rejection, angles) <= 0).at[_ANGLES // 2].set(True)
    outward = jnp.array([-1, 1])
    last = jnp.stack([jnp.argmax(kept), _ANGLES - 1 - jnp.argmax(kept[::-1])])
    beyond = jnp.clip(last + outward, 0, _ANGLES - 1)
    ends = lax.map(lambda pair: root(rejection, *pair), (angles[last], angles[beyond]))
    lower, upper = jnp.where(kept[0], outward * jnp.inf, centre + width * jnp.tan(ends))
    return RobustEffect(mean, sd, lower, upper, net_of(0 * one)[0].p_value())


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
    levels = [units.y for units in sides.units]
    return on_device(jump_and_log_ratio(RobustModel(sides), levels, family, level)[1])


def jump_and_log_ratio(
    model: RobustModel, levels: Sequence[ArrayLike], family: str, level: ArrayLike
) -> tuple[RobustEffect, RobustEffect]:
    """Both results. `levels` are the units' shares or rates, in case their outcomes are changes."""
    by_row = [checked_pair(levels, "outcomes", model.sides)]
    return model.run(_both, checked_level(level, model.sides), by_row=by_row, family=family)


def _both(
    model: CellModel, levels: Array, level: Array, family: str
) -> tuple[RobustEffect, RobustEffect]:
    # The jump in an outcome that is 0 for controls is the treated level, by the same unit weights.
    xp = array_module()
    outcomes = xp.column_stack([model.rows.y, xp.where(model.pooled.treated > 0, levels, 0)])
    evidence = model.weigh(model.terms(outcomes))[0]
    posterior, of_level = (jump_in(evidence, mix) for mix in np.eye(2, dtype=level.dtype))
    jump = summarise(posterior, level)
    return jump, _log_ratio(jump, (posterior.weights * of_level.centres).sum(), family=family)


@stage
def _log_ratio(jump: RobustEffect, treated_level: Array, family: str) -> RobustEffect:
    law, middle = family_named(family), treated_level - jump.mean / 2
    # An extrapolated level can fall just outside the range, where a side has hardly any events.
    margin = jnp.minimum(jnp.abs(jump.mean) / 2 + jump.sd / 20, law.largest / 2)
    middle = jnp.clip(middle, margin, law.largest - margin)
    widest = 2 * jnp.minimum(middle, law.largest - middle)

    def log_ratio(difference: Array) -> Array:
        possible = jnp.abs(difference) < widest
        half = jnp.where(possible, difference, 0) / 2
        logarithm = law.link(middle + half) - law.link(middle - half)
        return jnp.where(possible, logarithm, jnp.where(difference > 0, jnp.inf, -jnp.inf))

    inside = (1 - 1e-3) * widest
    mean, slope = jax.value_and_grad(log_ratio)(jnp.clip(jump.mean, -inside, inside))
    ends = log_ratio(jump.lower), log_ratio(jump.upper)
    return RobustEffect(mean, slope * jump.sd, *ends, jump.p_value)
