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
from georddjax.robust.cells import Cells, in_cells, noise_scale
from georddjax.robust.spectral import Spectrum, with_random_effects
from georddjax.robust.strip import Strip

LENGTHSCALES = np.array([0.05, 1.5])  # ℓ, over twice the units' root mean square radius
STRENGTHS = np.geomspace(1e-3, 1e3, 28)  # λ
SHOCKS = np.geomspace(2e-3, 200, 22)  # κ

# Z'Σ⁻¹Z for the columns Z that are left, and log |Σ|. Each grid adds a leading axis to both.
Grams = tuple[Array, Array]


class Evidence(Pytree):
    """All that the data say about jumps in q standardised outcomes, at G grid points."""

    gram: Array  # (G, 1 + q, 1 + q) of the side and the outcomes, given the other terms
    log_weight: Array  # (G,) the prior weight over the root of the covariance's determinant
    freedom: Array  # the residual degrees of freedom
    scales: Array  # (q,) the outcomes' standard deviations


def weigh(strip: Strip, outcomes: Array, varying: Array | None = None) -> Evidence:
    """The evidence on (n, q) outcomes. The first of them sets the pattern of the noise.

    `varying` are the cells' means of further terms, which then come first in the Gram matrices.
    """
    outcomes, scales = strip.standardised(outcomes)
    cells = in_cells(strip, outcomes, noise_scale(strip, outcomes[:, 0]), varying)
    return weigh_cells(strip, cells, scales)


def weigh_cells(strip: Strip, cells: Cells, scales: Array) -> Evidence:
    """The same, for outcomes that are already in cells."""
    lengthscales = LENGTHSCALES.astype(scales.dtype)
    grams = lax.map(partial(_over_surfaces, strip, cells), lengthscales)
    return as_evidence(grams, STRENGTHS, strip, cells, scales)


def as_evidence(
    grams: Grams, strengths: np.ndarray, strip: Strip, cells: Cells, scales: Array
) -> Evidence:
    """Grams by ℓ, λ, κ and profile as one list, with the prior's weights."""
    gram, log_det = grams
    # Flat in the surface's sd while it is weak, and so easily overlooked.
    prior = np.sqrt(strengths / (1 + strengths))[:, None] * profiles.weights(strengths)
    allowed = jnp.where(strip.has_family & profiles.IS_FLAT[None], 0, prior.astype(gram.dtype))
    log_weight = jnp.log(allowed)[None, :, None] - log_det / 2
    return Evidence(gram.reshape(-1, *gram.shape[-2:]), log_weight.ravel(), cells.freedom, scales)


def _over_surfaces(strip: Strip, cells: Cells, lengthscale: Array) -> Grams:
    """f(s) has the covariance λ exp(−√(distance/ℓ)): each λ, for one ℓ."""
    strengths = STRENGTHS.astype(lengthscale.dtype)
    between, inside = surface.covariance(strip, cells.scale, lengthscale)
    grams, log_dets = Spectrum.of(between).shifted_grams(cells.columns, strengths)
    return given_surfaces(cells, grams, log_dets, 1 + strengths * inside)


def given_surfaces(cells: Cells, grams: Array, log_dets: Array, scatter: Array) -> Grams:
    """The other terms, for each λ. `scatter` is the variance of the differences within a cell."""
    return lax.map(partial(_over_shocks, cells), (grams, log_dets, scatter))


def _over_shocks(cells: Cells, given: tuple[Array, Array, Array]) -> Grams:
    """A cluster's shock has the variance κ: each κ, or only 0 if there are no clusters."""
    gram, log_det, scatter = given
    if clusters := cells.members.shape[1]:
        shocks = SHOCKS.astype(gram.dtype)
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
