"""The rough surface f(s), which spans both sides: its correlation is exp(−√(distance/ℓ)).

For a few hundred cells its covariance is inverted here, exactly, by one eigendecomposition for each
ℓ. `large/vecchia.py` does so approximately for more.
"""

import math
from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from georddjax._support.lapack import eigh, solve_lower
from georddjax._support.numerics import at_least_size, ratio, safe_sqrt, squared_distances, with_jvp
from georddjax._support.padding import padded
from georddjax._support.pytree import Pytree
from georddjax._support.stages import array_module, costly_stage, stage
from georddjax.robust.arguments import EXACT_CELLS, RobustPrior
from georddjax.robust.layout import PooledSides
from georddjax.robust.terms import Columns

LENGTHSCALES = np.array([0.05, 1.5])  # ℓ, over `PooledSides.extent`
STRENGTHS = np.geomspace(1e-3, 1e3, 28)  # λ
STEP = float(STRENGTHS[1] / STRENGTHS[0])

# Z'Σ⁻¹Z for the columns Z that are left, and log |Σ|. Each grid adds a leading axis to both.
Grams = tuple[Array, Array]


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


class Points(NamedTuple):
    """Grid points of the surface, ordered by ℓ and then by λ. Each field is (G,)."""

    lengthscale: Array  # ℓ
    strength: Array  # λ
    shock: Array  # κ, if the shocks are inverted with the surface, and otherwise 0
    scatter: Array  # the variance of the differences within a cell
    used: Array

    @classmethod
    def at(cls, strength: ArrayLike, shock: ArrayLike, inside: Array, used: ArrayLike) -> Self:
        """From values with a row for each ℓ, or one for both. `inside` is that of `footprints`."""
        xp = array_module()
        given = (xp.asarray(x, inside.dtype) for x in (LENGTHSCALES[:, None], strength, shock))
        lengths, strengths, shocks, is_used = xp.broadcast_arrays(*given, used)
        scatter = 1 + shocks + strengths * inside[:, None]
        return cls(*(x.ravel() for x in (lengths, strengths, shocks, scatter, is_used)))


class Footprints(NamedTuple):
    """Groups of units, such as cells, as the surface sees them."""

    centre: Array  # (k, d)
    spread: Array  # (k,) the units' mean squared distance from it
    distinct: Array  # (k,) the chance that two draws from a group are different units
    scale: Array  # (k,) the factor on its mean


@stage
def footprints(pooled: PooledSides, scale: Array, blur: Array) -> tuple[Footprints, Array]:
    """Those of the cells; and for each ℓ the surface's usual variance within one, at λ = 1.

    The prior's `reach` and the `grid_factor` are taken in. If the outcome has a `blur`, each place
    is a patch of endlessly many units.
    """
    coords, weights = pooled.coords / pooled.prior.reach, pooled.weights
    factor = grid_factor(pooled.prior)
    centres, total = pooled.means(coords), pooled.sums(weights)
    spread = pooled.means((coords - centres[pooled.cell]) ** 2).sum(axis=1)
    # The kernel is so steep at 0 that the rounding of a centre would show.
    rounding = (10 * jnp.finfo(spread.dtype).eps) ** 2 * (1 + jnp.sum(centres**2, axis=1))
    distinct = 1 - ratio(pooled.sums(weights**2), total**2)
    cells = Footprints(
        centres, jnp.where(spread > rounding, spread, 0), distinct, scale * factor**0.5
    )
    within = jax.vmap(partial(_variance_within, cells))(jnp.asarray(LENGTHSCALES, scale.dtype))
    spread = cells.spread + (blur / pooled.prior.reach) ** 2 / 2
    blurred = cells._replace(spread=spread, distinct=jnp.where(blur > 0, 1, distinct))
    return blurred, factor * ratio(within @ total, total @ distinct)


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


def _kernel(squares: Array, lengthscale: Array) -> Array:
    return jnp.exp(-safe_sqrt(safe_sqrt(squares) * (1 / lengthscale)))


def _variance_within(sites: Footprints, lengthscale: Array) -> Array:
    return sites.distinct * (1 - _kernel(ratio(2 * sites.spread, sites.distinct), lengthscale))


# A Gaussian likelihood at many values of one variance, from one eigendecomposition.


class Spectrum(Pytree):
    """A covariance matrix K, decomposed once for any number of columns."""

    matrix: Array
    values: Array  # first derivatives go through `matrix` alone, and only higher ones through these
    vectors: Array

    @classmethod
    def of(cls, matrix: Array) -> "Spectrum":
        """Decompose it."""
        values, vectors = eigh(matrix)
        return cls(matrix, jnp.maximum(values, 0), vectors)

    def shifted_grams(self, columns: Array, shifts: Array | np.ndarray) -> tuple[Array, Array]:
        """Z'(I + λK)⁻¹Z and log |I + λK| for each fixed λ."""
        return _shifted_grams(self, columns, shifts)


def _shifted_grams_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    """Written without the eigenvectors' derivatives, which do not exist for units on a lattice."""
    (spectrum, columns, shifts), (d_spectrum, d_columns, _) = primals, tangents
    vectors, damping = spectrum.vectors, 1 / (1 + jnp.outer(shifts, spectrum.values))
    turned, moved = vectors.T @ d_spectrum.matrix @ vectors, vectors.T @ d_columns
    rotated = vectors.T @ columns

    def change(item: tuple[Array, Array]) -> Array:
        solved = item[1][:, None] * rotated
        half = solved.T @ (moved - item[0] * turned @ solved / 2)
        return half + half.T

    d_log_dets = shifts * (damping @ jnp.diagonal(turned))
    return _shifted_grams(*primals), (lax.map(change, (shifts, damping)), d_log_dets)


@with_jvp(_shifted_grams_jvp)
def _shifted_grams(
    spectrum: Spectrum, columns: Array, shifts: Array | np.ndarray
) -> tuple[Array, Array]:
    rotated, damping = spectrum.vectors.T @ columns, 1 / (1 + jnp.outer(shifts, spectrum.values))
    grams = lax.map(lambda one: rotated.T @ (one[:, None] * rotated), damping)
    return grams, -jnp.log(damping).sum(axis=1)


def with_random_effects(gram: Array, count: int, variances: np.ndarray) -> tuple[Array, Array]:
    """`integrate_out` of the first `count` columns, for each fixed variance of their effects."""
    # Not by slices: their gradient pads a product, which can crash jaxlib 0.12.1 under `vmap`.
    (own, mixed), (_, rest) = (jnp.split(rows, [count], 1) for rows in jnp.split(gram, [count]))
    explained, log_dets = Spectrum.of(own).shifted_grams(mixed, variances)
    return rest[None] - variances[:, None, None] * explained, log_dets


class Eigenbasis(NamedTuple):
    """Σ⁻¹ = V diag(damping) V' at one grid point."""

    vectors: Array
    damping: Array

    def solve(self, columns: Array) -> tuple[Array, Array]:
        """Σ⁻¹Z, and the diagonal of Σ⁻¹."""
        rotated = self.damping[:, None] * (self.vectors.T @ columns[: len(self.damping)])
        return padded((self.vectors @ rotated, self.vectors**2 @ self.damping), len(columns))


class Spectra(Pytree):
    """Σ, the covariance of the surface and the noise, inverted exactly at every ℓ and λ."""

    points: Points
    spectra: Spectrum  # with a leading axis for ℓ
    filled: Array  # the number of cells that hold units
    noise_root: Array | None  # the Cholesky factor of the noise, if it is not white

    @classmethod
    def of(
        cls, pooled: PooledSides, cells: Footprints, points: Points, noise_root: Array | None = None
    ) -> Self:
        """The `points` must have the same λ for each ℓ."""
        first = jax.tree.map(lambda x: x[: min(len(pooled.cell), EXACT_CELLS)], cells)
        return cls(points, _spectra(first, pooled.filled, noise_root), pooled.filled, noise_root)

    def grams(self, columns: Columns) -> Grams:
        """Z'Σ⁻¹Z and log |Σ| at each point."""
        first = jax.tree.map(lambda x: x[: self.spectra.values.shape[1]], columns)
        strengths = self.points.strength.reshape(len(LENGTHSCALES), -1)[0]
        return _exact_grams(self.spectra, self.filled, self.noise_root, strengths, first)

    def inverse(self, point: Array) -> Eigenbasis:
        """At one position among the `points`, if the noise is white."""
        row = point * len(LENGTHSCALES) // len(self.points.strength)
        damping = 1 / (1 + self.points.strength[point] * self.spectra.values[row])
        return Eigenbasis(self.spectra.vectors[row], damping)


def _sizes(cells: int) -> list[int]:
    """Of the leading block that is worked on, so that empty cells cost little."""
    return [cells // 4, cells // 2, cells] if cells == EXACT_CELLS else [cells]


@costly_stage
def _spectra(cells: Footprints, filled: Array, noise_root: Array | None) -> Spectrum:
    def leading(size: int, matrix: Array) -> Spectrum:
        block = Spectrum.of(matrix[:size, :size])
        identity = jnp.eye(len(matrix), dtype=matrix.dtype)
        vectors = lax.dynamic_update_slice(identity, block.vectors, (0, 0))
        return Spectrum(matrix, padded(block.values, len(matrix)), vectors)

    def decomposed(lengthscale: Array) -> Spectrum:
        cov = _whitened(noise_root, _whitened(noise_root, covariance(cells, lengthscale)).T)
        return at_least_size(filled, _sizes(len(cov)), leading, cov)

    return lax.map(decomposed, LENGTHSCALES.astype(cells.scale.dtype))


@costly_stage
def _exact_grams(
    spectra: Spectrum, filled: Array, noise_root: Array | None, strengths: Array, columns: Columns
) -> Grams:
    def leading(size: int, spectra: Spectrum, columns: Array, strengths: Array) -> Grams:
        blocks = jax.tree.map(lambda x: x[:, :size, :size] if x.ndim == 3 else x[:, :size], spectra)
        return lax.map(lambda one: one.shifted_grams(columns[:size], strengths), blocks)

    white = _whitened(noise_root, jnp.hstack(columns))
    grams, log_dets = at_least_size(filled, _sizes(len(white)), leading, spectra, white, strengths)
    return grams.reshape(-1, *grams.shape[2:]), log_dets.ravel()


def _whitened(root: Array | None, columns: Array) -> Array:
    return columns if root is None else solve_lower(root, columns)
