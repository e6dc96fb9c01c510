"""The rough surface f(s), which spans both sides: its correlation is exp(−√(distance/ℓ))."""

import jax.numpy as jnp
from jax import Array

from georddjax._support.numerics import ratio, safe_sqrt, squared_distances
from georddjax.robust.strip import Strip


def covariance(strip: Strip, scale: Array, lengthscale: Array) -> tuple[Array, Array]:
    """At λ = 1: that of the cells' means, each times `scale`, and the variance within a cell.

    The kernel is taken at the root mean square distance between two cells' units. That is exact
    for single places, and positive definite, since the kernel is a mixture of Gaussians.
    """

    def kernel(squares: Array) -> Array:
        return jnp.exp(-safe_sqrt(safe_sqrt(squares) / (strip.prior.reach * lengthscale)))

    coords, weights = strip.units.coords, strip.units.weights
    centres, total = strip.means(coords), strip.sums(weights)
    spread = strip.means((coords - centres[strip.cell]) ** 2).sum(axis=1)
    # The kernel is so steep at 0 that the rounding of a centre would show.
    spread = jnp.where(spread > (10 * jnp.finfo(spread.dtype).eps) ** 2, spread, 0)
    between = kernel(squared_distances(centres, centres) + spread[:, None] + spread[None])
    distinct = 1 - ratio(strip.sums(weights**2), total**2)  # the chance that two draws differ
    inner = distinct * (1 - kernel(ratio(2 * spread, distinct)))
    surface = jnp.where(jnp.eye(len(total), dtype=bool), 1 - inner[:, None], between)
    size = strip.prior.roughness**2
    return size * jnp.outer(scale, scale) * surface, size * ratio(total @ inner, total @ distinct)
