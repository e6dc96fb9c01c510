"""Many clusters, as more neighbours of a tile: the means of its clusters' earlier cells.

Neighbours alone would see a shock only nearby. With that mean, a shock is shared by a whole cluster
of any size or shape. A cell of several clusters is counted with the one that weighs most in it.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from georddjax._support.numerics import ratio, safe_sqrt
from georddjax._support.pytree import Pytree
from georddjax.robust.strip import Strip
from georddjax.robust.surface import Footprints
from georddjax.robust.tiles import TILE


class Kin(Pytree):
    """A cell's kin are the earlier cells of its cluster that are not among its tile's neighbours.

    Of a tile's cells in one cluster, only the first has any.
    """

    cluster: Array  # (cells,)
    loading: Array  # (cells,) of each scaled mean on the shock
    norm: Array  # (cells,) one over the loading of its kin's mean, or 0 if it has none
    order: Array  # (cells,) by cluster
    first: Array  # (cells,) where in that order its cluster begins, and
    last: Array  # where it stands itself
    neighbours: Array  # (tiles, m)
    is_near: Array  # (tiles, TILE, m) 1 where a cell and a neighbour are of one cluster

    @classmethod
    def of(cls, strip: Strip, scale: Array, tiles: Array) -> "Kin":
        """For cells whose means are multiplied by `scale`."""
        cluster, purity = _main_clusters(strip)
        order = jnp.argsort(cluster, stable=True)
        first, last = jnp.searchsorted(cluster[order], cluster), jnp.argsort(order)
        neighbours, own = tiles[:, :-TILE], cluster.reshape(-1, TILE, 1)
        is_near = (own == cluster[neighbours][:, None]) & (neighbours >= 0)[:, None]
        is_repeat = jnp.tril(own == jnp.swapaxes(own, 1, 2), -1).any(axis=2).ravel()
        has_kin = (last - first > is_near.sum(axis=2).ravel()) & ~is_repeat & (scale > 0)
        near = neighbours, is_near.astype(scale.dtype)
        kin = cls(cluster, scale * safe_sqrt(purity), scale, order, first, last, *near)
        squares = jnp.where(has_kin, kin.sums(kin.loading[:, None] ** 2)[:, 0], 0)
        return kin.replace(norm=ratio(1, safe_sqrt(squares)))

    def sums(self, columns: Array) -> Array:
        """Of (cells, k) columns, over each cell's kin."""
        running = jnp.cumsum(jnp.pad(columns[self.order], ((1, 0), (0, 0))), axis=0)
        near = lax.map(lambda x: x[0] @ columns[x[1]], (self.is_near, self.neighbours))
        return running[self.last] - running[self.first] - near.reshape(columns.shape)

    def means(self, columns: Array) -> Array:
        """The kin's most precise view of the shock, scaled like a cell to a noise variance of 1."""
        return self.norm[:, None] * self.sums(self.loading[:, None] * columns)

    def squared(self) -> "Kin":
        """Kin whose `means` have the squares of these weights."""
        return self.replace(loading=self.loading**2, norm=self.norm**2)

    def sites(self, cells: Footprints) -> Footprints:
        """Each cell's kin as one group."""
        weights, squares = self.loading * cells.scale, jnp.sum(cells.centre**2, axis=1)
        alike = weights * (1 - cells.distinct)
        columns = [jnp.ones_like(weights), alike, squares + cells.spread, cells.centre]
        sums = self.sums(weights[:, None] * jnp.column_stack(columns))
        total = jnp.where(self.norm > 0, sums[:, 0], 0)
        means = ratio(sums, total[:, None])
        spread = jnp.maximum(means[:, 2] - jnp.sum(means[:, 3:] ** 2, axis=1), 0)
        distinct = jnp.clip(1 - ratio(means[:, 1], total), 0, 1)
        return Footprints(means[:, 3:], spread, distinct, self.norm * total)

    def covariance(self, members: Array) -> Array:
        """(m, m) that of the shocks at κ = 1, for rows of `Blocks.table`."""
        cluster = jnp.concatenate([self.cluster, self.cluster, self.cluster[:1]])[members]
        loading = jnp.concatenate([self.loading, ratio(1, self.norm), 0 * self.norm[:1]])[members]
        return jnp.where(cluster[:, None] == cluster[None], loading[:, None] * loading[None], 0)


def _main_clusters(strip: Strip) -> tuple[Array, Array]:
    """(cells,) the cluster that weighs most in each, and the variance of its mean shock."""
    assert strip.clusters is not None
    ids, weights = jnp.asarray(strip.clusters.numbers), strip.units.weights
    order = jnp.lexsort([ids, strip.cell])
    ids, cell = ids[order], strip.cell[order]
    pair = jnp.cumsum((ids != jnp.roll(ids, 1)) | (cell != jnp.roll(cell, 1)), dtype=cell.dtype)
    own = ratio(weights, strip.sums(weights)[strip.cell])[order]
    share = jax.ops.segment_sum(own, pair, len(pair) + 1)[pair]
    largest = jax.ops.segment_max(lax.stop_gradient(share), cell, strip.capacity)
    main = jax.ops.segment_max(jnp.where(share == largest[cell], ids, -1), cell, strip.capacity)
    return main, jax.ops.segment_sum(own * share, cell, strip.capacity)
