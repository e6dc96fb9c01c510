"""One coefficient of a least-squares fit beside fixed effects, with the field's standard errors."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from georddjax._support import loops
from georddjax._support.lapack import eigh, solve_positive
from georddjax._support.loops import in_full_precision
from georddjax._support.numerics import ratio, safe_sqrt, simulated_p_value, two_sided_p_value
from georddjax.local.running import (
    LocalEffect,
    Running,
    combined_variance,
    fewest_clusters,
    linear_form,
    powers,
    sides,
    small_sample_factor,
    variance_of,
)

_MOST_STEPS = 20_000  # levels that link up only as a chain take a step each
_FEW_FOR_SIGNS = 12  # clusters, up to which signs alone give too few distinct draws
_WEBB = np.sqrt([0.5, 1, 1.5])
_MOST_SUMS, _BATCH = 5_000_000, 64
_TIE = 1e-9  # a draw with equal weights gives the data's own |t|, and must count
_REACH = 2 ** (np.arange(-40, 81) / 4)  # in standard errors, where an interval's end is sought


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
    unit_weights: Array  # (n,) each outcome's weight in the coefficient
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
    unit_weights = weights * left / jnp.where(is_real, spread, jnp.nan)
    return Regression(held, left, unit_weights, unit_weights @ y, y - (unit_weights @ y) * left)


def least_squares(
    data: Running, regressor: Array, terms: Array, level: Array | float
) -> LocalEffect:
    """The coefficient of the `regression`, such as that of a side or a dose, and a normal interval.

    The errors allow for uneven noise (HC1), or for the data's clusters (CR1) in one or two ways, or
    for Conley's correlation. All count the coefficients as fixest does. `extras` has the
    `degrees_of_freedom` for Student's t.
    """
    fit = regression(data, regressor, terms)
    mean, count = fit.coefficient, coefficient_count(data, fit)
    scores = (
        small_sample_factor(data.counted, data, count) ** 0.5 * fit.unit_weights * fit.residuals
    )
    sd = jnp.sqrt(variance_of(scores, data))
    half = ndtri((1 + level) / 2) * sd
    degrees_of_freedom = (
        fewest_clusters(data.counted, data) - 1 if data.ways else data.counted.sum() - count
    )
    extras = {"degrees_of_freedom": degrees_of_freedom, "regression_weights": fit.unit_weights}
    extras |= linear_form(fit.unit_weights, scores, data)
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
def polynomial(data: Running, terms: Array, level: Array | float) -> LocalEffect:
    """The coefficient of the side in `least_squares`, beside (n, k) `terms`."""
    return least_squares(data, sides(data.x)[1], terms, level)


# The wild cluster bootstrap with the null imposed (Cameron, Gelbach and Miller 2008).
#
# If the null lies δ below the estimate, its residuals are e + δx, with the fit's residuals e and
# what the controls leave of the regressor, x. A draw's t is then (a + δb) / √(a quadratic in δ). So
# each draw is made once, and serves every null.


class Bootstrapped(NamedTuple):
    """The p-value of no effect, and the least and greatest effects that are not rejected."""

    p_value: Array
    lower: Array
    upper: Array


def wild_weights(key: Array, count: Array | int, size: int, dtype: np.dtype) -> Array:
    """(size,) for one draw: Rademacher's signs, or for a small `count` Webb's six values."""
    webb, signs = (
        jax.random.choice(key, jnp.asarray([*-x, *x], dtype), (size,)) for x in (_WEBB, np.ones(1))
    )
    return jnp.where(count <= _FEW_FOR_SIGNS, webb, signs)


def wild_bootstrap(
    key: Array,
    data: Running,
    regressor: Array,
    terms: Array,
    level: Array | float,
    draws: int,
    sizes: tuple[int, ...],
) -> Bootstrapped:
    """For the coefficient of the `regression`. `sizes` exceed the ids of each of the `groupings`.

    With two ways of clustering, the weights are drawn for the way that has fewer clusters, and each
    draw's t has the two-way variance. An end of the interval can be infinite.
    """
    fit = regression(data, regressor, terms)
    # The small-sample factor is the same in every t, so it is left out of all.
    sd = jnp.sqrt(variance_of(fit.unit_weights * fit.residuals, data))
    shifts, squares = _draws(jax.random.split(key, draws), data, fit, sizes)

    def p_value(gap: Array) -> Array:
        mix = jnp.stack([jnp.ones_like(gap), gap])
        variances = combined_variance((squares @ mix @ mix).T)
        return simulated_p_value((1 - _TIE) * (gap / sd) ** 2, (shifts @ mix) ** 2 / variances)

    def end(direction: Array) -> Array:
        def is_kept(reach: Array) -> Array:
            return p_value(direction * reach * sd) > 1 - level + _TIE

        def halve(_: Array, ends: Array) -> Array:
            return ends.at[jnp.where(is_kept(ends.mean()), 0, 1)].set(ends.mean())

        reaches = jnp.asarray(_REACH, sd.dtype)
        inner = jnp.max(jnp.where(lax.map(is_kept, reaches), reaches, 0))
        outer = jnp.min(jnp.where(reaches > inner, reaches, jnp.inf))
        reach = loops.fori_loop(40, halve, jnp.stack([inner, outer])).mean()
        return fit.coefficient - direction * reach * sd

    lower, upper = lax.map(end, jnp.array([1, -1], sd.dtype))
    return Bootstrapped(p_value(fit.coefficient), lower, upper)


def _draws(
    keys: Array, data: Running, fit: Regression, sizes: tuple[int, ...]
) -> tuple[Array, Array]:
    """For e and x: each draw's (2,) coefficients, and (groupings, 2, 2) products of score sums."""
    size, dtype, ways = min(sizes[:2]), data.y.dtype, jnp.stack(data.ways)
    drawn, parts = ways[ways.max(axis=1).argmin()], jnp.column_stack([fit.residuals, fit.regressor])

    def refit(weights: Array) -> tuple[Array, list[Array]]:
        outcomes = weights[drawn][:, None] * parts
        shifts = fit.unit_weights @ outcomes
        residuals = fit.held.left_of(outcomes) - jnp.outer(fit.regressor, shifts)
        scores = fit.unit_weights[:, None] * residuals
        sized = zip(data.groupings, sizes, strict=True)
        return shifts, [jax.ops.segment_sum(scores, ids, count) for ids, count in sized]

    # A refit is linear in the weights. If clusters are fewer than draws, one for each is enough.
    is_tabled = size <= len(keys) and size * sum(sizes) <= _MOST_SUMS
    table = lax.map(refit, jnp.eye(size, dtype=dtype)) if is_tabled else None

    def draw(key: Array) -> tuple[Array, Array]:
        weights = wild_weights(key, drawn.max() + 1, size, dtype)
        if is_tabled:
            shifts, sums = jax.tree.map(lambda x: jnp.tensordot(weights, x, 1), table)
        else:
            shifts, sums = refit(weights)
        return shifts, jnp.stack([x.T @ x for x in sums])

    return lax.map(draw, keys, batch_size=_BATCH if is_tabled else None)
