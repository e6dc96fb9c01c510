"""Local polynomials beside fixed effects of any size.

Many effects fit much of the noise, and change each outcome's pull on the jump. So the pulls here
are those of the whole regression, and the residuals allow for the coefficients that it takes.
"""

import jax
import jax.numpy as jnp
from jax import Array

from georddjax._support.lapack import solve_positive
from georddjax.local.absorbing import controls
from georddjax.local.least_squares import Regression, coefficient_count, distance_terms, regression
from georddjax.local.running import Running, adjustment, cluster_sums, sides, small_sample_factor


def without_effects(data: Running) -> Running:
    """For choosing a bandwidth: less the effects and covariates, as fitted beside quartics."""
    weights = data.weights
    scale = jax.lax.stop_gradient(jnp.sqrt(weights @ data.x**2 / weights.sum()))
    terms = _side_and_terms(data.x / scale, 4)
    held = controls(data.covariates, weights, data.effects)
    left = held.left_of(jnp.column_stack([data.y, terms]))
    mix = adjustment(left, weights)
    y = data.counted * (left @ mix - terms @ mix[1:])
    return data.replace(y=y, covariates=data.covariates[:, :0], effects=None)


def jump_pulls(data: Running, bandwidth: Array) -> Array:
    """(n,) of the outcomes on the jump between two lines, with a triangular kernel."""
    return _jump(data.replace(weights=data.kernel(bandwidth).sum(axis=0)), 1).pulls


def corrected_pulls(data: Running, pulls: Array, bandwidth: Array) -> Array:
    """`pulls` less those on their bias, as parabolas within this bandwidth estimate it."""
    weights, squares = data.kernel(bandwidth).sum(axis=0), (sides(data.x) * data.x[None] ** 2).T
    lines = jnp.column_stack([_side_and_terms(data.x, 1), data.covariates])
    left = controls(lines, weights, data.effects).left_of(squares)
    weighted = weights[:, None] * left
    return pulls - weighted @ solve_positive(left.T @ weighted, pulls @ squares)


def noise_within(data: Running, bandwidth: Array, order: int) -> Array:
    """(n,) residuals, scaled up for the coefficients that a fit within the bandwidth takes.

    It has no kernel, under which the unit nearest to the border would all but set its own effect.
    """
    near = data.counted * (jnp.abs(data.x) < bandwidth)
    for levels in () if data.effects is None else data.effects.T:
        near *= cluster_sums(near, levels)[levels] > 1  # a singleton tells nothing
    data = data.replace(weights=data.weights * near)
    fit = _jump(data, order)
    factor = small_sample_factor(near, data, coefficient_count(data, fit))
    return jnp.sqrt(factor) * near * fit.residuals


def worst_bias(x: Array, pulls: Array) -> Array:
    """For second derivatives up to 1: over each side, the integral of |Σ pulls × (|x| − s)₊|.

    Unlike a plain line's, that sum can change sign. The trapezoids then err on the large side.
    """
    order = jnp.argsort(-jnp.abs(jax.lax.stop_gradient(x)))
    gaps = -jnp.diff(jnp.abs(x)[order], append=0)
    beyond = jnp.cumsum((sides(x) * pulls[None])[:, order], axis=1)
    heights = jnp.abs(jnp.cumsum(beyond * gaps[None], axis=1)).sum(axis=0)
    return heights @ (gaps + jnp.append(gaps[1:], 0)) / 2


def _jump(data: Running, order: int) -> Regression:
    return regression(data, sides(data.x)[1], distance_terms(data.x, order))


def _side_and_terms(x: Array, order: int) -> Array:
    return jnp.column_stack([sides(x)[1], distance_terms(x, order)])
