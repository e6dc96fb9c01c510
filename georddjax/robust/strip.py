"""The units of both sides, freed of their units of measurement, and the cell of each."""

from collections.abc import Callable, Sequence
from dataclasses import field
from enum import IntEnum
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from georddjax._support import loops
from georddjax._support.inputs import MIN_UNITS, NEGLIGIBLE, Values, default
from georddjax._support.numerics import in_chunks, ratio, safe_sqrt, smallest, squared_distances
from georddjax._support.pytree import Pytree
from georddjax.gp.units import OptionalRows, Units, pooled
from georddjax.identified import INVERSE_VARIANCE
from georddjax.robust.partition import Located, cell_numbers, off_centre, place_numbers
from georddjax.robust.prior import RobustPrior
from georddjax.robust.tiles import TILE, positions, tiles_of

CELLS, EXACT_CELLS = 16_384, 512
_DEPTHS = 4  # typical distances: along a longer border, the surface is no smoother
_CHUNK = 4096


class Inversion(IntEnum):
    """How the covariance of the cells is inverted. The data decide it; see `routes.py`."""

    EXACT = 0
    NEIGHBOURS = 1
    NEIGHBOURS_AND_CLUSTER = 2


class Grouped(Units):
    """`Units` from a table with very many fixed effects, or with two ways of clustering.

    Attributes:
        leverage: (n,) or None. If the columns are net of fixed effects, each unit's part in the
            degrees of freedom that those used.
        second_clusters: (n,) ids or None, beside the ids in `clusters`, of which there are more.
        second_loading: (n,) or None. The sd of their shocks, over that of the others'.
    """

    leverage: OptionalRows = default(None)
    second_clusters: OptionalRows = default(None)
    second_loading: OptionalRows = default(None)


class Reweighted(Grouped):
    """`Grouped` units whose `weights` are precisions that were estimated.

    Attributes:
        estimand_weights: (n,) the user's own weights, by which the jumps are averaged.
    """

    estimand_weights: OptionalRows = default(None)


class Clusters(Pytree):
    """The cluster of each unit of both sides."""

    numbers: Array | np.ndarray  # (n,) from 0
    count: int = field(metadata={"static": True})  # above all the numbers
    # Traced ids cannot be counted in advance, and `count` is then that of the units.
    is_counted: bool = field(default=True, metadata={"static": True})
    second: "Clusters | None" = None  # another way of clustering the units, with fewer clusters


class Sides(Pytree):
    """The checked arguments of every robust function. Treated first, or one region."""

    units: Sequence[Units]
    distances: Sequence[Array]
    prior: RobustPrior
    clusters: Clusters | None  # if they came as ids, and so are not among the `units`
    has_family: Array | np.bool  # whether the outcomes are shares or rates
    route: Inversion | None = field(metadata={"static": True})  # None if traced values decide it
    estimand: str = field(metadata={"static": True, "formerly": INVERSE_VARIANCE})


class Strip(Pytree):
    """Both sides' units, treated first, and the cell of each. Rows of weight 0 are zero."""

    units: Units
    treated: Array  # (n,) 1 or 0
    running: Array  # (n,) the signed distance to the border, over its typical size
    place: Array  # (n,) a number that units share if they have the same side and location
    cell: Array  # (n,)
    origin: Array  # (d,) and
    extent: Array  # turn the user's coordinates into those of `units`
    clusters: Clusters | None
    prior: RobustPrior
    has_family: Array | np.bool
    route: Inversion = field(metadata={"static": True})
    estimand: str = field(metadata={"static": True})

    @property
    def counted(self) -> Array:
        """(n,) 1 for a unit whose weight is not 0."""
        return (self.units.weights != 0).astype(self.treated.dtype)

    @property
    def outcome(self) -> Array:
        """(n,) the units' own, `standardised`."""
        return self.standardised(self.units.y[:, None])[0][:, 0]

    @property
    def has_clusters(self) -> bool:
        """Whether they came as ids or as columns."""
        return self.clusters is not None or self.units.clusters.shape[1] > 0

    @property
    def capacity(self) -> int:
        """The number of cells, with the empty ones."""
        if self.route == Inversion.EXACT:
            return min(len(self.cell), EXACT_CELLS)
        return min(TILE * -(-len(self.cell) // TILE), CELLS)

    @property
    def filled(self) -> Array:
        """The number of cells that hold units. They come first."""
        return self.cell.max() + 1

    def tiles(self) -> Array | None:
        """`tiles_of` the cells, unless the route is exact."""
        if self.route == Inversion.EXACT:
            return None
        return tiles_of(self.means(self.units.coords), self.filled)

    def located(self, points: Array) -> Array:
        """Points of the user's plane, in the coordinates of `units`."""
        return (points - self.origin[None]) / self.extent

    def split(self, treated: Array, distance: Array) -> "Strip":
        """The same cells, with the units on these sides of a border, and this far from it."""
        treated, distance = self.counted * treated, self.counted * distance
        running = (2 * treated - 1) * distance / typical_distance(distance, self.counted)
        return self.replace(treated=treated, running=running)

    def sums(self, values: Array) -> Array:
        """Each cell's sum of (n, ...) values."""
        return jax.ops.segment_sum(values, self.cell, self.capacity)

    def means(self, columns: Array) -> Array:
        """Each cell's weighted mean of (n, k) columns, or 0 if it is empty."""
        weights = self.units.weights[:, None]
        return ratio(self.sums(weights * columns), self.sums(weights))

    def means_of(self, columns: Callable[..., Array], *values: Array) -> Array:
        """`means` of `columns(*values)`, which for many units is never held whole."""
        total = self.sums(self.units.weights)

        def add(sums: Array, rows: list[Array]) -> tuple[Array, None]:
            weights, cell, *given = rows
            return sums.at[cell].add(weights[:, None] * columns(*given)), None

        chunks = [in_chunks(x, _CHUNK) for x in (self.units.weights, self.cell, *values)]
        empty = jnp.zeros((len(total), jax.eval_shape(columns, *values).shape[1]), total.dtype)
        return ratio(loops.scan(add, empty, chunks)[0], total[:, None])

    def standardised(self, columns: Array) -> tuple[Array, Array]:
        """(n, k) columns with mean 0 and sd 1 over the units that count, and their sds."""
        share = self.counted / self.counted.sum()
        centred = self.counted[:, None] * (columns - (share @ columns)[None])
        variance = share @ centred**2
        rounding = (10 * jnp.finfo(share.dtype).eps * (share @ columns)) ** 2
        sd = jnp.sqrt(jnp.where(variance <= rounding, 1, variance))
        return centred / sd[None], sd


def pooled_sides(sides: Sides) -> tuple[Units, Array, Array]:
    """The units as one, without negligible weights; (n,) 1 if treated; and (n,) 1 if counted."""
    units = pooled([_without_negligible(units) for units in sides.units])
    counted = (units.weights != 0).astype(units.y.dtype)
    return units, jnp.where(jnp.arange(len(counted)) < len(sides.units[0].y), counted, 0), counted


def _without_negligible(units: Units) -> Units:
    """Such units say nothing of the jump, and must not set a scale or count as evidence."""
    if units.weights is None:
        return units
    shares = lax.stop_gradient(units.weights / units.weights.max()).astype(jnp.float32)
    large = shares[smallest(-shares, MIN_UNITS)[-1]]
    tiny = (units.weights > 0) & (shares < NEGLIGIBLE * large)
    return units.replace(weights=jnp.where(tiny, 0, units.weights))


def lay_out(sides: Sides) -> Strip:
    """Pool the sides and find their cells. Weights and coordinates lose their scale."""
    assert sides.route is not None
    units, treated, counted = pooled_sides(sides)
    place, places = place_numbers(units.coords, treated, counted)
    share = counted / counted.sum()

    def spoilt_if_negative(values: Array) -> Array:
        return jnp.where(counted > 0, jnp.where(values < 0, jnp.nan, values), 0)

    distance, weights = map(spoilt_if_negative, (jnp.concatenate(sides.distances), units.weights))
    origin = share @ units.coords
    offsets = counted[:, None] * (units.coords - origin[None])
    width = 2 * jnp.sqrt(share @ jnp.sum(offsets**2, axis=1))
    typical = typical_distance(distance, counted)
    running = (2 * treated - 1) * distance / typical
    depth = width if len(sides.units) == 1 else _on_the_map(typical, offsets, running)
    extent = jnp.minimum(width, _DEPTHS * depth)
    usual_weight = jnp.exp(share @ jnp.log(jnp.where(counted > 0, weights, 1)))
    units = units.replace(coords=offsets / extent, weights=weights / usual_weight)
    given = sides.clusters, sides.prior, sides.has_family, sides.route, sides.estimand
    strip = Strip(
        units, treated, running, place, jnp.where(counted > 0, place, 0), origin, extent, *given
    )
    if sides.route == Inversion.EXACT:
        return strip
    offsets = counted[:, None] * off_centre(offsets / width)
    if len(place) > CELLS:
        distance = jnp.abs(running) * depth / width
        located = lax.stop_gradient(Located(offsets, distance, treated, counted))
        strip = strip.replace(cell=cell_numbers(located, place, places, CELLS))
    centres = lax.stop_gradient(strip.means(offsets))
    return strip.replace(cell=positions(centres, strip.sums(counted) > 0)[strip.cell])


def typical_distance(distance: Values, counted: Values, xp: ModuleType = jnp) -> Values:
    """The root mean square. A few far units must not set it, or a climb would look like a step."""
    median = xp.nanmedian(xp.where(distance > 0, distance, xp.nan))
    return xp.sqrt(counted @ xp.minimum(distance, 4 * median) ** 2 / counted.sum())


def _on_the_map(typical: Array, coords: Array, running: Array) -> Array:
    """The typical distance in the unit of the coordinates, which may not be its own.

    A few units at about that distance show it by their nearest unit across the border. Where that
    is from 0.7 to 4 times as far as they are said to be from the border, the units are the same.
    """
    misfit = jnp.where(running == 0, jnp.inf, jnp.abs(jnp.abs(running) - 1))
    probes = smallest(misfit, 2 * MIN_UNITS - 1)

    def across(probe: Array) -> Array:
        squares = squared_distances(coords, coords[probe][None])[:, 0]
        nearest = jnp.min(jnp.where(running * running[probe] < 0, squares, jnp.inf))
        return ratio(safe_sqrt(nearest), jnp.abs(running[probe]))

    seen = jnp.median(lax.map(across, probes))
    return jnp.where((seen == 0) | ((seen > 0.7 * typical) & (seen < 4 * typical)), typical, seen)
