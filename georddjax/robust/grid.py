"""The robust model, summed over a grid of hyperparameters instead of fitted.

    y = m + x'γ + τT + f(s) + g(r) + shock + noise

Each function below integrates one term out of a Gram matrix, at each of that term's grid points,
and hands what is left to the next. The last Gram matrix is that of the side T and the outcomes,
from which `mixture` reads the jump τ. All variances are multiples of the noise's, s².
"""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from georddjax._support.pytree import Pytree
from georddjax.gp.likelihood import integrate_out
from georddjax.robust import profiles, surface
from georddjax.robust.cells import Cells, in_cells
from georddjax.robust.spectral import shifted_grams, with_random_effects
from georddjax.robust.strip import Strip

_LENGTHSCALES = np.array([0.05, 1.5])  # ℓ, over twice the units' root mean square radius
_STRENGTHS = np.geomspace(1e-3, 1e3, 28)  # λ
_SHOCKS = np.geomspace(2e-3, 200, 22)  # κ

# Z'Σ⁻¹Z for the columns Z that are left, and log |Σ|. Each grid adds a leading axis to both.
Grams = tuple[Array, Array]


class Evidence(Pytree):
    """All that the data say about jumps in q standardised outcomes, at G grid points."""

    gram: Array  # (G, 1 + q, 1 + q) of the side and the outcomes, given the other terms
    log_weight: Array  # (G,) the prior weight over the root of the covariance's determinant
    freedom: Array  # the residual degrees of freedom
    scales: Array  # (q,) the outcomes' standard deviations


def weigh(strip: Strip, outcomes: Array) -> Evidence:
    """The evidence on (n, q) outcomes. The first of them sets the pattern of the noise."""
    outcomes, scales = strip.standardised(outcomes)
    cells, lengthscales = in_cells(strip, outcomes), _LENGTHSCALES.astype(outcomes.dtype)
    gram, log_det = lax.map(partial(_over_surfaces, strip, cells), lengthscales)
    log_prior = jnp.log(_prior_weights().astype(outcomes.dtype))
    log_weight = log_prior[None, :, None] - log_det / 2  # by ℓ, λ, κ and profile
    return Evidence(gram.reshape(-1, *gram.shape[-2:]), log_weight.ravel(), cells.freedom, scales)


def _prior_weights() -> np.ndarray:
    """(λ, profile). Flat in the surface's sd while it is weak, and so easily overlooked."""
    return np.sqrt(_STRENGTHS / (1 + _STRENGTHS))[:, None] * profiles.weights(_STRENGTHS)


def _over_surfaces(strip: Strip, cells: Cells, lengthscale: Array) -> Grams:
    """f(s) has the covariance λ exp(−√(distance/ℓ)): each λ, for one ℓ."""
    strengths = _STRENGTHS.astype(lengthscale.dtype)
    between, inside = surface.correlation(strip, lengthscale)
    whitened = jnp.outer(cells.scale, cells.scale) * between
    grams, log_dets = shifted_grams(whitened, cells.columns, strengths)
    return lax.map(partial(_over_shocks, cells), (grams, log_dets, 1 + strengths * inside))


def _over_shocks(cells: Cells, given: tuple[Array, Array, Array]) -> Grams:
    """A cluster's shock has the variance κ: each κ, or only 0 if there are no clusters."""
    gram, log_det, scatter = given  # the last is the variance of the differences within a cell
    if clusters := cells.members.shape[1]:
        shocks = _SHOCKS.astype(gram.dtype)
        grams, more = with_random_effects(gram, clusters, shocks)
    else:
        grams, shocks = gram[None], np.zeros(1, gram.dtype)
        more = jnp.zeros_like(shocks)
    grams += cells.within[None] / (scatter + shocks)[:, None, None]
    return lax.map(partial(_without_linear_terms, cells), (grams, log_det + more))


def _without_linear_terms(cells: Cells, given: Grams) -> Grams:
    """m and γ have flat priors, so they need no grid."""
    rest = integrate_out(*given, cells.linear.shape[1])
    return _over_profiles(rest.gram, rest.log_det)


def _over_profiles(gram: Array, log_det: Array) -> Grams:
    """g(r) is a sum of curves: each candidate for the variances of their coefficients."""
    variances = np.array([candidate.variances() for candidate in profiles.CANDIDATES])
    # A candidate uses under half of the curves, and the others would only cost time.
    used = np.argsort(variances == 0, kind="stable")[:, : np.count_nonzero(variances, 1).max()]
    targets = np.tile(np.arange(variances.shape[1], len(gram)), (len(used), 1))
    sds = np.hstack([np.take_along_axis(variances, used, 1) ** 0.5, np.ones(targets.shape)])

    def given_candidate(candidate: tuple[Array, Array]) -> Grams:
        columns, sd = candidate
        scaled = gram[columns][:, columns] * jnp.outer(sd, sd)
        rest = integrate_out(scaled, log_det, used.shape[1])
        return rest.gram, rest.log_det

    return lax.map(given_candidate, (np.hstack([used, targets]), sds.astype(gram.dtype)))
