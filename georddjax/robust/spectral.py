"""A Gaussian likelihood at many values of one variance, from one eigendecomposition."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from georddjax._support.lapack import eigh
from georddjax._support.numerics import with_jvp


def _diagonalised(matrix: Array, columns: Array, shifts: np.ndarray) -> tuple[Array, Array, Array]:
    values, vectors = eigh(matrix)
    return vectors, vectors.T @ columns, 1 / (1 + jnp.outer(shifts, jnp.maximum(values, 0)))


def _shifted_grams_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    """Written without the eigenvectors' derivatives, which do not exist for units on a lattice."""
    shifts, (d_matrix, d_columns, _) = primals[2], tangents
    vectors, rotated, damping = _diagonalised(*primals)
    turned, moved = vectors.T @ d_matrix @ vectors, vectors.T @ d_columns

    def change(item: tuple[Array, Array]) -> Array:
        solved = item[1][:, None] * rotated
        half = solved.T @ (moved - item[0] * turned @ solved / 2)
        return half + half.T

    d_log_dets = shifts * (damping @ jnp.diagonal(turned))
    return shifted_grams(*primals), (lax.map(change, (shifts, damping)), d_log_dets)


@with_jvp(_shifted_grams_jvp)
def shifted_grams(matrix: Array, columns: Array, shifts: np.ndarray) -> tuple[Array, Array]:
    """Z'(I + λK)⁻¹Z and log |I + λK| for each fixed λ, from one eigendecomposition."""
    _, rotated, damping = _diagonalised(matrix, columns, shifts)
    grams = jax.vmap(lambda one: rotated.T @ (one[:, None] * rotated))(damping)
    return grams, -jnp.log(damping).sum(axis=1)


def with_random_effects(gram: Array, count: int, variances: np.ndarray) -> tuple[Array, Array]:
    """`integrate_out` of the first `count` columns, for each fixed variance of their effects."""
    explained, log_dets = shifted_grams(gram[:count, :count], gram[:count, count:], variances)
    return gram[None, count:, count:] - variances[:, None, None] * explained, log_dets
