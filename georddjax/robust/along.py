"""Positions along a border that is known only by its sentinels, and a process over them."""

import jax.numpy as jnp
from jax import Array

from georddjax._support import loops
from georddjax._support.numerics import ratio, safe_sqrt, squared_distances
from georddjax.kernels import Matern32
from georddjax.robust.strip import Strip


def feet(points: Array, sentinels: Array, overhang: float) -> Array:
    """(n, d): each point moved onto the line through its two nearest sentinels.

    A foot lies at most `overhang` times their gap from the nearer one. The sentinels need no order,
    so the border may be bent, closed or in pieces.
    """
    squares = squared_distances(points, sentinels)
    first = jnp.argmin(squares, axis=1)
    others = jnp.where(
        first[:, None] == jnp.arange(len(sentinels), dtype=first.dtype)[None], jnp.inf, squares
    )
    start = sentinels[first]
    step = sentinels[jnp.argmin(others, axis=1)] - start
    along = ratio(jnp.sum((points - start) * step, axis=1), jnp.sum(step**2, axis=1))
    return start + jnp.clip(along, -overhang, overhang)[:, None] * step


def spread_knots(strip: Strip, sentinels: Array, count: int) -> tuple[Array, Array]:
    """Points spread over the sentinels and the cells' feet, and the length of border they span."""
    filled = strip.sums(strip.counted)[:, None] > 0
    on_border = feet(strip.means(strip.units.coords), sentinels, 1)
    points = jnp.vstack([sentinels, jnp.where(filled, on_border, sentinels[:1])])

    def farthest(squares: Array, _: None) -> tuple[Array, Array]:
        knot = points[jnp.argmax(squares)]
        return jnp.minimum(squares, squared_distances(points, knot[None])[:, 0]), knot

    from_the_centre = squared_distances(points, sentinels.mean(axis=0)[None])[:, 0]
    start = points[jnp.argmax(from_the_centre)]
    rest = loops.scan(farthest, squared_distances(points, start[None])[:, 0], length=count - 1)[1]
    knots = jnp.vstack([start, rest])
    return knots, jnp.maximum(safe_sqrt(12 * knots.var(axis=0).sum()), 1e-6)


def knot_covariance(knots: Array, lengthscale: Array) -> Array:
    """The Matérn 3/2 correlation among knots, some of which may coincide."""
    jitter = 1e3 * jnp.finfo(knots.dtype).eps ** 0.75
    correlation = Matern32(1.0, lengthscale)(knots, knots)
    return correlation + jitter * jnp.eye(len(knots), dtype=knots.dtype)
