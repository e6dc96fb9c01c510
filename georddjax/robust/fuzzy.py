"""The effect of uptake, by inverting a test (Anderson and Rubin 1949).

If the effect is τ, then y − τ × uptake does not jump. The interval holds each τ for which the
robust test finds no jump there, so it stays valid however weak the first stage is.
"""

import jax.numpy as jnp
from jax import Array, lax

from georddjax._support import loops
from georddjax._support.numerics import root
from georddjax.robust.grid import Evidence
from georddjax.robust.mixture import Mixture, RobustEffect, jump_in

_ANGLES = 65  # odd, so that the estimate is among them


def effect_of_uptake(evidence: Evidence, level: Array) -> RobustEffect:
    """From the evidence on (y, uptake). An unbounded interval runs from −∞ to ∞."""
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
