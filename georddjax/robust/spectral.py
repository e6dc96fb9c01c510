"""A Gaussian likelihood at many values of one variance, from one eigendecomposition."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from georddjax._support.lapack import eigh
from georddjax._support.numerics import with_jvp
from georddjax._support.pytree import Pytree


class Spectrum(Pytree):
    """A covariance matrix K, decomposed once for any number of columns."""

    matrix: Array
    values: Array  # first derivatives go through `matrix` alone, and only higher ones through these
    vectors: Array

    @classmethod
    def of(cls, matrix: Array) -> "Spectrum":
        """Decompose it."""
        values, vectors = eigh(matrix)
        return cls(matrix, jnp.maximum(values, 0), vectors)

    def shifted_grams(self, columns: Array, shifts: Array | np.ndarray) -> tuple[Array, Array]:
        """Z'(I + λK)⁻¹Z and log |I + λK| for each fixed λ."""
        return _shifted_grams(self, columns, shifts)


def _shifted_grams_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    """Written without the eigenvectors' derivatives, which do not exist for units on a lattice."""
    (spectrum, columns, shifts), (d_spectrum, d_columns, _) = primals, tangents
    vectors, damping = spectrum.vectors, 1 / (1 + jnp.outer(shifts, spectrum.values))
    turned, moved = vectors.T @ d_spectrum.matrix @ vectors, vectors.T @ d_columns
    rotated = vectors.T @ columns

    def change(item: tuple[Array, Array]) -> Array:
        solved = item[1][:, None] * rotated
        half = solved.T @ (moved - item[0] * turned @ solved / 2)
        return half + half.T

    d_log_dets = shifts * (damping @ jnp.diagonal(turned))
    return _shifted_grams(*primals), (lax.map(change, (shifts, damping)), d_log_dets)


@with_jvp(_shifted_grams_jvp)
def _shifted_grams(
    spectrum: Spectrum, columns: Array, shifts: Array | np.ndarray
) -> tuple[Array, Array]:
    rotated, damping = spectrum.vectors.T @ columns, 1 / (1 + jnp.outer(shifts, spectrum.values))
    grams = jax.vmap(lambda one: rotated.T @ (one[:, None] * rotated))(damping)
    return grams, -jnp.log(damping).sum(axis=1)


def with_random_effects(gram: Array, count: int, variances: np.ndarray) -> tuple[Array, Array]:
    """`integrate_out` of the first `count` columns, for each fixed variance of their effects."""
    # Not by slices: their gradient pads a product, which can crash jaxlib 0.12.1 under `vmap`.
    (own, mixed), (_, rest) = (jnp.split(rows, [count], 1) for rows in jnp.split(gram, [count]))
    explained, log_dets = Spectrum.of(own).shifted_grams(mixed, variances)
    return rest[None] - variances[:, None, None] * explained, log_dets
