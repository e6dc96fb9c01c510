"""The covariance Σ of many cells, inverted approximately (Vecchia 1988).

The cells' joint density is a product over the tiles, of each one's density given all earlier cells.
Here only its 64 nearest earlier cells N are given:

    p(y) ≈ Π p(y_tile | y_N),   so that   Σ⁻¹ ≈ W'W.

W is sparse and triangular. A tile's rows of it are the last rows of L⁻¹, where LL' is the block of
Σ over N and the tile. Time and memory are therefore linear in the cells.
"""

import threading
from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from georddjax._support import loops
from georddjax._support.lapack import cholesky, solve_lower, solve_upper
from georddjax._support.numerics import in_chunks, ratio, safe_sqrt, unless_idle
from georddjax._support.pytree import Pytree
from georddjax._support.stages import array_module, costly_stage, each, stage
from georddjax.robust.arguments import Clusters
from georddjax.robust.layout import TILE, TILES_AT_ONCE, PooledSides
from georddjax.robust.surface import Footprints, Grams, Points, covariance
from georddjax.robust.terms import Columns

_ONE_THREAD = 1000  # entries of a triangular solve's right-hand side


class ClusterMeans(Pytree):
    """For many clusters: further neighbours of a tile, which are its clusters' earlier means.

    Neighbours alone would see a shock only nearby. If cell j has the loading aⱼ on the shock, then
    Σ aⱼyⱼ / √(Σ aⱼ²) is the most precise view of it, and has the noise of one cell. The sums run
    over the cluster's earlier cells that are not among the tile's neighbours. With that mean, a
    shock is shared by a whole cluster of any size or shape.

    A cell of several clusters is counted with the one that weighs most in it. Of a tile's cells in
    one cluster, only the first has such a mean.
    """

    cluster: Array  # (cells,)
    loading: Array  # (cells,) a
    norm: Array  # (cells,) 1 / √(Σ a²), or 0 for a cell without a mean
    order: Array  # (cells,) by cluster
    first: Array  # (cells,) where in that order its cluster begins, and
    last: Array  # where it stands itself
    neighbours: Array  # (tiles, m)
    is_near: Array  # (tiles, TILE, m) 1 where a cell and a neighbour are of one cluster

    @classmethod
    def of(cls, pooled: PooledSides, clusters: Clusters, scale: Array, tiles: Array) -> Self:
        """For cells whose means are multiplied by `scale`."""
        cluster, purity = _main_clusters(pooled, jnp.asarray(clusters.numbers))
        order = jnp.argsort(cluster, stable=True)
        first, last = jnp.searchsorted(cluster[order], cluster), jnp.argsort(order)
        neighbours, own = tiles[:, :-TILE], cluster.reshape(-1, TILE, 1)
        is_near = (own == cluster[neighbours][:, None]) & (neighbours >= 0)[:, None]
        is_repeat = jnp.tril(own == jnp.swapaxes(own, 1, 2), -1).any(axis=2).ravel()
        has_mean = (last - first > is_near.sum(axis=2).ravel()) & ~is_repeat & (scale > 0)
        near = neighbours, is_near.astype(scale.dtype)
        means = cls(cluster, scale * safe_sqrt(purity), scale, order, first, last, *near)
        squares = jnp.where(has_mean, means.sums(means.loading[:, None] ** 2)[:, 0], 0)
        return means.replace(norm=ratio(1, safe_sqrt(squares)))

    def sums(self, columns: Array) -> Array:
        """Of (cells, k) columns, over the cells in each one's mean."""
        running = jnp.cumsum(jnp.pad(columns[self.order], ((1, 0), (0, 0))), axis=0)
        near = lax.map(lambda x: x[0] @ columns[x[1]], (self.is_near, self.neighbours))
        return running[self.last] - running[self.first] - near.reshape(columns.shape)

    def means(self, columns: Array) -> Array:
        """Σ a × column / √(Σ a²), for each cell."""
        return self.norm[:, None] * self.sums(self.loading[:, None] * columns)

    def squared(self) -> Self:
        """With the squares of the weights in its `means`."""
        return self.replace(loading=self.loading**2, norm=self.norm**2)

    def footprints(self, cells: Footprints) -> Footprints:
        """The cells in each mean, as one group."""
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


def _main_clusters(pooled: PooledSides, ids: Array) -> tuple[Array, Array]:
    """(cells,) the cluster that weighs most in each, and the variance of its mean shock."""
    weights, order = pooled.weights, jnp.lexsort([ids, pooled.cell])
    ids, cell = ids[order], pooled.cell[order]
    pair = jnp.cumsum((ids != jnp.roll(ids, 1)) | (cell != jnp.roll(cell, 1)), dtype=cell.dtype)
    own = ratio(weights, pooled.sums(weights)[pooled.cell])[order]
    share = jax.ops.segment_sum(own, pair, len(pair) + 1)[pair]
    largest = jax.ops.segment_max(lax.stop_gradient(share), cell, pooled.capacity)
    main = jax.ops.segment_max(jnp.where(share == largest[cell], ids, -1), cell, pooled.capacity)
    return main, jax.ops.segment_sum(own * share, cell, pooled.capacity)


class Blocks(Pytree):
    """Tiles, with what each is conditioned on.

    `members` are rows of a table that holds the cells, then any cluster means, and last zeros.
    """

    footprints: Footprints  # of the table's rows
    cluster_means: ClusterMeans | None
    members: Array  # (tiles, m): any cluster means, the neighbours, and the tile's own cells
    weights: Array  # (tiles,) how many tiles each stands for. Those of weight 0 are last.

    def table(self, columns: Array) -> Array:
        """(cells, k) columns, with the rows that follow the cells."""
        means = [] if self.cluster_means is None else [self.cluster_means.means(columns)]
        return jnp.vstack([columns, *means, jnp.zeros_like(columns[:1])])

    def weighted(self, weights: Array) -> Self:
        """With other weights for the tiles, as for a sample of them."""
        order = array_module().argsort(weights == 0, stable=True)
        return self.replace(members=self.members[order], weights=weights[order])


@stage
def blocks_of(
    pooled: PooledSides, cells: Footprints, tiles: Array, scale: Array, clusters: Clusters | None
) -> Blocks:
    """Of all the tiles. If `clusters` are given, the tiles are conditioned on their means."""
    parts, own, means = [cells], tiles[:, -TILE:], None
    if clusters is not None:
        means = ClusterMeans.of(pooled, clusters, scale, tiles)
        parts.append(means.footprints(cells))
        tiles = jnp.hstack([jnp.where(own >= 0, len(scale) + own, -1), tiles])
    table = jax.tree.map(lambda *x: jnp.concatenate([*x, 0 * x[0][:1]]), *parts)
    return Blocks(table, means, tiles, (own[:, 0] >= 0).astype(scale.dtype))


class Whitening(NamedTuple):
    """W at one grid point."""

    blocks: Blocks
    rows: Array  # (tiles, TILE, m) over each tile's `members`

    def solve(self, columns: Array) -> tuple[Array, Array]:
        """Σ⁻¹Z, and the diagonal of Σ⁻¹."""

        def whitened(blocks: Blocks, rows: Array, columns: Array) -> Array:
            return rows @ blocks.table(columns)[blocks.members]

        white, transposed = jax.vjp(partial(whitened, *self), columns)
        means = self.blocks.cluster_means
        squared = self.blocks.replace(cluster_means=means and means.squared())
        sums, of_squares = jax.vjp(partial(whitened, squared, self.rows**2), columns[:, :1])
        return transposed(white)[0], of_squares(jnp.ones_like(sums))[0][:, 0]


class TileConditionals(Pytree):
    """Σ, the covariance of the surface and the noise, inverted at a few grid points."""

    points: Points
    blocks: Blocks
    kept: Array | None = None  # the rows of W at each point, if it will whiten many columns

    def factored(self) -> Self:
        """With W kept."""
        kept = each(partial(_rows, self.blocks), self.points, self.points.used, threads=True)
        return self.replace(kept=kept)

    def grams(self, columns: Columns) -> Grams:
        """Z'Σ⁻¹Z and log |Σ| at each point."""
        blocks, table = self.blocks, _table(self.blocks, columns)

        def at(given: tuple[Points, Array | None]) -> Grams:
            rows = _rows(blocks, given[0]) if given[1] is None else given[1]
            return _whitened_gram(blocks.weights, blocks.members, rows, table)

        # Estimates that run side by side fill the cores already, and would only need more memory.
        is_alone = threading.current_thread() is threading.main_thread()
        return each(at, (self.points, self.kept), self.points.used, threads=is_alone)

    def inverse(self, point: Array) -> Whitening:
        """At one position among the `points`."""
        return Whitening(
            self.blocks, _rows(self.blocks, jax.tree.map(lambda x: x[point], self.points))
        )


@stage
def _table(blocks: Blocks, columns: Columns) -> Array:
    return blocks.table(jnp.hstack(columns))


@costly_stage
def _rows(blocks: Blocks, point: Points) -> Array:
    """`Whitening.rows`, from each tile's block of Σ = I + λK + κCC'."""

    def of_tile(members: Array) -> Array:
        between = covariance(
            jax.tree.map(lambda x: x[members], blocks.footprints), point.lengthscale
        )
        shocks = 0 if blocks.cluster_means is None else blocks.cluster_means.covariance(members)
        noise = np.eye(len(members), dtype=between.dtype)
        return _last_rows(noise + point.strength * between + point.shock * shocks)

    # A checkpoint within the condition would have a gradient store the footprints for each tile.
    if_used = jax.checkpoint(lambda tile: unless_idle(tile[0] > 0, of_tile, tile[1]))
    return lax.map(if_used, (blocks.weights, blocks.members))


def _last_rows(cov: Array) -> Array:
    """The last TILE rows of L⁻¹, where LL' is this block of Σ.

    It works in halves, each too small for OpenBLAS to spread over threads. That would only slow it
    down, and within the user's `jit` the number of threads cannot be set.
    """
    size = len(cov) // 2
    (early, mixed), (_, late) = (jnp.split(rows, [size], 1) for rows in jnp.split(cov, [size]))
    first = cholesky(early)
    explained = jnp.hstack(
        [
            solve_lower(first, strip)
            for strip in jnp.array_split(mixed, 1 + mixed.size // _ONE_THREAD, 1)
        ]
    )
    second = cholesky(late - explained.T @ explained)
    on_late = solve_upper(second, np.eye(len(second), dtype=cov.dtype)[:, -TILE:])
    return jnp.vstack([solve_upper(first, -explained @ on_late), on_late]).T


@costly_stage
def _whitened_gram(weights: Array, members: Array, rows: Array, table: Array) -> Grams:
    """(WZ)'WZ and log |Σ|, as weighted sums over the tiles."""

    def of_group(weights: Array, members: Array, rows: Array) -> Array:
        white = lax.map(
            lambda x: x[0] @ table[x[1]], (weights[:, None, None] ** 0.5 * rows, members)
        )
        white = white.reshape(-1, table.shape[1])
        return white.T @ white

    @jax.checkpoint
    def add(gram: Array, group: list[Array]) -> tuple[Array, None]:
        return lax.cond(group[0][0] > 0, lambda x: x + of_group(*group), lambda x: x, gram), None

    weights = lax.stop_gradient(weights)
    groups = [in_chunks(x, TILES_AT_ONCE) for x in (weights, members, rows)]
    start = loops.varying_like(jnp.zeros(2 * table.shape[1:], table.dtype), table)
    diagonal = jnp.where(weights[:, None] > 0, jnp.diagonal(rows[..., -TILE:], 0, 1, 2), 1)
    return loops.scan(add, start, groups)[0], -2 * weights @ jnp.log(diagonal).sum(axis=1)
