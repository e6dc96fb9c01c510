"""Columns less their weighted fit on fixed effects and other columns, without any indicators."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from georddjax._support import loops
from georddjax._support.lapack import eigh, solve_positive
from georddjax._support.numerics import ratio, safe_sqrt

_MOST_STEPS = 20_000  # levels that link up only as a chain take a step each


def demeaned(columns: Array, weights: Array, effects: Array | None) -> Array:
    """(n, p) columns less their fit on a constant and (n, k) `effects`, whole numbers below n.

    They are NaN if the iteration for several sets does not converge.
    """
    columns = columns - (weights @ columns / weights.sum())[None]
    if effects is None:
        return columns

    def sums(values: Array) -> list[Array]:
        weighted = weights[:, None] * values
        return [jax.ops.segment_sum(weighted, levels, len(weights)) for levels in effects.T]

    def fitted(coefficients: list[Array]) -> Array:
        first, *others = (x[levels] for x, levels in zip(coefficients, effects.T, strict=True))
        return sum(others, first)

    totals = [jnp.where(x > 0, x, 1) for x in sums(jnp.ones_like(weights)[:, None])]
    if len(totals) == 1:
        return columns - fitted([sums(columns)[0] / totals[0]])
    # Sets share a constant, or more. A ridge of the size of rounding makes the solution unique.
    ridge, sizes = 50 * jnp.finfo(columns.dtype).eps, lax.stop_gradient(totals)

    def gram(coefficients: list[Array]) -> list[Array]:
        parts = zip(sums(fitted(coefficients)), totals, coefficients, strict=True)
        return [product + ridge * total * own for product, total, own in parts]

    def solve(product: Callable[[list[Array]], list[Array]], right: list[Array]) -> list[Array]:
        return _conjugate_gradients(product, right, sizes)

    return columns - fitted(lax.custom_linear_solve(gram, sums(columns), solve, symmetric=True))


def _conjugate_gradients(
    product: Callable[[list[Array]], list[Array]], right: list[Array], diagonal: list[Array]
) -> list[Array]:
    """For each column of `right` on its own. A vector is a list of (levels, p) blocks."""

    def inner(a: list[Array], b: list[Array]) -> Array:
        return jnp.stack([jnp.sum(x * y, axis=0) for x, y in zip(a, b, strict=True)]).sum(axis=0)

    def moved(start: list[Array], length: Array, direction: list[Array]) -> list[Array]:
        return [x + length[None] * y for x, y in zip(start, direction, strict=True)]

    def scaled(residual: list[Array]) -> list[Array]:
        return [x / size for x, size in zip(residual, diagonal, strict=True)]

    def step(state: tuple) -> tuple:
        solution, residual, direction, error, count = state
        image = product(direction)
        length = jnp.where(error > goal, ratio(error, inner(direction, image)), 0)
        residual = moved(residual, -length, image)
        new_error = inner(residual, scaled(residual))
        turned = moved(scaled(residual), jnp.where(error > goal, new_error / error, 0), direction)
        return moved(solution, length, direction), residual, turned, new_error, count + 1

    first = inner(right, scaled(right))
    goal = jnp.finfo(first.dtype).eps ** 1.5 * first
    start = [jnp.zeros_like(x) for x in right], right, scaled(right), first, 0
    solution, _, _, error, _ = loops.while_loop(
        lambda state: jnp.any(state[3] > goal) & (state[4] < _MOST_STEPS), step, start
    )
    return [jnp.where(error[None] > goal[None], jnp.nan, x) for x in solution]


class Controls(NamedTuple):
    """What a regression holds fixed: a constant, any effects, and the span of some columns."""

    weights: Array  # (n,)
    effects: Array | None  # (n, k)
    basis: Array  # (n, p): the demeaned columns, made orthonormal under the weights or else 0
    rank: Array

    def left_of(self, columns: Array) -> Array:
        """(n, m) columns less their fit on all of these."""
        within = demeaned(columns, self.weights, self.effects)
        return within - self.basis @ _coefficients(self.basis, self.weights, within)


def controls(columns: Array, weights: Array, effects: Array | None) -> Controls:
    """From (n, p) columns of any rank."""
    # Each column is scaled by its own size, so that one that the effects explain counts as 0.
    within = ratio(demeaned(columns, weights, effects), safe_sqrt(weights @ columns**2)[None])
    return Controls(weights, effects, *_orthonormal(within, weights))


def _orthonormal(columns: Array, weights: Array) -> tuple[Array, Array]:
    """Columns with the same span, which are orthonormal under the weights or else 0; the rank.

    A Gram matrix loses half of the digits. So a first pass only scales up the faint directions, and
    a second tells them from rounding.
    """
    eps, is_real = jnp.finfo(columns.dtype).eps, jnp.zeros(0, columns.dtype)
    for is_last in (False, True)[: 2 * bool(columns.size)]:
        values, vectors = eigh(lax.stop_gradient(columns.T @ (weights[:, None] * columns)))
        is_real = (values > eps**0.5).astype(columns.dtype)
        factors = lax.rsqrt(jnp.abs(values) + 50 * eps * len(values))
        columns = columns @ (vectors * (factors * is_real if is_last else factors)[None])
    return columns, is_real.sum()


def _coefficients(basis: Array, weights: Array, targets: Array) -> Array:
    """The basis is orthonormal only at these very weights, so derivatives need the solve."""
    gram = basis.T @ (weights[:, None] * basis)
    gram += jnp.diag(lax.stop_gradient(jnp.diagonal(gram) == 0).astype(gram.dtype))
    return (
        solve_positive(gram, basis.T @ (weights[:, None] * targets)) if len(gram) else targets[:0]
    )
