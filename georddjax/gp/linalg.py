"""A covariance matrix, factored once, with derivatives that never go through the factor."""

from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from georddjax._lapack import cholesky, log_determinant, solve_factored, solve_lower, solve_upper
from georddjax._pytree import Pytree


class Factored(Pytree):
    """A positive definite matrix K and its Cholesky factor. Derivatives flow through K alone."""

    matrix: Array
    lower: Array

    def solve(self, right: Array) -> Array:
        """K⁻¹b."""
        return solve_factored(self.matrix, self.lower, right)


def factor(matrix: Array) -> Factored:
    """Factor a symmetric matrix. If it is not positive definite, all that follows is NaN."""
    return Factored(matrix, cholesky(lax.stop_gradient(matrix)))


@jax.custom_jvp
def gram_and_log_det(factored: Factored, columns: Array) -> tuple[Array, Array]:
    """Z'K⁻¹Z and log |K|: all that a Gaussian likelihood needs of K."""
    whitened = solve_lower(factored.lower, columns)
    return whitened.T @ whitened, log_determinant(factored.lower)


@gram_and_log_det.defjvp
def _gram_and_log_det_jvp(primals: tuple[Factored, Array], tangents: Any) -> tuple[Any, Any]:
    factored, columns = primals
    d_matrix, d_columns = tangents[0].matrix, tangents[1]
    solved = factored.solve(columns)
    half = solved.T @ (d_columns - d_matrix @ solved / 2)
    d_log_det = jnp.sum(_folded_inverse(factored) * d_matrix)
    return gram_and_log_det(factored, columns), (half + half.T, d_log_det)


@jax.custom_jvp
def _folded_inverse(factored: Factored) -> Array:
    """A matrix X with (X + X')/2 = K⁻¹, which is all that a trace against a symmetric dK needs.

    Columns a:b of K⁻¹, from row a down, depend only on the factor's trailing part L[a:, a:].
    Solving panel by panel therefore takes under half the work of solving for the identity.
    """
    lower = factored.lower
    n = len(lower)
    panels = min(4, 1 + n // 500)
    rows = []
    for start, stop in pairwise(n * k // panels for k in range(panels + 1)):
        trailing = lower[start:, start:]
        unit = jnp.eye(n - start, stop - start, dtype=lower.dtype)
        panel = solve_upper(trailing, solve_lower(trailing, unit)).T
        mirrored = jnp.arange(start, n)[None, :] >= stop
        rows.append(jnp.pad(jnp.where(mirrored, 2 * panel, panel), ((0, 0), (start, 0))))
    return jnp.concatenate(rows)


@_folded_inverse.defjvp
def _folded_inverse_jvp(primals: tuple[Factored], tangents: tuple[Factored]) -> tuple[Array, Array]:
    folded = _folded_inverse(*primals)
    inverse = (folded + folded.T) / 2
    return folded, -inverse @ tangents[0].matrix @ inverse
