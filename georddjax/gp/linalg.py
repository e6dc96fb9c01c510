"""A block's covariance, factored once, with derivatives that never go through the factor.

The factor is the only n × n array that is kept. Derivatives evaluate the kernel again, a tile at a
time, which is faster than fetching fresh memory for whole matrices.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from georddjax._lapack import cholesky, log_determinant, solve_implicitly, solve_lower, solve_upper
from georddjax._numerics import with_jvp
from georddjax._pytree import Pytree
from georddjax.gp.blocks import Block


class Factored(Pytree):
    """A block and the Cholesky factor of its covariance K. Derivatives flow through the block."""

    block: Block
    lower: Array

    def solve(self, columns: Array) -> Array:
        """K⁻¹Z."""
        return solve_implicitly(self.block.covariance_product, self.lower, columns)

    def gram_and_log_det(self, columns: Array) -> tuple[Array, Array]:
        """Z'K⁻¹Z and log |K|: all that a Gaussian likelihood needs of K."""
        return _gram_and_log_det(self, columns)

    def inverse_diagonal(self) -> Array:
        """The diagonal of K⁻¹."""
        n = len(self.lower)
        rows, columns = np.triu_indices(_tiling(n)[0])
        tiles = _inverse_tiles(self)[np.flatnonzero(rows == columns)]
        return jnp.diagonal(tiles, axis1=1, axis2=2).ravel()[:n]


def factor(block: Block) -> Factored:
    """Factor a block's covariance. If it is not positive definite, all that follows is NaN."""
    return Factored(block, cholesky(lax.stop_gradient(block).covariance()))


def _gram_and_log_det_jvp(primals: tuple[Factored, Array], tangents: Any) -> tuple[Any, Any]:
    """With A = K⁻¹Z: d(Z'K⁻¹Z) = A'dZ + dZ'A − A'dK A, and d log |K| = tr(K⁻¹dK)."""
    factored, columns = primals
    solved, tiles = factored.solve(columns), _inverse_tiles(factored)
    _, (d_quadratic, d_log_det) = jax.jvp(
        lambda block: _contract(block, solved, tiles), (factored.block,), (tangents[0].block,)
    )
    half = solved.T @ tangents[1] - d_quadratic / 2
    return _gram_and_log_det(factored, columns), (half + half.T, d_log_det)


@with_jvp(_gram_and_log_det_jvp)
def _gram_and_log_det(factored: Factored, columns: Array) -> tuple[Array, Array]:
    whitened = solve_lower(factored.lower, columns)
    return whitened.T @ whitened, log_determinant(factored.lower)


def _tiling(n: int) -> tuple[int, int]:
    """The number of tiles along a side of the matrix, and their size."""
    count = min(4, 1 + n // 400)
    return count, -(-n // count)


def _contract(block: Block, solved: Array, tiles: Array) -> tuple[Array, Array]:
    """A'KA, up to an antisymmetric part, and tr(XK), from the upper tiles of a symmetric X."""
    n = len(solved)
    count, size = _tiling(n)

    def one_tile(item: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        tile, i, j = item
        rows, columns = i * size + jnp.arange(size), j * size + jnp.arange(size)
        left, right = block.take(rows), block.take(columns)
        on_diagonal = rows[:, None] == columns[None, :]
        matrix = left.between(right) + jnp.where(on_diagonal, left.noise[:, None], 0)
        a, b = (jnp.where(at[:, None] < n, solved[at], 0) for at in (rows, columns))
        copies = jnp.where(i == j, 1, 2)
        return copies * a.T @ (matrix @ b), copies * jnp.sum(tile * matrix)

    recomputed = jax.checkpoint(one_tile, prevent_cse=False)
    quadratic, trace = lax.map(recomputed, (tiles, *np.triu_indices(count)))
    return quadratic.sum(axis=0), trace.sum()


def _cut(panel: Array, size: int) -> Array:
    """Cut (at most size, m) rows into square tiles, padded with zeros."""
    count = -(-panel.shape[1] // size)
    padded = jnp.pad(panel, ((0, size - len(panel)), (0, count * size - panel.shape[1])))
    return padded.reshape(size, count, size).swapaxes(0, 1)


def _inverse_tiles_jvp(primals: tuple[Factored], tangents: tuple[Factored]) -> tuple[Array, Array]:
    (factored,) = primals
    n = len(factored.lower)
    _, size = _tiling(n)
    inverse = factored.solve(jnp.eye(n, dtype=factored.lower.dtype))
    _, d_matrix = jax.jvp(Block.covariance, (factored.block,), (tangents[0].block,))
    change = -inverse @ d_matrix @ inverse
    panels = [_cut(change[start : start + size, start:], size) for start in range(0, n, size)]
    return _inverse_tiles(factored), jnp.concatenate(panels)


@with_jvp(_inverse_tiles_jvp)
def _inverse_tiles(factored: Factored) -> Array:
    """The tiles of K⁻¹ on and above the diagonal, row by row.

    Rows a:b of K⁻¹, from column a on, depend only on the factor's trailing part L[a:, a:]. Solving
    for them panel by panel takes under half the work of solving for the identity.
    """
    lower = factored.lower
    n = len(lower)
    _, size = _tiling(n)
    panels, after = [], 0 * lower[0, 0]
    for start in range(0, n, size):
        # Adding a zero from the last panel runs the solves in turn. BLAS threads fight otherwise.
        trailing = lower[start:, start:] + after if start else lower
        unit = jnp.eye(n - start, min(size, n - start), dtype=lower.dtype) + after
        panel = solve_upper(trailing, solve_lower(trailing, unit)).T
        panels.append(_cut(panel, size))
        after = 0 * panel[0, 0]
    return jnp.concatenate(panels)
