"""Where points meet a border that is known only by its sentinels."""

import jax.numpy as jnp
from jax import Array

from georddjax._support.numerics import ratio, squared_distances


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
