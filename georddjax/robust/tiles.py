"""An order for many cells, in tiles, and the earlier cells on which each tile is conditioned.

The cells are shuffled and cut into levels of growing size, so that each covers the whole map,
the early ones coarsely. Within a level, cells that lie together form a tile.
"""

from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from georddjax._support import loops
from georddjax._support.numerics import smallest, squared_distances, unless_idle
from georddjax.robust.partition import long_axes, skew

TILE, NEIGHBOURS = 16, 64
_LEVELS = np.array([0, 128, 512, 2048], np.int32)  # the first cell of each
_SEARCHED = 48  # tiles, among whose cells a tile's neighbours are sought
# On a lattice, rounding must not choose between cells that are equally far.
_TIE, _EARLY = 1e-6, 0.1
_LAST = 2**30


def positions(centres: Array, is_filled: Array) -> Array:
    """(cells,) where each stands in the order, from centres around 0. Empty cells come last."""
    slot, squares = np.arange(len(centres), dtype=np.int32), jnp.sum(centres**2, axis=1)
    level = _LEVELS[np.searchsorted(_LEVELS, slot, "right") - 1]
    outward = jnp.argsort(jnp.where(is_filled, squares, jnp.inf))
    order = outward[jnp.argsort(jnp.where(is_filled[outward], _hashes(len(slot)), _LAST))]
    counted = is_filled[order].astype(centres.dtype)
    tie_breaks = _TIE * squares + centres @ skew(centres)

    def halve(order: Array, size: Array) -> tuple[Array, None]:
        """Sort each run of this size along its long axis."""
        run = jnp.asarray(level + (slot - level) // size * size) // TILE
        along = long_axes(centres[order], counted, run, len(slot) // TILE)[0]
        along = jnp.where(counted > 0, along + tie_breaks[order], jnp.inf)
        return lax.sort((run, along, order), num_keys=2)[2], None

    sizes = TILE * 2 ** np.arange((len(slot) // TILE - 1).bit_length(), 0, -1, dtype=np.int32)
    tiles = loops.scan(halve, order, jnp.asarray(sizes))[0].reshape(-1, TILE)
    # Tiles that followed each other across the map would all lean the same way.
    shuffle = jnp.where(counted[TILE - 1 :: TILE] > 0, _hashes(len(tiles)), _LAST)
    order = tiles[jnp.lexsort([shuffle, level[::TILE]])].ravel()
    return jnp.zeros_like(slot).at[order].set(slot)


def _hashes(count: int) -> np.ndarray:
    """A fixed, irregular number below 2³⁰ for each rank."""
    bits = np.arange(1, count + 1, dtype=np.uint32)
    for _ in range(3):
        bits *= np.uint32(2_654_435_761)  # 2³² over the golden ratio
        bits ^= bits >> 15
    return (bits >> 2).astype(np.int32)


def tiles_of(centres: Array, filled: Array) -> Array:
    """(tiles, NEIGHBOURS + TILE): the earlier cells nearest to each tile, then its own. −1 is none.

    The cells are in their order, and the first `filled` hold units.
    """
    cells = jnp.arange(len(centres), dtype=filled.dtype)
    own = jnp.where(cells < filled, cells, -1).reshape(-1, TILE)
    points = lax.stop_gradient(centres)[jnp.maximum(own, own[:, :1])]
    middles = points.mean(axis=1)
    radii = jnp.sqrt(jnp.sum((points - middles[:, None]) ** 2, axis=2).max(axis=1))

    handicap = (1 + cells.astype(centres.dtype)).reshape(own.shape) ** _EARLY

    def nearest_earlier(tile: Array) -> Array:
        apart = jnp.sqrt(squared_distances(middles[tile][None], middles)[0]) - radii
        near = smallest(jnp.where(cells[: len(own)] < tile, apart, jnp.inf), _SEARCHED)
        others, found = points[near].reshape(-1, points.shape[2]), own[near].ravel()
        squares = reduce(jnp.minimum, squared_distances(points[tile], others))
        is_earlier = jnp.repeat(near < tile, TILE)
        gaps = jnp.where(is_earlier, squares * handicap[near].ravel(), jnp.inf)
        return jnp.where(is_earlier, found + 1, 0)[smallest(gaps, NEIGHBOURS)]

    found = lax.map(lambda x: unless_idle(x * TILE < filled, nearest_earlier, x), cells[: len(own)])
    return jnp.hstack([found - 1, own])
