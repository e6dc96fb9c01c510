"""The covariance of many cells, inverted by conditioning each on a few earlier ones (Vecchia 1988).

Σ⁻¹ is then W'W for a sparse triangular W. A tile's rows of W come from one small block of Σ, that
of the tile and its neighbours.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from georddjax._support.lapack import cholesky, solve_upper
from georddjax._support.numerics import unless_idle
from georddjax._support.pytree import Pytree
from georddjax.robust import surface
from georddjax.robust.grid import Grams, Points
from georddjax.robust.kin import Kin
from georddjax.robust.strip import Route, Strip
from georddjax.robust.tiles import TILE


class Blocks(Pytree):
    """Tiles, with what each is conditioned on.

    `members` are rows of a table that holds the cells, then any `kin`, and last a row of zeros.
    """

    cells: surface.Sites
    kin: Kin | None
    members: Array  # (tiles, m): any kin, the neighbours, and the tile's own cells
    weights: Array  # (tiles,) how many tiles each stands for. Those of weight 0 are skipped.

    @classmethod
    def of(cls, strip: Strip, scale: Array, tiles: Array) -> "Blocks":
        """Of all the tiles, for cells whose means are multiplied by `scale`."""
        cells, own = surface.Sites.of(strip, scale), tiles[:, -TILE:]
        weights = (own[:, 0] >= 0).astype(scale.dtype)
        if strip.route != Route.NEIGHBOURS_AND_CLUSTER:
            return cls(cells, None, tiles, weights)
        members = jnp.hstack([jnp.where(own >= 0, len(scale) + own, -1), tiles])
        return cls(cells, Kin.of(strip, scale, tiles), members, weights)

    def table(self, columns: Array) -> Array:
        """(cells, k) columns, with the rows that follow the cells."""
        rows = [columns] if self.kin is None else [columns, self.kin.means(columns)]
        return jnp.vstack([*rows, jnp.zeros_like(columns[:1])])

    def sites(self) -> surface.Sites:
        """Those of the table's rows."""
        parts = [self.cells] if self.kin is None else [self.cells, self.kin.sites(self.cells)]
        return jax.tree.map(lambda *x: jnp.concatenate([*x, 0 * x[0][:1]]), *parts)


class Conditionals(Pytree):
    """`grid.Surfaces` at a few grid points for each ℓ."""

    points: Points
    blocks: Blocks
    factors: tuple[Array, Array] | None = None  # by point and tile, if they are kept

    def kept(self) -> "Conditionals":
        """With the blocks factored once, for use with many columns."""
        sites = self.blocks.sites()

        def at_point(point: tuple[Array, ...]) -> tuple[Array, Array]:
            return self._over_tiles(partial(self._factor, sites, point))

        return self.replace(factors=self.points.map(at_point, self._coordinates()))

    def grams(self, columns: Array) -> Grams:
        """Z'Σ⁻¹Z and log |Σ|."""
        table, sites = self.blocks.table(columns), self.blocks.sites()

        def at_point(given: tuple[tuple[Array, ...], tuple[Array, Array] | None]) -> Grams:
            def add(sums: Grams, weight: Array, members: Array, factor: Grams | None) -> Grams:
                rows, log_det = factor or self._factor(sites, given[0], members)
                whitened = rows @ table[members]
                return sums[0] + (weight * whitened).T @ whitened, sums[1] + weight * log_det

            @jax.checkpoint
            def step(sums: Grams, tile: tuple) -> tuple[Grams, None]:
                return lax.cond(tile[0] > 0, add, lambda sums, *_: sums, sums, *tile), None

            zero = jnp.zeros(2 * table.shape[1:], table.dtype), jnp.zeros((), table.dtype)
            return lax.scan(step, zero, (self.blocks.weights, self.blocks.members, given[1]))[0]

        return self.points.map(jax.checkpoint(at_point), (self._coordinates(), self.factors))

    def solve(self, point: tuple[Array, Array], columns: Array) -> tuple[Array, Array]:
        """Σ⁻¹Z, and the diagonal of Σ⁻¹."""

        def whitened(blocks: Blocks, factors: Array, columns: Array) -> Array:
            table = blocks.table(columns)
            return (factors @ table[blocks.members]).reshape(columns.shape)

        at, kin = tuple(x[point] for x in self._coordinates()), self.blocks.kin
        factors = self._over_tiles(partial(self._factor, self.blocks.sites(), at))[0]
        white, transposed = jax.vjp(partial(whitened, self.blocks, factors), columns)
        squared = self.blocks.replace(kin=None if kin is None else kin.squared())
        sums, of_squares = jax.vjp(partial(whitened, squared, factors**2), columns[:, :1])
        return transposed(white)[0], of_squares(jnp.ones_like(sums))[0][:, 0]

    def _coordinates(self) -> tuple[Array, ...]:
        """ℓ, λ and κ at each point."""
        strength, shock, *_ = self.points
        lengthscale = surface.LENGTHSCALES[:, None].astype(strength.dtype)
        return jnp.broadcast_to(lengthscale, strength.shape), strength, shock

    def _over_tiles(self, function: Callable[[Array], Grams]) -> Grams:
        tiles = self.blocks.weights > 0, self.blocks.members
        return lax.map(lambda tile: unless_idle(tile[0], function, tile[1]), tiles)

    def _factor(
        self, sites: surface.Sites, point: tuple[Array, ...], members: Array
    ) -> tuple[Array, Array]:
        """(TILE, m) a tile's rows of W, and its part of log |Σ|."""
        lengthscale, strength, shock = point
        cov = strength * surface.covariance(jax.tree.map(lambda x: x[members], sites), lengthscale)
        if self.blocks.kin is not None:
            cov += shock * self.blocks.kin.covariance(members)
        identity = np.eye(len(cov), dtype=cov.dtype)
        rows = solve_upper(cholesky(identity + cov), identity[:, -TILE:]).T
        return rows, -2 * jnp.log(jnp.diagonal(rows[:, -TILE:])).sum()
