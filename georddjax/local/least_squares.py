"""One coefficient of a least-squares fit beside fixed effects, with the field's standard errors."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri

from georddjax._support import loops
from georddjax._support.lapack import eigh, solve_positive
from georddjax._support.numerics import ratio, safe_sqrt, squared_distances, two_sided_p_value
from georddjax._support.precision import in_full_precision
from georddjax.local.running import (
    LocalEffect,
    Running,
    cluster_count,
    negative_variance,
    powers,
    sides,
    small_sample_factor,
    variance_of,
)

_MOST_STEPS = 20_000  # levels that link up only as a chain take a step each
_TILE = 512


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


class Regression(NamedTuple):
    """A fit, reduced to one regressor as by Frisch and Waugh."""

    held: Controls
    regressor: Array  # (n,) what the controls leave of it
    pulls: Array  # (n,) of the outcomes on the coefficient
    coefficient: Array  # NaN if the controls explain the regressor
    residuals: Array  # (n,)


def regression(data: Running, regressor: Array, terms: Array) -> Regression:
    """Of the outcome on an (n,) `regressor`, (n, k) `terms`, and the covariates and effects."""
    weights = data.weights
    held = controls(jnp.column_stack([terms, data.covariates]), weights, data.effects)
    left, y = held.left_of(jnp.column_stack([regressor, data.y])).T
    whole = weights @ (regressor - weights @ regressor / weights.sum()) ** 2
    spread = weights @ left**2
    is_real = (spread > 1e-10 * whole) & (spread > 1e-24 * (weights @ regressor**2))
    pulls = weights * left / jnp.where(is_real, spread, jnp.nan)
    return Regression(held, left, pulls, pulls @ y, y - (pulls @ y) * left)


def least_squares(
    data: Running,
    regressor: Array,
    terms: Array,
    level: Array | float,
    conley: tuple[Array, Array] | None = None,
) -> LocalEffect:
    """The coefficient of the `regression`, such as that of a side or a dose, and a normal interval.

    The errors allow for uneven noise (HC1), or for the data's clusters (CR1) in one or two ways, or
    with `conley`, the coordinates and a cutoff, for Conley's (1999) correlation. All count the
    coefficients as fixest does. `extras` has the `freedom` for Student's t, and the (n,) `pulls`.
    """
    fit = regression(data, regressor, terms)
    mean, scores = fit.coefficient, fit.pulls * fit.residuals
    count = coefficient_count(data, fit)
    variance = variance_of(scores, data) if conley is None else conley_variance(scores, *conley)
    sd = jnp.sqrt(small_sample_factor(data.counted, data, count) * variance)
    half = ndtri((1 + level) / 2) * sd
    freedom = cluster_count(data.counted, data) - 1 if data.ways else data.counted.sum() - count
    extras = {"degrees_of_freedom": freedom, "unit_weights": fit.pulls} | negative_variance(
        scores, data
    )
    return LocalEffect(mean, sd, mean - half, mean + half, two_sided_p_value(mean, sd), extras)


def coefficient_count(data: Running, fit: Regression) -> Array:
    """With the constant. A set of effects that is nested in a way of clustering adds none."""
    n, used, count = len(data.y), data.weights > 0, 2 + fit.held.rank
    for levels in () if data.effects is None else data.effects.T:
        free = jnp.sum(jax.ops.segment_sum(data.counted, levels, n) > 0, dtype=data.y.dtype) - 1
        for clusters in data.ways:
            highest = jax.ops.segment_max(jnp.where(used, clusters, -1), levels, n)
            free = jnp.where(jnp.all(~used | (clusters == highest[levels])), 0, free)
        count += free
    return count


def conley_variance(scores: Array, coords: Array, cutoff: Array) -> Array:
    """Σ scores × scores × (1 − distance/cutoff)₊ over all pairs, a tile at a time."""
    count = -(-len(scores) // _TILE)
    # In order along one axis, most pairs of tiles are too far apart to matter.
    order = jnp.argsort(jnp.where(scores == 0, jnp.inf, lax.stop_gradient(coords[:, 0])))
    padding = count * _TILE - len(scores)
    values = jnp.pad(scores[order], (0, padding)).reshape(count, _TILE)
    points = jnp.pad(coords[order], ((0, padding), (0, 0)), "edge").reshape(count, _TILE, -1)
    first, last, used = points[..., 0].min(axis=1), points[..., 0].max(axis=1), values.any(axis=1)

    @jax.checkpoint
    def product(i: Array, j: Array) -> Array:
        distances = safe_sqrt(squared_distances(points[i], points[j]))
        total = values[i] @ jnp.maximum(1 - distances / cutoff, 0) @ values[j]
        return jnp.where(i < j, 2 * total, total)

    def add(total: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
        i, j = pair
        near = used[i] & used[j] & (first[j] - last[i] < cutoff)
        return total + lax.cond(near, product, lambda *_: jnp.zeros_like(total), i, j), None

    return loops.scan(add, jnp.zeros_like(scores[0]), jnp.triu_indices(count))[0]


def distance_terms(x: Array, degree: int) -> Array:
    """(n, 2 × degree): each side's own powers of the signed distance."""
    return jnp.hstack([side[:, None] * powers(x, degree + 1)[:, 1:] for side in sides(x)])


def coordinate_terms(coords: Array, degree: int) -> Array:
    """All products of the two coordinates up to this degree, which both sides share."""
    a, b = (powers(axis, degree + 1) for axis in coords.T)
    pairs = [(i, j) for i in range(degree + 1) for j in range(degree + 1 - i)][1:]
    return jnp.hstack([coords[:, :0], *((a[:, i] * b[:, j])[:, None] for i, j in pairs)])


# By the variable, from the signed distances, the coordinates and the degree.
TERMS: dict[str, Callable[[Array, Array, int], Array]] = {
    "distance": lambda x, _, degree: distance_terms(x, degree),
    "unsigned": lambda x, _, degree: powers(jnp.abs(x), degree + 1)[:, 1:],
    "coordinates": lambda _, coords, degree: coordinate_terms(coords, degree),
}


@in_full_precision
def polynomial(
    data: Running, terms: Array, level: Array | float, conley: tuple[Array, Array] | None = None
) -> LocalEffect:
    """The coefficient of the side in `least_squares`, beside (n, k) `terms`."""
    return least_squares(data, sides(data.x)[1], terms, level, conley)
