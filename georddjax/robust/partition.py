"""Units into cells, whatever the map's axes and the order of the rows.

Unlike `geometry.plan_cells`, this runs inside the program, since weights and distances may be
traced.
"""

from collections.abc import Iterable
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from georddjax._support import loops
from georddjax._support.numerics import ratio, safe_sqrt

_CROWDING = 0.15  # without this power of the count, cells on the border are as urgent at every size
_ROUND = 0.6  # a round halves each cell that has this share of the greatest urgency
_MIDDLE = 1e-4  # in radii: a lattice has whole rows at a cell's middle, which must stay together
_SQUARINGS = 6  # of a scatter matrix, which leave little but its long axis
_IRRATIONAL = np.log(2)  # its powers make a direction that no lattice has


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
    if (
        keys.dtype == jnp.float64
    ):  # one key sorts far quicker, and two places all but never share it
        mixed = (_IRRATIONAL ** np.arange(len(keys))).astype(keys.dtype)
        key = mixed[:-2] @ keys[:-2] + mixed[-2] * keys[-2] * jnp.ptp(keys[:-2])
        order = jnp.argsort(jnp.where(counted > 0, key, jnp.inf), stable=False)
    else:
        order = jnp.lexsort(keys)
    moved = jnp.any(keys[:, order] != jnp.roll(keys[:, order], 1, axis=1), axis=0)
    ranks = jnp.cumsum(moved.at[0].set(False), dtype=jnp.int32)
    numbers = jnp.zeros_like(ranks).at[order].set(ranks)
    return numbers, 1 + jnp.max(jnp.where(counted > 0, numbers, 0))


def off_centre(offsets: Array) -> Array:
    """(n, d) offsets from a point just beside their mean, for offsets of about 1.

    On a symmetric lattice many places are equally far from the mean, and rounding, which depends on
    the order of the rows, would rank them.
    """
    return offsets + skew(offsets)[None]


def skew(like: Array) -> np.ndarray:
    """(d,) a step that is far above rounding but otherwise tiny, in a direction no lattice has."""
    size = jnp.finfo(like.dtype).eps ** 0.6
    return (size * _IRRATIONAL ** np.arange(like.shape[1])).astype(like.dtype)


def cell_numbers(units: Located, place: Array, places: Array, capacity: int) -> Array:
    """(n,) each unit's cell. If they fit, each place is a cell."""
    side = (units.treated < units.treated.max()).astype(place.dtype)
    start = jnp.where(units.counted > 0, jnp.where(places <= capacity, place, side), 0)
    return loops.while_loop(
        lambda state: state[2] & (state[1] < capacity),
        lambda state: _halved(units, state[0], state[1], capacity),
        (start, start.max() + 1, places > capacity),
    )[0]


def _halved(units: Located, cell: Array, used: Array, capacity: int) -> tuple[Array, Array, Array]:
    """Cut the cells that are widest for their distance to the border, each across its long axis."""
    along, radius = long_axes(units.coords, units.counted, cell, capacity)
    beyond = along > _MIDDLE * radius[cell]
    summed = units.counted[:, None] * jnp.column_stack([units.counted, beyond, units.distance])
    count, upper, distance = jax.ops.segment_sum(summed, cell, capacity).T
    urgency = count**_CROWDING * ratio(radius, ratio(distance, count) + radius)
    # In float32, the equal cells of a lattice tie, whatever the rounding.
    urgency = jnp.where((upper > 0) & (upper < count), urgency, 0).astype(jnp.float32)
    room, least = capacity - used, _ROUND * urgency.max()
    least = lax.cond(
        jnp.sum(urgency > least) > room, lambda: jnp.sort(urgency)[used - 1], lambda: least
    )
    chosen = urgency > least
    label, added = used + jnp.cumsum(chosen, dtype=cell.dtype) - 1, chosen.sum(dtype=cell.dtype)
    return jnp.where(beyond & chosen[cell], label[cell], cell), used + added, added > 0


def long_axes(coords: Array, counted: Array, group: Array, groups: int) -> tuple[Array, Array]:
    """(n,) how far out each point lies along its group's long axis, and the groups' radii."""
    counted, (n, d) = counted[:, None], coords.shape
    totals = jax.ops.segment_sum(counted * jnp.hstack([counted, coords]), group, groups)
    means = ratio(totals[:, 1:], totals[:, :1])
    offsets = counted * (coords - means[group])
    products = (offsets[:, :, None] * offsets[:, None]).reshape(n, -1)
    scatter = jax.ops.segment_sum(products, group, groups).T.reshape(d, d, -1)
    axes = leading_axes(scatter, means.T)
    variance = ratio(_total(scatter[i, i] for i in range(d)), totals[:, 0])
    return _total((offsets * axes.T[group]).T), jnp.sqrt(variance)


def leading_axes(scatter: Array, means: Array) -> Array:
    """(d, k) the leading eigenvectors of (d, d, k) scatter matrices, pointing as the means do."""
    d = len(means)

    def squared(_: Array, matrix: Array) -> Array:
        matrix = ratio(matrix, _total(matrix[i, i] for i in range(d))[None, None])
        return _total(row[:, None] * row[None] for row in matrix)

    # A high power of a matrix projects onto its leading eigenvector.
    outward = means + skew(means.T)[:, None]  # for a group that lies evenly around 0
    axes = _total(loops.fori_loop(_SQUARINGS, squared, scatter) * outward[:, None])
    return ratio(axes, safe_sqrt(_total(axes**2))[None])


def _total(terms: Iterable[Array]) -> Array:
    return reduce(jnp.add, terms)  # over so short an axis, far quicker than `sum`
