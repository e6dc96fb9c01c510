"""The robust model, summed over a grid of hyperparameters instead of fitted.

    y = m + x'γ + τT + f(s) + g(r) + shock + noise

Each function below integrates one term out of a Gram matrix, at each of that term's grid points,
and hands what is left to the next. The last Gram matrix is that of the side T and the outcomes,
from which `mixture` reads the jump τ. `stretches` adds to it where τ is a mean over units.
All variances are multiples of the noise's, s².
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from georddjax._support.lapack import cholesky, log_determinant, solve_lower
from georddjax._support.numerics import unless_idle
from georddjax._support.pytree import Pytree
from georddjax.gp.likelihood import integrate_out
from georddjax.robust import profiles, surface
from georddjax.robust.cells import CellColumns
from georddjax.robust.clusters import narrowed
from georddjax.robust.spectral import with_random_effects
from georddjax.robust.stretches import jump_variance
from georddjax.robust.strip import Strip

SHOCKS = np.geomspace(2e-3, 200, 22)  # κ

# Z'Σ⁻¹Z for the columns Z that are left, and log |Σ|. Each grid adds a leading axis to both.
Grams = tuple[Array, Array]
Given = TypeVar("Given")
Found = TypeVar("Found")


class Points(NamedTuple):
    """Grid points of the surface. Each field has a row for each ℓ."""

    strength: Array  # λ
    shock: Array  # κ, if the shocks are inverted with the surface, and otherwise 0
    scatter: Array  # the variance of the differences within a cell
    used: Array | None  # None if all are

    @classmethod
    def at(cls, strength: Array, shock: Array, inside: Array, used: Array | None) -> "Points":
        """`inside` is the `surface.scatter`."""
        return cls(strength, shock, 1 + shock + strength * inside[:, None], used)

    @property
    def lengthscales(self) -> Array:
        """One for each row."""
        return jnp.asarray(surface.LENGTHSCALES, self.strength.dtype)

    def map(self, function: Callable[[Given], Found], values: Given) -> Found:
        """`function` of the values at each point that is used, and zeros at the others."""
        rows = jax.tree.map(
            lambda x: x.reshape(self.strength.size, *x.shape[2:]), (self.used, values)
        )
        found = lax.map(lambda row: unless_idle(row[0], function, row[1]), rows)
        return jax.tree.map(lambda x: x.reshape(*self.strength.shape, *x.shape[1:]), found)


class Surfaces(Protocol):
    """f(s) has the covariance λ exp(−√(distance/ℓ)), and Σ is that plus the noise's."""

    @property
    def points(self) -> Points:
        """Those at which Σ is inverted."""

    def grams(self, columns: Array) -> Grams:
        """For (cells, k) columns Z, at each point."""


class Evidence(Pytree):
    """All that the data say about jumps in q standardised outcomes, at G grid points."""

    gram: Array  # (G, 1 + q, 1 + q) of the side and the outcomes, given the other terms
    log_weight: Array  # (G,) the prior weight over the root of the covariance's determinant
    freedom: Array  # the residual degrees of freedom
    scales: Array  # (q,) the outcomes' standard deviations

    def alone(self, outcome: Array | int) -> "Evidence":
        """On one of the outcomes."""
        kept = jnp.array([0, 1 + outcome])
        return self.replace(
            gram=self.gram[:, kept[:, None], kept], scales=self.scales[outcome, None]
        )


def grid_size(strip: Strip) -> int:
    """The most grid points that any route has."""
    shocks = len(SHOCKS) if strip.has_clusters else 1
    return len(surface.LENGTHSCALES) * len(surface.STRENGTHS) * shocks * len(profiles.roots())


def evidence_under(surfaces: Surfaces, strip: Strip, cells: CellColumns, scales: Array) -> Evidence:
    """One list over ℓ, λ, κ and the profile's candidates, with the prior's weights."""
    points = surfaces.points
    factor = surface.grid_factor(strip.prior)
    # The profiles have a loop of their own, in which no large call sets BLAS threads spinning.
    given = narrowed(_over_surfaces, strip, cells.members, cells, surfaces, factor)
    gram, log_det = points.map(partial(lax.map, _over_profiles), given)
    prior = _prior(strip, lax.stop_gradient(points.strength))
    if points.used is not None:
        prior = jnp.where(points.used[..., None], prior, 0)
        harmless = jnp.eye(gram.shape[-1], dtype=gram.dtype)[None, None, None, None]
        gram = jnp.where(points.used[..., None, None, None, None], gram, harmless)
    # The logarithm of a weight of 0 would have no derivative.
    log_prior = jnp.where(prior > 0, jnp.log(jnp.where(prior > 0, prior, 1)), -jnp.inf)
    log_weight = log_prior[:, :, None] - log_det / 2
    return Evidence(gram.reshape(-1, *gram.shape[-2:]), log_weight.ravel(), cells.freedom, scales)


def _prior(strip: Strip, strength: Array) -> Array:
    """(..., candidates) the probabilities of grid points with these λ."""
    whole, part = surface.grid_shift(strip.prior)
    lowest, highest = 1.1 * float(surface.STRENGTHS[0]), 0.9 * float(surface.STRENGTHS[-1])

    def weights(strength: Array) -> Array:
        # Flat in the surface's sd while it is weak, and so easily overlooked.
        density = jnp.sqrt(strength / (surface.STEP**part + strength))
        # The points at the grid's ends stand for as much as the prior reaches beyond them.
        width = 1 + jnp.where(strength < lowest, -part, jnp.where(strength > highest, part, 0))
        return density * width * profiles.weights(strength * surface.STEP**whole, strip.has_family)

    every = weights(jnp.asarray(surface.STRENGTHS, strength.dtype)[:, None])
    return weights(strength[..., None]) / (every.mean() * grid_size(strip))


def _over_surfaces(members: Array, cells: CellColumns, surfaces: Surfaces, factor: Array) -> Grams:
    """f(s) has the strength λ and the lengthscale ℓ: each of the surfaces' points."""
    cells, points = cells.replace(members=members), surfaces.points
    given = *surfaces.grams(cells.columns), points.scatter, factor * points.strength
    return points.map(partial(_over_shocks, cells), given)


def _over_shocks(cells: CellColumns, given: tuple[Array, Array, Array, Array]) -> Grams:
    """A cluster's shock has the variance κ: each κ, or only 0 if no clusters are columns."""
    gram, log_det, scatter, strength = given
    if clusters := cells.members.shape[1]:
        shocks = SHOCKS.astype(gram.dtype)
        grams, more = with_random_effects(gram, clusters, shocks)
    else:
        grams, shocks = gram[None], np.zeros(1, gram.dtype)
        more = jnp.zeros_like(shocks)
    grams += cells.within[None] / (scatter + shocks)[:, None, None]
    more += cells.contrasts * jnp.log(scatter + shocks)
    without = partial(_without_linear_terms, cells, jump_variance(strength))
    return lax.map(without, (grams, log_det + more))


def _without_linear_terms(cells: CellColumns, variance: Array, given: Grams) -> Grams:
    """m and γ have flat priors, and the stretches' jumps a given variance, so they need no grid."""
    gram, log_det = given
    first, end = np.cumsum([cells.linear.shape[1], cells.stretches.shape[1]])
    sds = jnp.ones_like(gram[0]).at[first:end].set(jnp.sqrt(variance))
    rest = integrate_out(sds[:, None] * gram * sds[None], log_det, end)
    return rest.gram, rest.log_det


def _over_profiles(given: Grams) -> Grams:
    """g(r) is a sum of curves: each candidate for their covariance."""
    gram, log_det = given
    roots = profiles.roots().astype(gram.dtype)
    count, size, rank = roots.shape
    (own, mixed), (_, rest) = (jnp.split(rows, [size], 1) for rows in jnp.split(gram, [size]))
    rows = jnp.swapaxes(roots, 1, 2).reshape(-1, size) @ jnp.hstack([own, mixed])
    own, mixed = jnp.split(rows.reshape(count, rank, -1), [size], 2)

    def given_candidate(blocks: tuple[Array, Array]) -> Grams:
        lower = cholesky(blocks[0] + jnp.eye(rank, dtype=gram.dtype))
        explained = solve_lower(lower, blocks[1])
        return rest - explained.T @ explained, log_det + log_determinant(lower)

    return lax.map(given_candidate, (own @ roots, mixed))
