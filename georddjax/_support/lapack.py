"""Factorisations and triangular solves that are safe under `vmap` and differentiable to any order.

With jaxlib 0.10 on a CPU, two batched LAPACK calls in one program can each take a thread of the
pool and wait for the other, for good. So no call here is ever batched: `vmap` becomes a loop, or
more columns on the right-hand side. Derivatives are written in terms of the same safe calls.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from georddjax._support.loops import in_turn, map_batched, varying_like, with_batch_rule
from georddjax._support.numerics import with_jvp


def _cholesky_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    lower = cholesky(*primals)
    whitened = solve_lower(lower, solve_lower(lower, tangents[0]).T)
    half = jnp.tri(len(lower), dtype=lower.dtype) - jnp.eye(len(lower), dtype=lower.dtype) / 2
    return lower, lower @ (half * (whitened + whitened.T) / 2)


@with_jvp(_cholesky_jvp)
@in_turn
def cholesky(matrix: Array) -> Array:
    """The lower factor of a symmetric matrix, or NaN if it is not positive definite."""
    # LAPACK reads by columns: handing it the transpose saves a copy.
    return lax.linalg.cholesky(matrix.T, symmetrize_input=False)


def _substitution(transpose: bool) -> Callable[[Array, Array], Array]:
    def over_batch(batched: list[bool], lower: Array, right: Array) -> Array:
        if batched[0]:
            return map_batched(substitute, batched, lower, right)
        stacked = jnp.moveaxis(right, 0, -1)
        solved = substitute(lower, stacked.reshape(len(lower), -1))
        return jnp.moveaxis(solved.reshape(stacked.shape), -1, 0)

    @with_batch_rule(over_batch)
    def substitute(lower: Array, right: Array) -> Array:
        columns = right if right.ndim == 2 else right[:, None]
        solved = lax.linalg.triangular_solve(
            lower, columns, left_side=True, lower=True, transpose_a=transpose
        )
        return solved.reshape(right.shape)

    return substitute


_forward, _backward = _substitution(transpose=False), _substitution(transpose=True)


@jax.jit
def solve_lower(lower: Array, right: Array) -> Array:
    """L⁻¹b, for a vector or a matrix b."""
    lower, right = varying_like((lower, right))
    return lax.custom_linear_solve(
        lambda x: lower @ x,
        right,
        solve=lambda _, b: _forward(lower, b),
        transpose_solve=lambda _, b: _backward(lower, b),
    )


@jax.jit
def solve_upper(lower: Array, right: Array) -> Array:
    """L⁻ᵀb, for a vector or a matrix b."""
    lower, right = varying_like((lower, right))
    return lax.custom_linear_solve(
        lambda x: lower.T @ x,
        right,
        solve=lambda _, b: _backward(lower, b),
        transpose_solve=lambda _, b: _forward(lower, b),
    )


def solve_implicitly(product: Callable[[Array], Array], lower: Array, right: Array) -> Array:
    """K⁻¹b, given x ↦ Kx and K = LL'. Derivatives go through `product`: no more cubic work."""
    lower, right = varying_like((lower, right))
    return lax.custom_linear_solve(
        product, right, solve=lambda _, b: _backward(lower, _forward(lower, b)), symmetric=True
    )


@jax.jit
def solve_positive(matrix: Array, right: Array) -> Array:
    """K⁻¹b, for a symmetric positive definite K."""
    return solve_implicitly(lambda x: matrix @ x, cholesky(lax.stop_gradient(matrix)), right)


def log_determinant(lower: Array) -> Array:
    """log |LL'|."""
    diagonal = lax.slice(lower.T.ravel(), [0], [lower.size], [len(lower) + 1])  # quick to trace
    return 2 * jnp.sum(jnp.log(diagonal))


def _eigh_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    values, vectors = eigh(*primals)
    moved = (tangents[0] + tangents[0].T) / 2 @ vectors
    gaps = values[None, :] - values[:, None]
    # Tied eigenvalues leave their vectors undetermined, so those do not turn toward each other.
    turns = jnp.where(gaps == 0, 0, 1 / jnp.where(gaps == 0, 1, gaps))
    changes = jnp.sum(vectors * moved, axis=0), vectors @ (turns * (vectors.T @ moved))
    return (values, vectors), changes


@with_jvp(_eigh_jvp)
@in_turn
def eigh(matrix: Array) -> tuple[Array, Array]:
    """Ascending eigenvalues, and eigenvectors in columns, of a symmetric matrix."""
    values, vectors = jnp.linalg.eigh(matrix)
    return values, vectors
