"""The robust model, summed over a grid of hyperparameters instead of fitted.

    y = m + x'γ + τT + f(s) + g(r) + shock + noise

Each function below integrates one term out of a Gram matrix, at each of that term's grid points,
and hands what is left to the next. The last Gram matrix is that of the side T and the outcomes,
from which `mixture` reads the jump τ. `stretch_terms` adds to it where τ is a mean over units.
All variances are multiples of the noise's, s².
"""

from functools import partial
from typing import Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from georddjax._support.compiler import Result
from georddjax._support.lapack import cholesky
from georddjax._support.numerics import at_least_size
from georddjax._support.padding import CLUSTERS, padded_count
from georddjax._support.pytree import Pytree
from georddjax._support.stages import costly_stage, each
from georddjax.gp.likelihood import integrate_out
from georddjax.robust import profiles, surface
from georddjax.robust.arguments import Clusters, RobustPrior
from georddjax.robust.layout import PooledSides
from georddjax.robust.surface import Grams, Points, with_random_effects
from georddjax.robust.terms import Columns, Terms, jump_variance

SHOCKS = np.geomspace(2e-3, 200, 22)  # κ
BATCH = 7  # points of the surface in one call of a stage. Every route has a multiple of this.


class Surfaces(Protocol):
    """f(s) has the covariance λ exp(−√(distance/ℓ)), and Σ is that plus the noise's."""

    @property
    def points(self) -> Points:
        """Those at which Σ is inverted."""

    def grams(self, columns: Columns) -> Grams:
        """For all the columns side by side, at each point."""


class Evidence(Pytree):
    """All that the data say about jumps in q standardised outcomes, at G grid points."""

    gram: Array  # (G, v + 1 + q, v + 1 + q) of any varying terms, the side and the outcomes
    log_weight: Array  # (G,) the prior weight over the root of the covariance's determinant
    degrees_of_freedom: Array  # of the residuals
    outcome_sds: Array  # (q,)

    def alone(self, outcome: Array) -> Self:
        """On one of the outcomes, if no terms vary."""
        kept = jnp.array([0, 1 + outcome])
        gram = self.gram[:, kept[:, None], kept]
        return self.replace(gram=gram, outcome_sds=self.outcome_sds[outcome, None])


def grid_size(has_clusters: bool) -> int:
    """The most grid points that any route has."""
    shocks = len(SHOCKS) if has_clusters else 1
    return len(surface.LENGTHSCALES) * len(surface.STRENGTHS) * shocks * len(profiles.roots())


def evidence_under(
    surfaces: Surfaces, pooled: PooledSides, terms: Terms, clusters: Clusters | None
) -> Evidence:
    """One list over ℓ, λ, κ and the profile's candidates, with the prior's weights."""
    most = terms.columns.clusters.shape[1]
    if clusters is None or clusters.is_counted or clusters.second:
        given = _over_surfaces(most, surfaces, terms, pooled.prior)
    else:  # traced ids have a column for each row, of which they need only the first few
        widths = sorted({min(padded_count(x, CLUSTERS), most) for x in range(1, 257)} | {most})
        given = at_least_size(
            clusters.numbers.max() + 1, widths, _over_surfaces, surfaces, terms, pooled.prior
        )
    gram, log_weight = each(
        lambda batch: _over_profiles(*batch, pooled.prior, pooled.has_family),
        (_in_batches(surfaces.points), given),
        threads=len(surfaces.points.used) == 2 * BATCH,  # the exact route keeps to one core
    )
    gram = gram.reshape(-1, *gram.shape[-2:])
    return Evidence(gram, log_weight.ravel(), terms.degrees_of_freedom, terms.outcome_sds)


def _in_batches(values: Result) -> Result:
    return jax.tree.map(lambda x: x.reshape(-1, BATCH, *x.shape[1:]), values)


def _over_surfaces(clusters: int, surfaces: Surfaces, terms: Terms, prior: RobustPrior) -> Grams:
    """f(s) has the strength λ and the lengthscale ℓ: each of the surfaces' points."""
    columns = terms.columns._replace(clusters=terms.columns.clusters[:, :clusters])
    # The later stages need only the columns' widths, and so serve any number of cells.
    widths = terms.replace(columns=jax.tree.map(lambda x: x[:0], columns))
    batches = _in_batches((surfaces.points, surfaces.grams(columns)))
    return each(lambda batch: _over_shocks(*batch, widths, prior), batches)


@costly_stage
def _over_shocks(points: Points, grams: Grams, terms: Terms, prior: RobustPrior) -> Grams:
    """A cluster's shock has the variance κ: each κ, or only 0 if no clusters are columns."""
    clusters, linear, *others, _ = (x.shape[1] for x in terms.columns)
    known_within = np.delete(
        np.eye(len(terms.within) + sum(others)), linear + np.arange(sum(others)), 0
    )
    known_within = known_within.astype(terms.within.dtype)
    within = known_within.T @ terms.within @ known_within

    def at(given: tuple[Points, Grams]) -> Grams:
        point, (gram, log_det) = given
        shocks = (SHOCKS if clusters else np.zeros(1)).astype(gram.dtype)
        grams, more = with_random_effects(gram, clusters, shocks) if clusters else (gram[None], 0)
        grams += within[None] / (point.scatter + shocks)[:, None, None]
        log_dets = log_det + more + terms.contrasts * jnp.log(point.scatter + shocks)
        variance = jump_variance(surface.grid_factor(prior) * point.strength)
        return lax.map(partial(_without_linear_terms, terms.columns, variance), (grams, log_dets))

    return each(at, (points, grams), points.used)


def _without_linear_terms(columns: Columns, variance: Array, given: Grams) -> Grams:
    """m and γ have flat priors, and the stretches' jumps a given variance, so they need no grid."""
    gram, log_det = given
    first, end = np.cumsum([columns.linear.shape[1], columns.stretches.shape[1]])
    sds = jnp.where(
        (np.arange(len(gram)) >= first) & (np.arange(len(gram)) < end), variance**0.5, 1
    )
    rest = integrate_out(sds[:, None] * gram * sds[None], log_det, end)
    return rest.gram, rest.log_det


@costly_stage
def _over_profiles(
    points: Points, grams: Grams, prior: RobustPrior, has_family: Array | np.bool
) -> tuple[Array, Array]:
    """The last Gram matrices, and the logarithms of their weights before the outcomes' fit."""
    gram, log_det = each(partial(lax.map, _given_each_profile), grams, points.used)
    harmless = jnp.eye(gram.shape[-1], dtype=gram.dtype)[None, None, None]
    weights = _prior_weights(prior, has_family, lax.stop_gradient(points.strength))
    is_possible = (weights > 0) & points.used[:, None]
    # The logarithm of a weight of 0 would have no derivative.
    log_prior = jnp.where(is_possible, jnp.log(jnp.where(is_possible, weights, 1)), -jnp.inf)
    gram = jnp.where(points.used[:, None, None, None, None], gram, harmless)
    return gram, log_prior[:, None] - log_det / 2


def _prior_weights(prior: RobustPrior, has_family: Array | np.bool, strength: Array) -> Array:
    """(..., candidates) for grid points with these λ. They average 1 over the whole grid."""
    whole, part = surface.grid_shift(prior)
    lowest, highest = 1.1 * float(surface.STRENGTHS[0]), 0.9 * float(surface.STRENGTHS[-1])

    def weights(strength: Array) -> Array:
        # Flat in the surface's sd while it is weak, and so easily overlooked.
        density = jnp.sqrt(strength / (surface.STEP**part + strength))
        # The points at the grid's ends stand for as much as the prior reaches beyond them.
        width = 1 + jnp.where(strength < lowest, -part, jnp.where(strength > highest, part, 0))
        return density * width * profiles.weights(strength * surface.STEP**whole, has_family)

    every = weights(jnp.asarray(surface.STRENGTHS, strength.dtype)[:, None])
    return weights(strength[..., None]) / every.mean()


def _given_each_profile(given: Grams) -> Grams:
    """g(r) is a sum of curves: each candidate for their covariance."""
    gram, log_det = given
    roots = profiles.roots().astype(gram.dtype)
    count, size, rank = roots.shape
    (own, mixed), (_, rest) = (jnp.split(rows, [size], 1) for rows in jnp.split(gram, [size]))
    rows = jnp.swapaxes(roots, 1, 2).reshape(-1, size) @ jnp.hstack([own, mixed])
    own, mixed = jnp.split(rows.reshape(count, rank, -1), [size], 2)
    # One factorisation does the solve too: if A + I = LL', that of [[A + I, B], [B', C]] has B'L⁻ᵀ
    # below L, for any C that is large enough.
    large = (1 + jnp.trace(lax.stop_gradient(rest))) * jnp.eye(len(rest), dtype=rest.dtype)
    own = own @ roots + jnp.eye(rank, dtype=rest.dtype)[None]
    corner = jnp.tile(large, (count, 1, 1))
    lower = lax.map(cholesky, jnp.block([[own, mixed], [mixed.mT, 2 * corner]]))
    explained, diagonal = lower[:, rank:, :rank], jnp.diagonal(lower, 0, 1, 2)[:, :rank]
    return rest[None] - explained @ explained.mT, log_det + 2 * jnp.log(diagonal).sum(axis=1)
