"""Units into cells, and the cells into an order. Neither depends on the map's axes or the rows'.

Unlike `geometry.plan_cells`, this runs inside the program, since weights and distances may be
traced.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from georddjax._support.numerics import ratio

_CROWDING = 0.15  # without this power of the count, cells on the border are as urgent at every size
_ROUND = 0.6  # a round halves each cell that has this share of the greatest urgency


class Located(NamedTuple):
    """What decides a unit's cell."""

    coords: Array  # (n, d) around their mean
    distance: Array  # (n,) to the border, in the unit of the coordinates
    treated: Array  # (n,) 1 or 0
    counted: Array  # (n,) 1 or 0


def place_numbers(coords: Array, treated: Array, counted: Array) -> tuple[Array, Array]:
    """(n,) a number that units share if they have one side and location; and how many there are.

    Units that do not count come last.
    """
    keys = lax.stop_gradient(jnp.vstack([coords.T, treated, 1 - counted]))
    order = jnp.lexsort(keys)
    moved = jnp.any(keys[:, order] != jnp.roll(keys[:, order], 1, axis=1), axis=0)
    ranks = jnp.cumsum(moved.at[0].set(False), dtype=jnp.int32)
    numbers = jnp.zeros_like(ranks).at[order].set(ranks)
    return numbers, 1 + jnp.max(jnp.where(counted > 0, numbers, 0))


def cell_numbers(units: Located, place: Array, places: Array, capacity: int) -> Array:
    """(n,) each unit's cell. If they fit, each place is a cell, and empty cells come last."""
    side = (units.treated < units.treated.max()).astype(place.dtype)
    start = jnp.where(units.counted > 0, jnp.where(places <= capacity, place, side), 0)
    cell = lax.while_loop(
        lambda state: state[2] & (state[1] < capacity),
        lambda state: _halved(units, state[0], state[1], capacity),
        (start, start.max() + 1, places > capacity),
    )[0]
    return _shuffled(units, cell, capacity)[cell]


def _halved(units: Located, cell: Array, used: Array, capacity: int) -> tuple[Array, Array, Array]:
    """Cut the cells that are widest for their distance to the border, each across its long axis."""

    def sums(values: Array) -> Array:
        return jax.ops.segment_sum(values, cell, capacity)

    counted, (n, d) = units.counted[:, None], units.coords.shape
    totals = sums(counted * jnp.column_stack([counted, units.distance, units.coords]))
    count, means = totals[:, 0], ratio(totals[:, 1:], totals[:, :1])
    offsets = counted * (units.coords - means[cell, 1:])
    scatter = sums((offsets[:, :, None] * offsets[:, None]).reshape(n, -1)).T.reshape(d, d, -1)
    above = jnp.sum(offsets * _long_axes(scatter).T[cell], axis=1) > 0
    upper, radius = sums(above.astype(count.dtype)), jnp.sqrt(ratio(jnp.trace(scatter), count))
    urgency = count**_CROWDING * ratio(radius, means[:, 0] + radius)
    urgency = jnp.where((upper > 0) & (upper < count), urgency, 0)
    room, least = capacity - used, _ROUND * urgency.max()
    least = lax.cond(
        jnp.sum(urgency > least) > room, lambda: jnp.sort(urgency)[used - 1], lambda: least
    )
    chosen = urgency > least
    label, added = used + jnp.cumsum(chosen, dtype=cell.dtype) - 1, chosen.sum(dtype=cell.dtype)
    return jnp.where(above & chosen[cell], label[cell], cell), used + added, added > 0


def _long_axes(scatter: Array) -> Array:
    """(d, cells) the leading eigenvectors of (d, d, cells) matrices, by squaring them."""

    def squared(_: int, matrix: Array) -> Array:
        matrix = ratio(matrix, jnp.trace(matrix)[None, None])
        return sum((row[:, None] * row[None] for row in matrix), jnp.zeros_like(matrix))

    power = lax.fori_loop(0, 10, squared, scatter)
    longest = jnp.argmax(jnp.diagonal(power), axis=1)
    return jnp.take_along_axis(power, longest[None, None], axis=0)[0]


def _shuffled(units: Located, cell: Array, capacity: int) -> Array:
    """(cells,) positions in an order that looks random, from their distances to the centre."""
    columns = jnp.column_stack([units.counted, jnp.sum(units.coords**2, axis=1)])
    count, squares = jax.ops.segment_sum(units.counted[:, None] * columns, cell, capacity).T
    outward = jnp.argsort(jnp.where(count > 0, ratio(squares, count), jnp.inf))
    order = outward[jnp.argsort(jnp.where(count[outward] > 0, _hashes(capacity), 2**30))]
    return jnp.zeros(capacity, cell.dtype).at[order].set(jnp.arange(capacity, dtype=cell.dtype))


def _hashes(count: int) -> np.ndarray:
    """A fixed, irregular number below 2³⁰ for each rank."""
    bits = np.arange(1, count + 1, dtype=np.uint32)
    for _ in range(3):
        bits *= np.uint32(2_654_435_761)  # 2³² over the golden ratio
        bits ^= bits >> 15
    return (bits >> 2).astype(np.int32)
