"""The covariance of many cells, inverted by conditioning each on a few earlier ones (Vecchia 1988).

Σ⁻¹ is then W'W for a sparse triangular W. A tile's rows of W come from one small block of Σ, that
of the tile and its neighbours.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from georddjax._support import loops
from georddjax._support.lapack import cholesky, solve_lower, solve_upper
from georddjax._support.numerics import unless_idle
from georddjax._support.pytree import Pytree
from georddjax.robust import surface
from georddjax.robust.grid import Grams, Points
from georddjax.robust.kin import Kin
from georddjax.robust.strip import Inversion, Strip
from georddjax.robust.tiles import TILE

Found = TypeVar("Found")
Factor = tuple[Array, Array]  # (TILE, m) a tile's rows of W, and its part of log |Σ|
_ONE_THREAD = 1000  # entries of a triangular solve's right-hand side


class Blocks(Pytree):
    """Tiles, with what each is conditioned on.

    `members` are rows of a table that holds the cells, then any `kin`, and last a row of zeros.
    """

    sites: surface.Footprints  # of the table's rows
    inside: Array  # as `surface.scatter` gives it
    kin: Kin | None
    members: Array  # (tiles, m): any kin, the neighbours, and the tile's own cells
    weights: Array  # (tiles,) how many tiles each stands for. Those of weight 0 are skipped.

    @classmethod
    def of(cls, strip: Strip, scale: Array, tiles: Array) -> "Blocks":
        """Of all the tiles, for cells whose means are multiplied by `scale`."""
        cells = surface.Footprints.of(strip, scale)
        parts, own, kin = [cells.blurred(strip)], tiles[:, -TILE:], None
        if strip.route == Inversion.NEIGHBOURS_AND_CLUSTER:
            kin = Kin.of(strip, scale, tiles)
            parts.append(kin.sites(parts[0]))
            tiles = jnp.hstack([jnp.where(own >= 0, len(scale) + own, -1), tiles])
        sites = jax.tree.map(lambda *x: jnp.concatenate([*x, 0 * x[0][:1]]), *parts)
        inside, weights = surface.scatter(strip, cells), (own[:, 0] >= 0).astype(scale.dtype)
        return cls(sites, inside, kin, tiles, weights)

    def table(self, columns: Array) -> Array:
        """(cells, k) columns, with the rows that follow the cells."""
        rows = [columns] if self.kin is None else [columns, self.kin.means(columns)]
        return jnp.vstack([*rows, jnp.zeros_like(columns[:1])])

    def map(self, function: Callable[..., Found], *values: Array) -> Found:
        """`function` of each tile's members and `values`, or zeros for a tile of weight 0."""
        tiles = self.weights, self.members, *values
        return lax.map(lambda tile: unless_idle(tile[0] > 0, function, *tile[1:]), tiles)

    def factor(self, lengthscale: Array, members: Array) -> Callable[[Points], Factor]:
        """For one tile, at any point of this ℓ."""
        sites = jax.tree.map(lambda x: x[members], self.sites)
        between = surface.covariance(sites, lengthscale)
        shared = 0 if self.kin is None else self.kin.covariance(members)
        identity = np.eye(len(members), dtype=between.dtype)

        def at(point: Points) -> Factor:
            rows = _last_rows(identity + point.strength * between + point.shock * shared)
            return rows, -2 * jnp.log(jnp.diagonal(rows[:, -TILE:])).sum()

        return at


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


class TileConditionals(Pytree):
    """`grid.Surfaces` at a few grid points for each ℓ."""

    points: Points
    blocks: Blocks

    def grams(self, columns: Array) -> Grams:
        """Z'Σ⁻¹Z and log |Σ|."""
        given = self.points.lengthscales, self.points
        return lax.map(partial(_grams, self.blocks, self.blocks.table(columns)), given)

    def factor(self, point: tuple[Array, Array]) -> Factor:
        """Of all the tiles, at one position in the `points`."""
        at, lengthscale = (
            jax.tree.map(lambda x: x[point], self.points),
            self.points.lengthscales[point[0]],
        )
        return self.blocks.map(lambda members: self.blocks.factor(lengthscale, members)(at))

    def solve(self, point: tuple[Array, Array], columns: Array) -> tuple[Array, Array]:
        """Σ⁻¹Z, and the diagonal of Σ⁻¹."""

        def whitened(blocks: Blocks, rows: Array, columns: Array) -> Array:
            return (rows @ blocks.table(columns)[blocks.members]).reshape(columns.shape)

        blocks, (rows, _) = self.blocks, self.factor(point)
        white, transposed = jax.vjp(partial(whitened, blocks, rows), columns)
        squared = blocks.replace(kin=None if blocks.kin is None else blocks.kin.squared())
        sums, of_squares = jax.vjp(partial(whitened, squared, rows**2), columns[:, :1])
        return transposed(white)[0], of_squares(jnp.ones_like(sums))[0][:, 0]


class FactoredTiles(Pytree):
    """The same at a few of those points, with W kept for many sets of columns."""

    points: Points  # in one row, whatever their ℓ
    blocks: Blocks
    factors: Factor  # by point and tile

    @classmethod
    def of(cls, surfaces: TileConditionals, chosen: Array, used: Array) -> "FactoredTiles":
        """`chosen` are positions among all the points, of which only those `used` cost any time."""
        at = jnp.unravel_index(chosen[None], surfaces.points.strength.shape)
        points = jax.tree.map(lambda x: x[at], surfaces.points)._replace(used=used[None])
        return cls(points, surfaces.blocks, points.map(surfaces.factor, at))

    def grams(self, columns: Array) -> Grams:
        """Z'Σ⁻¹Z and log |Σ|."""
        table = self.blocks.table(columns)

        def at_point(factor: Factor) -> Grams:
            whitened = self.blocks.map(lambda members, rows: rows @ table[members], factor[0])
            whitened = whitened.reshape(columns.shape)
            return whitened.T @ whitened, factor[1].sum()

        return self.points.map(at_point, self.factors)


def _grams(blocks: Blocks, table: Array, given: tuple[Array, Points]) -> Grams:
    """At the points of one ℓ, summed over the tiles."""
    lengthscale, points = given

    @jax.checkpoint
    def of_tile(weight: Array, members: Array) -> Grams:
        factor, columns = blocks.factor(lengthscale, members), weight**0.5 * table[members]

        def at(point: Points) -> Grams:
            rows, log_det = factor(point)
            whitened = rows @ columns
            return whitened.T @ whitened, weight * log_det

        return lax.map(lambda point: unless_idle(point.used, at, point), points)

    def add(sums: Grams, tile: tuple[Array, Array]) -> tuple[Grams, None]:
        def more(sums: Grams) -> Grams:
            return jax.tree.map(jnp.add, sums, of_tile(*tile))

        return lax.cond(is_wanted & (tile[0] > 0), more, lambda sums: sums, sums), None

    is_wanted = True if points.used is None else points.used.any()
    zero = jnp.zeros_like(points.strength)
    start = jnp.zeros((len(zero), table.shape[1], table.shape[1]), zero.dtype), zero
    return loops.scan(add, loops.varying_like(start, table), (blocks.weights, blocks.members))[0]
