"""The covariance of many cells, inverted by conditioning each on a few earlier ones (Vecchia 1988).

Σ⁻¹ is then W'W for a sparse triangular W, whose row for a cell comes from one small block of Σ.
Blocks are handled a chunk at a time, with the cells on the last axis.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from georddjax._support.numerics import ratio, unless_idle
from georddjax._support.pytree import Pytree
from georddjax.robust import surface
from georddjax.robust.grid import Grams, Points
from georddjax.robust.kin import Kin
from georddjax.robust.strip import Route, Strip

CHUNK = 128


class Blocks(Pytree):
    """What each cell is conditioned on.

    `members` are rows of a table of the cells, then of any `kin`, and then of nothing.
    """

    cells: surface.Sites
    members: Array  # (m, cells): the cell itself, its neighbours, and any kin. −1 is nothing.
    kin: Kin | None

    @classmethod
    def of(cls, strip: Strip, scale: Array, neighbours: Array) -> "Blocks":
        """For cells whose means are multiplied by `scale`."""
        own = jnp.arange(len(scale), dtype=neighbours.dtype)
        cells, members = surface.Sites.of(strip, scale), jnp.vstack([own, neighbours])
        if strip.route != Route.NEIGHBOURS_AND_CLUSTER:
            return cls(cells, members, None)
        return cls(cells, jnp.vstack([members, len(own) + own]), Kin.of(strip, scale, neighbours))

    def table(self, columns: Array) -> Array:
        """(cells, k) columns, with the rows that follow the cells."""
        rows = [columns] if self.kin is None else [columns, self.kin.means(columns)]
        return jnp.vstack([*rows, jnp.zeros_like(columns[:1])])

    def sites(self) -> surface.Sites:
        """Those of the table's rows."""
        parts = [self.cells] if self.kin is None else [self.cells, self.kin.sites(self.cells)]
        return jax.tree.map(lambda *x: jnp.concatenate([*x, 0 * x[0][..., :1]], -1), *parts)


class Rows(NamedTuple):
    """The cells whose conditionals are wanted, in chunks. Empty chunks are skipped."""

    members: Array  # (chunks, m, CHUNK) of their blocks
    weights: Array  # (chunks, CHUNK) how many cells each stands for

    @classmethod
    def of(cls, blocks: Blocks, cells: Array, weights: Array) -> "Rows":
        """For (k,) cells."""
        cells, weights = (jnp.pad(x, (0, -len(x) % CHUNK)) for x in (cells, weights))
        members = blocks.members[:, cells].reshape(len(blocks.members), -1, CHUNK)
        return cls(jnp.moveaxis(members, 1, 0), weights.reshape(-1, CHUNK))


class Conditionals(Pytree):
    """`grid.Surfaces` at a few grid points for each ℓ."""

    points: Points
    blocks: Blocks
    rows: Rows
    factors: Array  # (ℓ, points, chunks, m, CHUNK) the entries of W
    log_dets: Array  # (ℓ, points)

    @classmethod
    def of(cls, blocks: Blocks, rows: Rows, points: Points, tolerance: float) -> "Conditionals":
        """`tolerance` is that of the blocks' solves."""
        sites = blocks.sites()

        def at_lengthscale(given: tuple[Array, Points]) -> tuple[Array, Array]:
            of_chunk = jax.checkpoint(partial(_factors, sites, blocks.kin, *given, tolerance))
            wanted = given[1].used.any()
            found = lax.map(lambda x: unless_idle(wanted & x.weights.any(), of_chunk, x), rows)
            return jnp.swapaxes(found[0], 0, 1), found[1].sum(axis=0)

        lengthscales = surface.LENGTHSCALES.astype(sites.scale.dtype)
        return cls(points, blocks, rows, *lax.map(at_lengthscale, (lengthscales, points)))

    def grams(self, columns: Array) -> Grams:
        """Z'Σ⁻¹Z and log |Σ|."""
        table, live = self.blocks.table(columns), self.rows.weights.any(axis=1)

        @jax.checkpoint
        def of_chunk(members: Array, factors: Array) -> Array:
            whitened = _product(members, factors, table)
            return whitened.T @ whitened

        def at_point(factors: Array) -> Array:
            def add(gram: Array, chunk: tuple[Array, Array, Array]) -> tuple[Array, None]:
                return gram + unless_idle(chunk[0], of_chunk, *chunk[1:]), None

            empty = jnp.zeros(2 * columns.shape[1:], columns.dtype)
            return lax.scan(add, empty, (live, self.rows.members, factors))[0]

        return self.points.map(at_point, self.factors), self.log_dets

    def solve(self, point: tuple[Array, Array], columns: Array) -> tuple[Array, Array]:
        """Σ⁻¹Z, and the diagonal of Σ⁻¹."""

        def whitened(blocks: Blocks, factors: Array, columns: Array) -> Array:
            table = blocks.table(columns)
            return lax.map(lambda x: _product(*x, table), (self.rows.members, factors))

        factors, kin = self.factors[point], self.blocks.kin
        white, transposed = jax.vjp(partial(whitened, self.blocks, factors), columns)
        squared = self.blocks.replace(kin=None if kin is None else kin.squared())
        sums, of_squares = jax.vjp(partial(whitened, squared, factors**2), columns[:, :1])
        return transposed(white)[0], of_squares(jnp.ones_like(sums))[0][:, 0]


def _factors(
    sites: surface.Sites,
    kin: Kin | None,
    lengthscale: Array,
    points: Points,
    tolerance: float,
    rows: Rows,
) -> tuple[Array, Array]:
    """A chunk's entries of W at each point, and its part of log |Σ|."""
    block = jax.tree.map(lambda x: x[..., rows.members], sites)
    between = surface.covariance(block, lengthscale)
    shared = None if kin is None else kin.covariance(rows.members)
    identity = np.eye(len(between), dtype=between.dtype)[:, :, None]

    def at_point(point: Points) -> tuple[Array, Array]:
        cov = identity + point.strength * between
        solved = _first_column_of_inverse(
            cov if kin is None else cov + point.shock * shared, tolerance
        )
        precision = solved[0]  # of the cell, given the others
        return solved * (rows.weights**0.5 * lax.rsqrt(precision))[None], -rows.weights @ jnp.log(
            precision
        )

    return lax.map(lambda point: unless_idle(point.used, at_point, point), points)


def _product(members: Array, factors: Array, table: Array) -> Array:
    """(CHUNK, k) a chunk's rows of WZ."""

    def add(total: Array, member: tuple[Array, Array]) -> tuple[Array, None]:
        return total + member[1][:, None] * table[member[0]], None

    return lax.scan(add, jnp.zeros((CHUNK, table.shape[1]), table.dtype), (members, factors))[0]


def _first_column_of_inverse(cov: Array, tolerance: float) -> Array:
    """(m, CHUNK) for (m, m, CHUNK) blocks, by conjugate gradients.

    The kernel is so rough that a few steps do, and all blocks take them at once.
    """
    diagonal = jnp.diagonal(lax.stop_gradient(cov)).T

    def times(vector: Array) -> Array:
        return sum((row * x[None] for row, x in zip(cov, vector, strict=True)), 0 * vector)

    def solve(times: partial[Array], right: Array) -> Array:
        def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
            solved, residual, direction, size, steps = state
            moved = times(direction)
            length = ratio(size, jnp.sum(direction * moved, axis=0))[None]
            residual -= length * moved
            smaller = jnp.sum(residual**2 / diagonal, axis=0)
            turned = residual / diagonal + ratio(smaller, size)[None] * direction
            return solved + length * direction, residual, turned, smaller, steps + 1

        size = jnp.sum(right**2 / diagonal, axis=0)
        return lax.while_loop(
            lambda state: jnp.any(state[3] > tolerance**2 * size) & (state[4] < 2 * len(cov)),
            step,
            (0 * right, right, right / diagonal, size, jnp.int32(0)),
        )[0]

    first = jnp.zeros_like(diagonal).at[0].set(1)
    return lax.custom_linear_solve(times, first, solve, symmetric=True)
