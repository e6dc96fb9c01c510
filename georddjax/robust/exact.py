"""The covariance of a few hundred cells, inverted exactly: one eigendecomposition for each ℓ."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from georddjax._support.lapack import solve_lower
from georddjax._support.pytree import Pytree
from georddjax.robust import surface
from georddjax.robust.grid import Grams, Points
from georddjax.robust.spectral import Spectrum
from georddjax.robust.strip import Strip


class Spectra(Pytree):
    """`grid.Surfaces` at every ℓ and λ."""

    points: Points
    spectra: Spectrum  # with a leading axis for ℓ
    noise_root: Array | None  # the Cholesky factor of the noise, if it is not white

    @classmethod
    def of(
        cls, strip: Strip, scale: Array, strengths: np.ndarray, noise_root: Array | None = None
    ) -> "Spectra":
        """For cells whose means are multiplied by `scale`."""
        sites = surface.Footprints.of(strip, scale)
        blurred = sites.blurred(strip)

        def decomposed(lengthscale: Array) -> Spectrum:
            cov = surface.covariance(blurred, lengthscale)
            return Spectrum.of(_whitened(noise_root, _whitened(noise_root, cov).T))

        every = jnp.tile(strengths.astype(scale.dtype), (len(surface.LENGTHSCALES), 1))
        points = Points.at(every, 0 * every, surface.scatter(strip, sites), None)
        return cls(points, lax.map(decomposed, points.lengthscales), noise_root)

    def grams(self, columns: Array) -> Grams:
        """Z'Σ⁻¹Z and log |Σ|."""
        columns, strengths = _whitened(self.noise_root, columns), self.points.strength[0]
        return lax.map(lambda one: one.shifted_grams(columns, strengths), self.spectra)

    def solve(self, point: tuple[Array, Array], columns: Array) -> tuple[Array, Array]:
        """Σ⁻¹Z and the diagonal of Σ⁻¹, at one position in the `points`."""
        assert self.noise_root is None
        vectors, values = self.spectra.vectors[point[0]], self.spectra.values[point[0]]
        damping = 1 / (1 + self.points.strength[point] * values)
        return vectors @ (damping[:, None] * (vectors.T @ columns)), vectors**2 @ damping


def _whitened(root: Array | None, columns: Array) -> Array:
    return columns if root is None else solve_lower(root, columns)
