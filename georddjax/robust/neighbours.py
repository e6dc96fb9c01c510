"""For each cell, the earlier cells on which it is conditioned."""

import jax.numpy as jnp
from jax import Array, lax

from georddjax._support.numerics import squared_distances
from georddjax.robust.strip import Strip

NEIGHBOURS = 20
_CHUNK = 256
_TIE = 1e-5  # on a lattice, rounding must not choose between cells that are equally near


def nearest_earlier(strip: Strip) -> Array:
    """(NEIGHBOURS, cells), with −1 for none.

    The cells are dealt in their order into as many hands, and each cell takes the nearest earlier
    one of every hand. That needs no sorting, and adds to the nearest cells a few that are further
    off, which say more about a smooth surface under noise (Stein, Chi and Welty 2004).
    """
    centres, count = lax.stop_gradient(strip.means(strip.units.coords)), strip.capacity
    padded, filled = jnp.pad(centres, ((0, _CHUNK + NEIGHBOURS), (0, 0))), strip.filled
    hands = jnp.arange(NEIGHBOURS, dtype=filled.dtype)[:, None]

    def for_chunk(first: Array) -> Array:
        own = first + jnp.arange(_CHUNK, dtype=first.dtype)[None]
        points = lax.dynamic_slice_in_dim(padded, first, _CHUNK)

        def deal(turn: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
            dealt = lax.dynamic_slice_in_dim(padded, turn * NEIGHBOURS, NEIGHBOURS)
            squares, index = squared_distances(dealt, points), turn * NEIGHBOURS + hands
            nearer = (index < own) & (squares < (1 - _TIE) * best[0])
            return jnp.where(nearer, squares, best[0]), jnp.where(nearer, index, best[1])

        turns = jnp.where(first < filled, (first + _CHUNK) // NEIGHBOURS + 1, 0)
        none = jnp.full((NEIGHBOURS, _CHUNK), -1, first.dtype)
        start = jnp.full(none.shape, jnp.inf, centres.dtype), none
        return jnp.where(own < filled, lax.fori_loop(0 * turns, turns, deal, start)[1], -1)

    found = lax.map(for_chunk, jnp.arange(0, count, _CHUNK, dtype=filled.dtype))
    return jnp.moveaxis(found, 0, 1).reshape(NEIGHBOURS, -1)[:, :count]
