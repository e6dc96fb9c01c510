"""The tail of a weighted sum of χ²₁ variables, with relative accuracy however small it is.

Q = Σ λⱼ zⱼ² has the cumulant function K(s) = −½ Σ log(1 − 2λⱼs), and for small c > 0

    P(Q > x) = 1/(2πi) ∫ exp(K(s) − sx) / s ds,   upward through s = c.

Imhof (1961) integrates through 0 and gets the tail as a difference from ½, which loses small
values. Through the saddle point the integrand has the size of the answer, and does not oscillate.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from georddjax._support import loops

_SPACING = 0.1
_BEND = 0.4  # the path is a hyperbola that leans this much; below 1 keeps a normal tail decaying


@partial(jax.jit, static_argnames="positive")
def tail_probability(weights: Array, x: Array, positive: bool = False) -> Array:
    """P(Σ weights[j] zⱼ² > x) for independent standard normal z.

    Weights may have either sign. If none is negative, `positive=True` saves most of the work.
    """
    below_mean = x < jnp.sum(weights)
    scale = lax.stop_gradient(jnp.where(below_mean, -1, 1) * jnp.max(jnp.abs(weights)))
    # exp(−sx) decays toward the side of x. With weights of both signs the integrand may not, and
    # it may decay slowly, so both sides are tried, and for longer.
    sides = jnp.sign(scale)[None] if positive else jnp.array([1, -1], scale.dtype)
    tail = _upper_tail(weights / scale, x / scale, _BEND * sides[None], 64 if positive else 240)
    return jnp.clip(jnp.where(below_mean, 1 - tail, tail), 0, 1)


def _saddle(weights: Array, x: Array) -> tuple[Array, Array]:
    """The minimum of the integrand along the real axis, and the width of its peak across it."""

    def slopes(s: Array) -> Array:
        return weights / (1 - 2 * weights * s)

    def halve(_: Array, bounds: Array) -> Array:
        middle = jnp.sqrt(bounds[0] * bounds[1])
        rising = jnp.sum(slopes(middle)) - x - 1 / middle > 0
        return jnp.where(rising, bounds.at[1].set(middle), bounds.at[0].set(middle))

    pole = 0.5 / jnp.maximum(jnp.max(weights), 1e-15)
    s = loops.fori_loop(40, halve, jnp.stack([jnp.full_like(pole, 1e-8), pole]))[0]
    return s, 1 / jnp.sqrt(2 * jnp.sum(slopes(s) ** 2) + 1 / s**2)


def _upper_tail(weights: Array, x: Array, bends: Array, nodes: int) -> Array:
    centre, width = _saddle(*lax.stop_gradient((weights, x)))  # any path gives the same integral
    t = _SPACING * jnp.arange(nodes, dtype=weights.dtype)[:, None]
    path = centre + width * lax.complex(bends * (jnp.cosh(t) - 1), jnp.sinh(t) + 0 * bends)
    direction = width * lax.complex(bends * jnp.sinh(t), jnp.cosh(t) + 0 * bends)

    def cumulants(s: Array) -> Array:
        real = 1 - 2 * s.real[:, None] * weights[None]
        imaginary = -2 * s.imag[:, None] * weights[None]
        size, angle = jnp.log(real**2 + imaginary**2) / 2, jnp.arctan2(imaginary, real)
        return -lax.complex(size.sum(axis=1), angle.sum(axis=1)) / 2

    logs = lax.map(cumulants, path) - path * x.astype(path.dtype) + jnp.log(direction / path)
    heights = lax.stop_gradient(logs.real - logs.real[:1])
    # A path is usable until it climbs again, and should have died out by then.
    usable = lax.cummax(heights, axis=0) < 3
    lowest = jnp.where(usable, heights, jnp.inf)
    best = jnp.argmin(lowest.min(axis=0))
    kept = jnp.arange(nodes) <= jnp.argmin(lowest[:, best])
    terms = jnp.where(kept, jnp.exp(jnp.where(kept, logs[:, best], 0)).imag, 0)
    integral = _SPACING * (jnp.sum(terms) - terms[0] / 2) / jnp.pi
    impossible = (jnp.max(weights) <= 0) & (x >= 0)
    return jnp.where(jnp.isnan(x + jnp.sum(weights)), jnp.nan, jnp.where(impossible, 0, integral))
