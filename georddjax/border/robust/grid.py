"""The robust model, summed over a grid of hyperparameters instead of fitted.

    y = m + x'γ + τ treated + f(s) + g(r) + shock + noise

f is one rough surface over both sides, with covariance s²λ exp(−√(distance/ℓ)), and g is one of
the `profiles`. A cluster's shock has the variance s²κ. m, γ and τ have flat priors and the noise's
scale s has the prior 1/s, so all four integrate out. What is left of each grid point is a small
Gram matrix.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from georddjax._support.lapack import cholesky, solve_positive
from georddjax._support.numerics import ratio, safe_sqrt, squared_distances
from georddjax._support.pytree import Pytree
from georddjax.border.robust import profiles
from georddjax.border.robust.noise import cell_precisions
from georddjax.border.robust.spectral import shifted_grams, with_random_effects
from georddjax.border.robust.strip import Strip
from georddjax.gp.likelihood import integrate_out

_LENGTHSCALES = np.array([0.05, 1.5])  # over twice the units' root mean square radius
_STRENGTHS = np.geomspace(1e-3, 1e3, 28)  # λ
_SHOCKS = np.geomspace(2e-3, 200, 22)  # κ


class Evidence(Pytree):
    """All that the data say about jumps in q standardised outcomes, at G grid points."""

    gram: Array  # (G, 1 + q, 1 + q) of the side and the outcomes, given the other terms
    log_weight: Array  # (G,) the prior weight over the root of the covariance's determinant
    freedom: Array  # the residual degrees of freedom
    scales: Array  # (q,) the outcomes' standard deviations


def weigh(strip: Strip, outcomes: Array, wary: Any = False) -> Evidence:
    """The evidence on (n, q) outcomes. The first of them sets the pattern of the noise.

    A yes or no, or a small count, says so little that a climb can hide in the noise and still bias
    the jump. If `wary`, the profile is therefore never taken to be flat or gentle.
    """
    dtype = outcomes.dtype
    outcomes, scales = strip.standardised(outcomes)
    covariates, _ = strip.standardised(strip.units.covariates)
    # A prior this wide is flat, and still lets indicators sum to the constant.
    wide = 1e3 if dtype == jnp.float64 else 3.0
    linear = wide * jnp.column_stack([strip.counted, covariates])
    side = strip.treated - strip.counted * strip.treated.sum() / strip.counted.sum()
    targets = jnp.column_stack([side, outcomes])
    with_side = jnp.column_stack([linear, 1e3 * wide * side])
    residuals = outcomes[:, 0] - with_side @ _regression(with_side, outcomes[:, :1])[0][:, 0]
    precision = cell_precisions(strip, residuals)

    root = safe_sqrt(precision)
    curves = profiles.curves(strip.running)
    on_cells = [root[:, None] * strip.means(part) for part in (linear, curves, targets)]
    members = _at_most_square(root[:, None] * strip.means(strip.units.clusters))
    columns, clusters = jnp.hstack([members, *on_cells]), members.shape[1]
    within, within_rank = _within_cells(strip, linear, curves.shape[1], targets)
    p = linear.shape[1]
    rank = _rank(within[:p, :p] + on_cells[0].T @ on_cells[0])
    freedom = jnp.sum(precision > 0, dtype=dtype) + within_rank - rank - 1

    variances, prior = (x.astype(dtype) for x in profiles.candidates())
    strengths, shocks = _STRENGTHS.astype(dtype), _SHOCKS.astype(dtype)

    def given_profile(gram: Array, log_det: Array, variance: Array) -> tuple[Array, Array]:
        scale = jnp.concatenate([jnp.sqrt(variance), jnp.ones_like(targets[0])])
        rest = integrate_out(gram * jnp.outer(scale, scale), log_det, len(variance))
        return rest.gram, rest.log_det

    def given_shock(gram: Array, log_det: Array) -> tuple[Array, Array]:
        rest = integrate_out(gram, log_det, p)
        return lax.map(lambda one: given_profile(rest.gram, rest.log_det, one), variances)

    def given_strength(gram: Array, log_det: Array, inner: Array) -> tuple[Array, Array]:
        if not clusters:
            return given_shock(gram + within / (1 + inner), log_det)
        grams, more = with_random_effects(gram, clusters, shocks)
        grams += within[None] / (1 + inner + shocks)[:, None, None]
        return lax.map(lambda pair: given_shock(*pair), (grams, log_det + more))

    def given_lengthscale(lengthscale: Array) -> tuple[Array, Array]:
        surface, roughness = _surface(strip, lengthscale)
        grams, log_dets = shifted_grams(jnp.outer(root, root) * surface, columns, strengths)
        return lax.map(lambda one: given_strength(*one), (grams, log_dets, strengths * roughness))

    gram, log_det = lax.map(given_lengthscale, _LENGTHSCALES.astype(dtype))
    # Flat in the surface's sd while that is below the noise: a weak surface is easily overlooked.
    log_prior = jnp.log(jnp.sqrt(strengths / (1 + strengths))[:, None] * prior[None])
    log_prior = jnp.where(jnp.logical_and(wary, ~profiles.winding())[None], -jnp.inf, log_prior)
    by_shock = log_det.reshape(len(_LENGTHSCALES), len(strengths), -1, len(prior))
    log_weight = (log_prior[None, :, None] - by_shock / 2).ravel()
    return Evidence(gram.reshape(-1, *gram.shape[-2:]), log_weight, jnp.round(freedom), scales)


def _at_most_square(features: Array) -> Array:
    """Features with the same covariance, and no more columns than rows."""
    if features.shape[1] <= len(features):
        return features
    cov = features @ features.T
    jitter = 1e3 * jnp.finfo(cov.dtype).eps * jnp.trace(cov)
    return cholesky(cov + jitter * jnp.eye(len(cov), dtype=cov.dtype))


def _ridged(gram: Array) -> Array:
    """Plus the precision of a standard normal prior, and enough more to outweigh rounding."""
    return gram + jnp.diag(1 + 100 * jnp.finfo(gram.dtype).eps * jnp.diagonal(gram))


def _regression(features: Array, columns: Array) -> tuple[Array, Array]:
    """Coefficients under a standard normal prior, and the features' Gram matrix."""
    gram = features.T @ features
    return solve_positive(_ridged(gram), features.T @ columns), gram


def _rank(gram: Array) -> Array:
    """The number of directions in which a Gram matrix is far above rounding and the prior."""
    gram = lax.stop_gradient(gram)
    return jnp.trace(solve_positive(_ridged(gram), gram))


def _within_cells(strip: Strip, linear: Array, gap: int, targets: Array) -> tuple[Array, Array]:
    """What differences within cells say of the covariates' effects: a Gram matrix, and its rank.

    Their unexplained scatter is left out, so that the noise is judged at the scale of the cells.
    """
    both, p = jnp.hstack([linear, targets]), linear.shape[1]
    deviations = safe_sqrt(strip.units.weights)[:, None] * (both - strip.means(both)[strip.cell])
    coefficients, gram = _regression(deviations[:, :p], deviations[:, p:])
    loadings = jnp.hstack([jnp.eye(p, p + gap, dtype=gram.dtype), coefficients])
    return loadings.T @ gram @ loadings, _rank(gram)


def _surface(strip: Strip, lengthscale: Array) -> tuple[Array, Array]:
    """The surface's correlation between cells' means, and its mean variance within a cell.

    The kernel is taken at the root mean square distance between two cells' units. That is exact
    for single places, and positive definite, since the kernel is a mixture of Gaussians.
    """

    def kernel(squares: Array) -> Array:
        return jnp.exp(-safe_sqrt(safe_sqrt(squares) / lengthscale))

    coords, weights = strip.units.coords, strip.units.weights
    centres, total = strip.means(coords), strip.sums(weights)
    spread = strip.means((coords - centres[strip.cell]) ** 2).sum(axis=1)
    # The kernel is so steep at 0 that the rounding of a centre would show.
    spread = jnp.where(spread > (10 * jnp.finfo(spread.dtype).eps) ** 2, spread, 0)
    between = kernel(squared_distances(centres, centres) + spread[:, None] + spread[None])
    distinct = 1 - ratio(strip.sums(weights**2), total**2)  # the chance that two draws differ
    inner = distinct * (1 - kernel(ratio(2 * spread, distinct)))
    surface = jnp.where(jnp.eye(len(total), dtype=bool), 1 - inner[:, None], between)
    return surface, ratio(total @ inner, total @ distinct)
