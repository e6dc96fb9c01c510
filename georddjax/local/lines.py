"""Polynomials on each side of a cutoff. Arrays over sides are ordered (left, right)."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from georddjax._support.lapack import solve_positive


def sides(x: Array) -> Array:
    """(2, n) indicators. A unit at the cutoff is on the right."""
    return jnp.stack([x < 0, x >= 0]).astype(x.dtype)


def powers(x: Array, count: int) -> Array:
    """(n, count): 1, x, x², ..."""
    return jnp.stack([x**k for k in range(count)], axis=1)


def triangular_weights(x: Array, bandwidth: Array) -> Array:
    """(2, n)."""
    return sides(x) * jnp.maximum(0, 1 - jnp.abs(x)[None] / bandwidth[:, None])


def moment_matrix(moments: Array) -> Array:
    """X'WX for polynomial columns X, from the weighted sums of the powers of x."""
    size = (moments.shape[-1] + 1) // 2
    return moments[..., np.add.outer(np.arange(size), np.arange(size))]


def inverse_2x2(matrices: Array) -> Array:
    """In closed form, which under `vmap` is far faster than a loop of LAPACK calls."""
    a, b, d = matrices[..., 0, 0], matrices[..., 0, 1], matrices[..., 1, 1]
    adjugate = jnp.stack([jnp.stack([d, -b], -1), jnp.stack([-b, a], -1)], -2)
    return adjugate / (a * d - b * b)[..., None, None]


def smoothers(x: Array, kernel: Array, order: int) -> Array:
    """(2, order + 1, n): from outcomes to each side's coefficients, given (2, n) weights."""

    def one_side(weights: Array) -> Array:
        # In units of the weighted spread, the Gram matrix stays well conditioned.
        scale = jax.lax.stop_gradient(jnp.sqrt(weights @ x**2 / weights.sum()))
        columns = powers(jnp.where(weights > 0, x / scale, 0), order + 1)
        weighted = (weights[:, None] * columns).T
        return solve_positive(weighted @ columns, weighted) / powers(scale[None], order + 1).T

    return jax.lax.map(one_side, kernel)
