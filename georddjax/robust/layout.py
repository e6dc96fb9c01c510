"""The units of both sides as one set of arrays, freed of their units of measurement."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import field
from functools import reduce
from types import ModuleType
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from georddjax._support import loops
from georddjax._support.inputs import MIN_UNITS, NEGLIGIBLE, Values
from georddjax._support.numerics import in_chunks, ratio, safe_sqrt, smallest, squared_distances
from georddjax._support.padding import CLUSTERS, padded, padded_count, padded_shape
from georddjax._support.pytree import Pytree
from georddjax._support.stages import array_module, stage
from georddjax.robust.arguments import Clusters, Inversion, RobustPrior, Sides

CELLS = 16_384  # the most. With more places, some are merged.
TILE, TILES_AT_ONCE = 16, 8  # cells are handled in tiles, and the cells' number suits both
_DEPTHS = 4  # typical distances: along a longer border, the surface is no smoother
_CHUNK = 1408  # rows at a time, where they have many columns
_SQUARINGS = 6  # of a scatter matrix, which leave little but its long axis
_IRRATIONAL = np.log(2)  # its powers make a direction that no lattice has


class Placement(NamedTuple):
    """What `lay_out` needs to know of n rows."""

    coords: Array  # (n, d)
    treated: Array  # (n,) 1 or 0
    distance: Array  # (n,)
    weights: Array  # (n,)
    estimand_weights: Array  # (n,) by which the jumps are averaged
    leverage: Array  # (n,) as in `Grouped`
    prior: RobustPrior
    has_family: Array | np.bool


class PooledRows(Pytree):
    """`Sides` in one piece, treated first. Rows of weight 0 may hold anything."""

    placement: Placement
    y: Array  # (n,)
    covariates: Array  # (n, p)
    cluster_columns: Array  # (n, c) if the clusters came as columns, and otherwise (n, 0)
    second_loading: Array  # (n,) as in `Grouped`
    clusters: Clusters | None
    route: Inversion | None = field(metadata={"static": True})
    estimand: str = field(metadata={"static": True})

    @classmethod
    def of(cls, sides: Sides) -> Self:
        """Without padding."""
        xp, counts = array_module(), [len(units.y) for units in sides.units]
        ones = [np.ones(count, sides.units[0].y.dtype) for count in counts]

        def joined(name: str, otherwise: Sequence[np.ndarray | Array]) -> Array:
            given = [getattr(units, name, None) for units in sides.units]
            return xp.concatenate(
                [y if x is None else x for x, y in zip(given, otherwise, strict=True)]
            )

        weights, no_columns = joined("weights", ones), [x[:, None][:, :0] for x in ones]
        placement = Placement(
            coords=joined("coords", ones),
            treated=xp.concatenate([x * (side == 0) for side, x in enumerate(ones)]),
            distance=xp.concatenate(sides.distances),
            weights=weights,
            estimand_weights=joined("estimand_weights", xp.split(weights, np.cumsum(counts))[:-1]),
            leverage=joined("leverage", [0 * x for x in ones]),
            prior=sides.prior,
            has_family=sides.has_family,
        )
        return cls(
            placement,
            joined("y", ones),
            joined("covariates", no_columns),
            joined("clusters", no_columns),
            joined("second_loading", ones),
            sides.clusters,
            sides.route,
            sides.estimand,
        )

    def padded(self, table_rows: int) -> Self:
        """To the `padded_shape` for a part of a table with so many rows."""
        size, width = padded_shape(len(self.y), self.covariates.shape[1], table_rows)
        rows = jax.tree.map(lambda x: padded(x, size) if x.ndim else np.asarray(x), self)
        count = self.cluster_columns.shape[1]
        return rows.replace(
            covariates=padded(rows.covariates, width, 1),
            cluster_columns=padded(
                rows.cluster_columns, count and padded_count(count, CLUSTERS), 1
            ),
            clusters=_with_padded_counts(rows.clusters),
        )

    @property
    def has_clusters(self) -> bool:
        """Whether they came as ids or as columns."""
        return self.clusters is not None or self.cluster_columns.shape[1] > 0


def _with_padded_counts(clusters: Clusters | None) -> Clusters | None:
    return clusters and clusters.replace(
        count=padded_count(clusters.count, CLUSTERS), second=_with_padded_counts(clusters.second)
    )


class PooledSides(Pytree):
    """Where both sides' units lie, and the cell of each. Rows of weight 0 are zero."""

    coords: Array  # (n, d)
    weights: Array  # (n,) over their geometric mean
    estimand_weights: Array  # (n,)
    leverage: Array  # (n,)
    treated: Array  # (n,) 1 or 0
    running: Array  # (n,) r: the signed distance to the border, over its typical size
    place: Array  # (n,) a number that units share if they have the same side and location
    cell: Array  # (n,)
    origin: Array  # (d,) and
    extent: Array  # turn the user's coordinates into `coords`
    prior: RobustPrior
    has_family: Array | np.bool

    @property
    def counted(self) -> Array:
        """(n,) 1 for a unit whose weight is not 0."""
        return (self.weights != 0).astype(self.treated.dtype)

    @property
    def capacity(self) -> int:
        """The number of cells, with the empty ones."""
        step = TILE * TILES_AT_ONCE
        return min(step * -(-len(self.cell) // step), CELLS)

    @property
    def filled(self) -> Array:
        """The number of cells that hold units. They come first."""
        return self.cell.max() + 1

    def located(self, points: Array) -> Array:
        """Points of the user's plane, in the scale of `coords`."""
        return (points - self.origin[None]) / self.extent

    def split(self, treated: Array, distance: Array) -> Self:
        """The same cells, with the units on these sides of a border, and this far from it."""
        treated, distance = self.counted * treated, self.counted * distance
        running = (2 * treated - 1) * distance / typical_distance(distance, self.counted)
        return self.replace(treated=treated, running=running)

    def sums(self, values: Array) -> Array:
        """Each cell's sum of (n, ...) values."""
        return jax.ops.segment_sum(values, self.cell, self.capacity)

    def means(self, columns: Array) -> Array:
        """Each cell's weighted mean of (n, k) columns, or 0 if it is empty."""
        weights = self.weights[:, None]
        return ratio(self.sums(weights * columns), self.sums(weights))

    def means_of(self, columns: Callable[..., Array], *values: Array) -> Array:
        """`means` of `columns(*values)`, which for many units is never held whole."""
        total = self.sums(self.weights)

        def add(sums: Array, rows: list[Array]) -> tuple[Array, None]:
            weights, cell, *given = rows
            return sums.at[cell].add(weights[:, None] * columns(*given)), None

        chunks = [in_chunks(x, _CHUNK) for x in (self.weights, self.cell, *values)]
        empty = jnp.zeros((len(total), jax.eval_shape(columns, *values).shape[1]), total.dtype)
        return ratio(loops.scan(add, empty, chunks)[0], total[:, None])

    def masked(self, columns: Array) -> Array:
        """(n, k) columns, with zeros for the units that do not count."""
        return jnp.where(self.weights[:, None] != 0, columns, 0)

    def standardised(self, columns: Array) -> tuple[Array, Array]:
        """(n, k) columns with mean 0 and sd 1 over the units that count, and their sds."""
        share, columns = self.counted / self.counted.sum(), self.masked(columns)
        centred = self.counted[:, None] * (columns - (share @ columns)[None])
        variance = share @ centred**2
        rounding = (10 * jnp.finfo(share.dtype).eps * (share @ columns)) ** 2
        sd = jnp.sqrt(jnp.where(variance <= rounding, 1, variance))
        return centred / sd[None], sd


class Located(NamedTuple):
    """What decides a unit's cell and that cell's tile, if the places are many."""

    coords: Array  # (n, d) around their mean, and about 1 in size
    distance: Array  # (n,) to the border, in the unit of the coordinates
    treated: Array  # (n,) 1 or 0
    counted: Array  # (n,) 1 or 0


@stage
def lay_out(rows: Placement) -> tuple[PooledSides, Located]:
    """Weights, distances and coordinates lose their scale, and each place becomes a cell."""
    is_counted = (rows.weights != 0) & ~_are_negligible(rows.weights, rows.treated)
    counted = is_counted.astype(rows.weights.dtype)
    coords, treated = jnp.where(is_counted[:, None], rows.coords, 0), counted * rows.treated
    place, share = place_numbers(coords, treated, counted), counted / counted.sum()

    def spoilt_if_negative(values: Array) -> Array:
        return jnp.where(is_counted, jnp.where(values < 0, jnp.nan, values), 0)

    distance, weights = spoilt_if_negative(rows.distance), spoilt_if_negative(rows.weights)
    origin = share @ coords
    offsets = counted[:, None] * (coords - origin[None])
    width = 2 * jnp.sqrt(share @ jnp.sum(offsets**2, axis=1))
    typical = typical_distance(distance, counted)
    running = (2 * treated - 1) * distance / typical
    is_one_region = treated.sum() == counted.sum()
    depth = jnp.where(is_one_region, width, _on_the_map(typical, offsets, running))
    extent = jnp.minimum(width, _DEPTHS * depth)
    pooled = PooledSides(
        coords=offsets / extent,
        weights=weights / jnp.exp(share @ jnp.log(jnp.where(is_counted, weights, 1))),
        estimand_weights=jnp.where(is_counted, rows.estimand_weights, 0),
        leverage=jnp.where(is_counted, rows.leverage, 0),
        treated=treated,
        running=running,
        place=place,
        cell=jnp.where(is_counted, place, 0),
        origin=origin,
        extent=extent,
        prior=rows.prior,
        has_family=rows.has_family,
    )
    # On a lattice many places are equally far from the mean, and rounding must not rank them.
    off_centre = counted[:, None] * (offsets / width + skew(offsets)[None])
    located = Located(off_centre, jnp.abs(running) * depth / width, treated, counted)
    return pooled, lax.stop_gradient(located)


def _are_negligible(weights: Array, treated: Array) -> Array:
    """(n,) Such units say nothing of the jump, and must not set a scale or count as evidence."""
    own = lax.stop_gradient(jnp.stack([treated, 1 - treated]) * weights[None])
    shares = ratio(own, own.max(axis=1, keepdims=True)).astype(jnp.float32)
    large = jnp.take_along_axis(shares, smallest(-shares, MIN_UNITS), axis=1).min(axis=1)
    return jnp.any((own > 0) & (shares < NEGLIGIBLE * large[:, None]), axis=0)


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
        return ratio(safe_sqrt(jnp.nan_to_num(nearest, posinf=0)), jnp.abs(running[probe]))

    shown = jnp.median(lax.map(across, probes))
    return jnp.where(
        (shown == 0) | ((shown > 0.7 * typical) & (shown < 4 * typical)), typical, shown
    )


def place_numbers(coords: Array, treated: Array, counted: Array) -> Array:
    """(n,) a number that units share if they have one side and location. Weight 0 comes last."""
    keys = lax.stop_gradient(jnp.vstack([coords.T, treated, 1 - counted]))
    if keys.dtype == jnp.float64:
        # One key sorts far quicker, and two places all but never share it.
        mixed = (_IRRATIONAL ** np.arange(len(keys))).astype(keys.dtype)
        key = mixed[:-2] @ keys[:-2] + mixed[-2] * keys[-2] * jnp.ptp(keys[:-2])
        order = jnp.argsort(jnp.where(counted > 0, key, jnp.inf), stable=False)
    else:
        order = jnp.lexsort(keys)
    moved = jnp.any(keys[:, order] != jnp.roll(keys[:, order], 1, axis=1), axis=0)
    ranks = jnp.cumsum(moved.at[0].set(False), dtype=jnp.int32)
    return jnp.zeros_like(ranks).at[order].set(ranks)


def skew(like: Array) -> np.ndarray:
    """(d,) a step that is far above rounding but otherwise tiny, in a direction no lattice has."""
    size = jnp.finfo(like.dtype).eps ** 0.6
    return (size * _IRRATIONAL ** np.arange(like.shape[1])).astype(like.dtype)


def leading_axes(scatter: Array, means: Array) -> Array:
    """(d, k) the leading eigenvectors of (d, d, k) scatter matrices, pointing as the means do."""
    d = len(means)

    def squared(_: Array, matrix: Array) -> Array:
        matrix = ratio(matrix, total(matrix[i, i] for i in range(d))[None, None])
        return total(row[:, None] * row[None] for row in matrix)

    # A high power of a matrix projects onto its leading eigenvector.
    outward = means + skew(means.T)[:, None]  # for a group that lies evenly around 0
    axes = total(loops.fori_loop(_SQUARINGS, squared, scatter) * outward[:, None])
    return ratio(axes, safe_sqrt(total(axes**2))[None])


def total(terms: Iterable[Array]) -> Array:
    """Their sum. Over so short an axis, this is far quicker than `jnp.sum`."""
    return reduce(jnp.add, terms)
