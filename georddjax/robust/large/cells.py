"""Many places as cells and tiles, whatever the map's axes and the order of the rows.

Above 16,384 places, neighbouring units are merged into that many *cells*. The cells are then put in
an order for Vecchia's approximation, and each run of 16 is a *tile*. Unlike `geometry.plan_cells`,
all this runs inside a program, since the weights and distances may be traced.
"""

from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from georddjax._support import loops
from georddjax._support.numerics import ratio, smallest, squared_distances, unless_idle
from georddjax._support.stages import stage
from georddjax.robust.layout import CELLS, TILE, Located, PooledSides, leading_axes, skew, total

NEIGHBOURS = 64  # earlier cells, on which a tile is conditioned
_COUNT_POWER = 0.15  # without it, cells on the border would have one priority at every size
_ROUND = 0.6  # a round halves each cell that has this share of the highest priority
_MIDDLE = 1e-4  # in radii: a lattice has whole rows at a cell's middle, which must stay together
_LEVELS = np.array([0, 128, 512, 2048], np.int32)  # the first cell of each
_SEARCHED = 48  # tiles, among whose cells a tile's neighbours are sought
# On a lattice, rounding must not choose between cells that are equally far.
_TIE, _EARLY = 1e-6, 0.1
_LAST = 2**30


def in_tiles(pooled: PooledSides, units: Located) -> tuple[PooledSides, Array]:
    """With its cells in their order; and `tiles_of` them."""
    if len(pooled.cell) > CELLS:
        pooled = pooled.replace(cell=cell_numbers(units, pooled.cell, capacity=CELLS))
    pooled = pooled.replace(cell=_ordered_cells(pooled, units.coords))
    return pooled, _tiles(pooled)


@stage
def _ordered_cells(pooled: PooledSides, coords: Array) -> Array:
    centres = lax.stop_gradient(pooled.means(coords))
    position = positions(centres, pooled.sums(pooled.counted) > 0)
    return position[pooled.cell]


@stage
def _tiles(pooled: PooledSides) -> Array:
    return tiles_of(pooled.means(pooled.coords), pooled.filled)


@stage
def cell_numbers(units: Located, place: Array, capacity: int) -> Array:
    """(n,) each unit's cell. If they fit, each place is a cell. Otherwise each side is halved."""
    side = (units.treated < units.treated.max()).astype(place.dtype)
    is_merged = place.max() >= capacity
    start = jnp.where(units.counted > 0, jnp.where(is_merged, side, place), 0)
    return loops.while_loop(
        lambda state: state[2] & (state[1] < capacity),
        lambda state: _halved(units, state[0], state[1], capacity),
        (start, start.max() + 1, is_merged),
    )[0]


def _halved(units: Located, cell: Array, used: Array, capacity: int) -> tuple[Array, Array, Array]:
    """One round: each unit's cell, the number of cells, and whether any was cut.

    The cells of the highest priority are cut across their long axes. That is

        count^0.15 × radius / (mean distance to the border + radius),

    so the cells end up small at the border, where the jump is measured, and large inland.
    """
    along, radius = _long_axes(units.coords, units.counted, cell, capacity)
    beyond = along > _MIDDLE * radius[cell]
    summed = units.counted[:, None] * jnp.column_stack([units.counted, beyond, units.distance])
    count, upper, distance = jax.ops.segment_sum(summed, cell, capacity).T
    priority = count**_COUNT_POWER * ratio(radius, ratio(distance, count) + radius)
    # In float32, the equal cells of a lattice tie, whatever the rounding.
    priority = jnp.where((upper > 0) & (upper < count), priority, 0).astype(jnp.float32)
    unused, least = capacity - used, _ROUND * priority.max()
    least = lax.cond(
        jnp.sum(priority > least) > unused, lambda: jnp.sort(priority)[used - 1], lambda: least
    )
    chosen = priority > least
    label, added = used + jnp.cumsum(chosen, dtype=cell.dtype) - 1, chosen.sum(dtype=cell.dtype)
    return jnp.where(beyond & chosen[cell], label[cell], cell), used + added, added > 0


def _long_axes(coords: Array, counted: Array, group: Array, groups: int) -> tuple[Array, Array]:
    """(n,) how far out each point lies along its group's long axis, and the groups' radii."""
    counted, (n, d) = counted[:, None], coords.shape
    totals = jax.ops.segment_sum(counted * jnp.hstack([counted, coords]), group, groups)
    means = ratio(totals[:, 1:], totals[:, :1])
    offsets = counted * (coords - means[group])
    products = (offsets[:, :, None] * offsets[:, None]).reshape(n, -1)
    scatter = jax.ops.segment_sum(products, group, groups).T.reshape(d, d, -1)
    axes = leading_axes(scatter, means.T)
    variance = ratio(total(scatter[i, i] for i in range(d)), totals[:, 0])
    return total((offsets * axes.T[group]).T), jnp.sqrt(variance)


def positions(centres: Array, is_filled: Array) -> Array:
    """(cells,) where each stands in the order, from centres around 0. Empty cells come last.

    The approximation is best if the early cells cover the map coarsely (Guinness 2018). So the
    cells are shuffled, by their ranks in distance from 0, and cut into levels of growing size.
    Each level is halved along its long axis, again and again, until the parts are tiles.
    """
    slot, squares = np.arange(len(centres), dtype=np.int32), jnp.sum(centres**2, axis=1)
    level = _LEVELS[np.searchsorted(_LEVELS, slot, "right") - 1]
    outward = jnp.argsort(jnp.where(is_filled, squares, jnp.inf))
    order = outward[jnp.argsort(jnp.where(is_filled[outward], _hashes(len(slot)), _LAST))]
    counted = is_filled[order].astype(centres.dtype)
    tie_breaks = _TIE * squares + centres @ skew(centres)

    def halve(order: Array, size: Array) -> tuple[Array, None]:
        """Sort each run of this size along its long axis."""
        run = jnp.asarray(level + (slot - level) // size * size) // TILE
        along = _long_axes(centres[order], counted, run, len(slot) // TILE)[0]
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
        others, candidates = points[near].reshape(-1, points.shape[2]), own[near].ravel()
        squares = reduce(jnp.minimum, squared_distances(points[tile], others))
        is_earlier = jnp.repeat(near < tile, TILE)
        gaps = jnp.where(is_earlier, squares * handicap[near].ravel(), jnp.inf)
        return jnp.where(is_earlier, candidates + 1, 0)[smallest(gaps, NEIGHBOURS)]

    neighbours = lax.map(
        lambda x: unless_idle(x * TILE < filled, nearest_earlier, x), cells[: len(own)]
    )
    return jnp.hstack([neighbours - 1, own])
