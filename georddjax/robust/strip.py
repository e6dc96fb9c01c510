"""The units of both sides as a fixed number of cells, which are finest along the border.

The robust estimate is cubic in the cells, and so linear in the units. Unlike `geometry.plan_cells`,
this runs inside the program, since weights and distances may be traced.
"""

from collections.abc import Callable, Sequence
from dataclasses import field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from georddjax._support.numerics import ratio
from georddjax._support.pytree import Pytree
from georddjax.gp.units import Units, pooled
from georddjax.robust.prior import RobustPrior

CELLS = 512
_CHUNK = 16_384


class Clusters(Pytree):
    """The cluster of each unit of both sides."""

    numbers: Array | np.ndarray  # (n,) from 0
    count: int = field(metadata={"static": True})  # above all the numbers


class Sides(Pytree):
    """The checked arguments of every robust function. Treated first, or one region."""

    units: Sequence[Units]
    distances: Sequence[Array]
    prior: RobustPrior
    clusters: Clusters | None  # if they came as ids, and so are not among the `units`
    has_family: Array | np.bool  # whether the outcomes are shares or rates


class Strip(Pytree):
    """Both sides' units, treated first, and the cell of each. Rows of weight 0 are zero."""

    units: Units
    treated: Array  # (n,) 1 or 0
    running: Array  # (n,) the signed distance to the border, over its typical size
    cell: Array  # (n,)
    origin: Array  # (d,) and
    width: Array  # turn the user's coordinates into those of `units`
    clusters: Clusters | None
    prior: RobustPrior
    has_family: Array | np.bool

    @property
    def counted(self) -> Array:
        """(n,) 1 for a unit whose weight is not 0."""
        return (self.units.weights != 0).astype(self.treated.dtype)

    def located(self, points: Array) -> Array:
        """Points of the user's plane, in the coordinates of `units`."""
        return (points - self.origin[None]) / self.width

    def split(self, treated: Array, distance: Array) -> "Strip":
        """The same cells, with the units on these sides of a border, and this far from it."""
        distance, share = self.counted * distance, self.counted / self.counted.sum()
        # A few far units must not set the scale, or a climb at the border would look like a step.
        typical = jnp.nanmedian(jnp.where(distance > 0, distance, jnp.nan))
        scale = jnp.sqrt(share @ jnp.minimum(distance, 4 * typical) ** 2)
        return self.replace(
            treated=self.counted * treated, running=(2 * treated - 1) * distance / scale
        )

    def sums(self, values: Array) -> Array:
        """Each cell's sum of (n, ...) values."""
        return jax.ops.segment_sum(values, self.cell, min(len(self.cell), CELLS))

    def means(self, columns: Array) -> Array:
        """Each cell's weighted mean of (n, k) columns, or 0 if it is empty."""
        weights = self.units.weights[:, None]
        return ratio(self.sums(weights * columns), self.sums(weights))

    def means_of(self, columns: Callable[..., Array], *values: Array) -> Array:
        """`means` of `columns(*values)`, which for many units is never held whole."""
        count = -(-len(self.cell) // _CHUNK)
        size, total = -(-len(self.cell) // count), self.sums(self.units.weights)

        def summed(rows: list[Array]) -> Array:
            weights, cell, *given = rows
            return jax.ops.segment_sum(weights[:, None] * columns(*given), cell, len(total))

        chunks = [
            jnp.zeros((count * size, *x.shape[1:]), x.dtype)
            .at[: len(x)]
            .set(x)
            .reshape(count, size, *x.shape[1:])
            for x in (self.units.weights, self.cell, *values)
        ]
        return ratio(lax.map(summed, chunks).sum(axis=0), total[:, None])

    def standardised(self, columns: Array) -> tuple[Array, Array]:
        """(n, k) columns with mean 0 and sd 1 over the units that count, and their sds."""
        share = self.counted / self.counted.sum()
        centred = self.counted[:, None] * (columns - (share @ columns)[None])
        variance = share @ centred**2
        rounding = (10 * jnp.finfo(share.dtype).eps * (share @ columns)) ** 2
        sd = jnp.sqrt(jnp.where(variance <= rounding, 1, variance))
        return centred / sd[None], sd


def lay_out(sides: Sides) -> Strip:
    """Pool the sides and find their cells. Weights and coordinates lose their scale."""
    units = pooled(sides.units)
    active = units.weights != 0
    treated = (active & (jnp.arange(len(active)) < len(sides.units[0].y))).astype(units.y.dtype)
    share = active.astype(treated.dtype) / active.sum(dtype=treated.dtype)

    def spoilt_if_negative(values: Array) -> Array:
        return jnp.where(active, jnp.where(values < 0, jnp.nan, values), 0)

    distance = spoilt_if_negative(jnp.concatenate(sides.distances))
    origin = share @ units.coords
    offsets = jnp.where(active[:, None], units.coords - origin[None], 0)
    width = 2 * jnp.sqrt(share @ jnp.sum(offsets**2, axis=1))
    weights = spoilt_if_negative(units.weights)
    units = units.replace(coords=offsets / width, weights=weights * (share @ ratio(1, weights)))
    side = treated.astype(jnp.int32) * (len(sides.units) > 1)
    given = sides.clusters, sides.prior, sides.has_family
    strip = Strip(units, treated, distance, side, origin, width, *given).split(treated, distance)
    return strip.replace(cell=_refine(*lax.stop_gradient((strip, distance / width))))


def _refine(strip: Strip, distance: Array) -> Array:
    """Halve the cells that are wide for their distance, until no more fit or none can be halved."""
    counted, coords = strip.counted[:, None], strip.units.coords
    capacity = min(len(coords), CELLS)
    summed = counted * jnp.column_stack([jnp.ones_like(distance), distance, coords])

    def halve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        cell, used, _ = state
        sums = strip.replace(cell=cell).sums
        totals = sums(summed)
        count, means = totals[:, 0], ratio(totals[:, 1:], totals[:, :1])
        offsets = counted * (coords - means[cell, 1:])
        spreads = sums(offsets**2)
        widest = jnp.argmax(spreads, axis=1)[cell]
        above = jnp.take_along_axis(offsets, widest[:, None], axis=1)[:, 0] > 0
        upper = sums(above.astype(count.dtype))
        radius = jnp.sqrt(ratio(spreads.sum(axis=1), count))
        # Without the power of the count, cells on the border would be as urgent at every size.
        urgency = count**0.15 * ratio(radius, means[:, 0] + radius)
        urgency = jnp.where((upper > 0) & (upper < count), urgency, 0)
        chosen = (urgency > 0) & (urgency >= 0.7 * urgency.max())
        label = used + jnp.cumsum(chosen, dtype=cell.dtype) - 1
        chosen &= label < capacity
        added = chosen.sum(dtype=cell.dtype)
        return jnp.where(above & chosen[cell], label[cell], cell), used + added, added > 0

    start = (strip.cell, strip.cell.max() + 1, jnp.bool(True))
    return lax.while_loop(lambda state: state[2] & (state[1] < capacity), halve, start)[0]
