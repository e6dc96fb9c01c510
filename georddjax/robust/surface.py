"""The rough surface f(s), which spans both sides: its correlation is exp(−√(distance/ℓ))."""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from georddjax._support.numerics import ratio, safe_sqrt, squared_distances
from georddjax.robust.blur import blur_of
from georddjax.robust.cells import residuals_of
from georddjax.robust.prior import RobustPrior
from georddjax.robust.strip import Strip

LENGTHSCALES = np.array([0.05, 1.5])  # ℓ, over `Strip.extent`
STRENGTHS = np.geomspace(1e-3, 1e3, 28)  # λ
STEP = float(STRENGTHS[1] / STRENGTHS[0])


def grid_shift(prior: RobustPrior) -> tuple[Array, Array]:
    """How many whole steps the prior moves the grid of λ, and the part of a step that is left.

    Many units tell λ/√ℓ to within less than a step. If the grid slid over those values, an estimate
    would zigzag. So it moves by whole steps, and the rest is a change in the points' weights.
    """
    steps = (2 * jnp.log(prior.roughness) - jnp.log(prior.reach) / 2) / math.log(STEP)
    return jnp.round(steps), steps - jnp.round(steps)


def grid_factor(prior: RobustPrior) -> Array:
    """A grid point's λ over its value in `STRENGTHS`."""
    return STEP ** grid_shift(prior)[0] * jnp.sqrt(prior.reach)


class Footprints(NamedTuple):
    """Groups of units, such as cells, as the surface sees them."""

    centre: Array  # (k, d)
    spread: Array  # (k,) the units' mean squared distance from it
    distinct: Array  # (k,) the chance that two draws from a group are different units
    scale: Array  # (k,) the factor on its mean

    @classmethod
    def of(cls, strip: Strip, scale: Array) -> "Footprints":
        """The cells, with the prior's `reach` and the `grid_factor` taken in."""
        coords, weights = strip.units.coords / strip.prior.reach, strip.units.weights
        centres = strip.means(coords)
        spread = strip.means((coords - centres[strip.cell]) ** 2).sum(axis=1)
        # The kernel is so steep at 0 that the rounding of a centre would show.
        rounding = (10 * jnp.finfo(spread.dtype).eps) ** 2 * (1 + jnp.sum(centres**2, axis=1))
        distinct = 1 - ratio(strip.sums(weights**2), strip.sums(weights) ** 2)
        spread = jnp.where(spread > rounding, spread, 0)
        return cls(centres, spread, distinct, scale * grid_factor(strip.prior) ** 0.5)

    def blurred(self, strip: Strip) -> "Footprints":
        """If the strip's outcome is blurred, each place is a patch of endlessly many units."""
        blur = blur_of(strip, residuals_of(strip, strip.outcome))
        spread = self.spread + (blur / strip.prior.reach) ** 2 / 2
        return self._replace(spread=spread, distinct=jnp.where(blur > 0, 1, self.distinct))


def covariance(sites: Footprints, lengthscale: Array) -> Array:
    """(k, k) of the groups' scaled means, at λ = 1.

    The kernel is taken at the root mean square distance between two groups' units. That is exact
    for single places, and positive definite, since the kernel is a mixture of Gaussians.
    """
    squares = squared_distances(sites.centre, sites.centre)
    squares += sites.spread[:, None] + sites.spread[None]
    own = 1 - _variance_within(sites, lengthscale)
    surface = jnp.where(jnp.eye(len(own), dtype=bool), own[None], _kernel(squares, lengthscale))
    return sites.scale[:, None] * sites.scale[None] * surface


def scatter(strip: Strip, cells: Footprints) -> Array:
    """For each ℓ, the surface's usual variance among the units of a cell, at λ = 1."""
    total, lengthscales = (
        strip.sums(strip.units.weights),
        jnp.asarray(LENGTHSCALES, cells.scale.dtype),
    )
    within = jax.vmap(partial(_variance_within, cells))(lengthscales)
    return grid_factor(strip.prior) * ratio(within @ total, total @ cells.distinct)


def _kernel(squares: Array, lengthscale: Array) -> Array:
    return jnp.exp(-safe_sqrt(safe_sqrt(squares) * (1 / lengthscale)))


def _variance_within(sites: Footprints, lengthscale: Array) -> Array:
    return sites.distinct * (1 - _kernel(ratio(2 * sites.spread, sites.distinct), lengthscale))
