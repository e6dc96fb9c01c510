"""The jump along the border, as one more term of the robust model.

    y = … + (τ + h(a)) (T − ½) + …

a is a unit's nearest point of the border, and h a Gaussian process, held by its values at a few
knots. With T in place of T − ½, h would take up a wave that both sides share.
"""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr, ndtri
from numpy.typing import ArrayLike

from georddjax._support import loops
from georddjax._support.inputs import cast, checked
from georddjax._support.lapack import cholesky, log_determinant, solve_lower, solve_positive
from georddjax._support.numerics import ratio, root, safe_sqrt, smallest, squared_distances
from georddjax._support.pytree import Pytree
from georddjax._support.stages import costly_stage, each, on_device, stage
from georddjax.gp.units import Units
from georddjax.identified import AROUND, DENSITY, LEAST_COMPARED
from georddjax.kernels import Matern32
from georddjax.robust.arguments import RobustPrior, checked_level, checked_sides
from georddjax.robust.grid import Evidence
from georddjax.robust.layout import PooledSides
from georddjax.robust.mixture import likeliest
from georddjax.robust.model import CellModel, RobustModel
from georddjax.robust.noise import local_noise
from georddjax.robust.terms import compared_cells

_KNOTS, _KEPT = 24, 192  # the second: grid points of the other terms, which hold all the weight
# The candidates for h: Matérn 3/2 with a lengthscale, as a share of the border, and a variance.
# None is weak, or the band would smooth away a hump that it can hardly see.
_LENGTHSCALES = np.repeat([1 / 16, 1 / 8, 1 / 4, 1 / 2], 4)
_VARIANCES = np.tile([1.0, 3, 10, 100], 4)
_WEIGHTS = np.outer([1, 1, 1, 0.3], [1, 1, 1, 0.3]).ravel()
_UNKNOWN = 10  # the sd of a jump of which the data say nothing, in those of the outcome
_TYPICAL = 4  # the candidate that interpolates between knots, and screens the grid points


class RobustCliff(Pytree):
    """The jump at each of R sentinels, with the hyperparameters averaged out.

    Attributes:
        mean: (R,) the estimates.
        sd: (R,) their posterior standard deviations.
        cov: (R, R) their covariance, for any average of your own.
        lower: (R,) the lower end of each one's interval.
        upper: (R,) its upper end.
        band_lower: (R,) the lower edge of a band that holds all the jumps at once.
        band_upper: (R,) its upper edge.
    """

    mean: Array
    sd: Array
    cov: Array
    lower: Array
    upper: Array
    band_lower: Array
    band_upper: Array


def robust_cliff(
    treated: Units,
    control: Units,
    distances: Sequence[ArrayLike],
    sentinels: ArrayLike,
    *,
    family: str | None = None,
    level: ArrayLike = 0.95,
    prior: RobustPrior | None = None,
    estimand: str = "density",
) -> RobustCliff:
    """The jump at each sentinel, by the model of `robust_late`, whose other arguments it shares.

    `sentinels` (R, d) should trace the whole border, in order, since units are placed along it by
    them. Where the covariates give away the side, as fixed effects that end at the border do, the
    intervals are so wide as to say nothing. Time and memory are linear in the units.

    Example:
        >>> import numpy as np
        >>> rng = np.random.default_rng(0)
        >>> north, south = rng.random((2, 100, 2))
        >>> treated = Units(north, north[:, 0] + rng.normal(0, 0.1, 100))
        >>> control = Units(south * [1, -1], rng.normal(0, 0.1, 100))
        >>> line = np.column_stack([np.linspace(0, 1, 11), np.zeros(11)])
        >>> cliff = robust_cliff(treated, control, (north[:, 1], south[:, 1]), line)
        >>> bool(np.all((cliff.band_lower < line[:, 0]) & (line[:, 0] < cliff.band_upper)))
        True
    """
    sides = checked_sides(treated, control, distances, prior, family, estimand)
    return on_device(cliff_of(RobustModel(sides), sentinels, level))


def cliff_of(model: RobustModel, sentinels: ArrayLike, level: ArrayLike) -> RobustCliff:
    """`robust_cliff`, for sides that are already checked."""
    coords = model.sides.units[0].coords
    points = cast(checked(sentinels, "sentinels", "R", coords.shape[1]), coords.dtype)
    if len(points) == 0:
        raise ValueError("sentinels is empty. Give points along the border.")
    return model.run(_cliff, points, checked_level(level, model.sides))


def _cliff(model: CellModel, sentinels: Array, level: Array) -> RobustCliff:
    pooled = model.pooled
    varying, roots, to_jumps = _varying_jump(pooled, sentinels)
    evidence = model.weigh(model.terms(varying=varying))[0]
    # The default estimand's model takes the noise to be the same all along the border.
    noise = (
        local_noise(pooled, model.noise) if model.rows.estimand == DENSITY else 0 * model.scale + 1
    )
    widening = _widening(pooled, sentinels, noise, compared_cells(pooled, model.linear))
    return _with_bands(
        *_moments(evidence, roots), to_jumps, *widening, evidence.outcome_sds[0], level
    )


@stage
def _varying_jump(pooled: PooledSides, sentinels: Array) -> tuple[Array, Array, Array]:
    """The cells' columns for h; each candidate's root; and (R, knots + 1): (h, τ) to jumps."""
    sentinels = pooled.located(sentinels)
    knots, length = spread_knots(pooled, sentinels, _KNOTS)
    lengthscales = length * _LENGTHSCALES.astype(length.dtype)
    covs = jax.vmap(partial(knot_covariance, knots))(lengthscales)
    roots = jnp.sqrt(_VARIANCES.astype(length.dtype))[:, None, None] * lax.map(cholesky, covs)
    typical = Matern32(1.0, lengthscales[_TYPICAL])

    def signed_kernel(coords: Array, treated: Array) -> Array:
        return (treated[:, None] - 0.5) * typical(feet(coords, sentinels, 1), knots)

    in_cells = pooled.means_of(signed_kernel, pooled.coords, pooled.treated)
    both = jnp.vstack([in_cells, typical(sentinels, knots)])
    in_cells, between = jnp.split(solve_positive(covs[_TYPICAL], both.T).T, [len(in_cells)])
    return in_cells, roots, jnp.column_stack([between, jnp.ones_like(sentinels[:, 0])])


def _moments(evidence: Evidence, roots: Array) -> tuple[Array, Array]:
    """The mean and covariance of (h, τ), over the likely grid points and the candidates for h."""
    kept = _likely_points(evidence, roots[_TYPICAL]).reshape(2, -1)
    halves = partial(_posteriors, evidence.degrees_of_freedom, roots)
    return _averaged(evidence.log_weight[kept], *each(halves, evidence.gram[kept], threads=True))


@costly_stage
def _likely_points(evidence: Evidence, factor: Array) -> Array:
    given = partial(_posterior, evidence.degrees_of_freedom, factor=factor)
    grams, is_possible = lax.stop_gradient(evidence.gram), evidence.log_weight > -jnp.inf
    fits = each(lambda gram: given(gram)[0], grams, is_possible)
    return likeliest(evidence.log_weight + fits, _KEPT)


@costly_stage
def _posteriors(degrees: Array, roots: Array, grams: Array) -> tuple[Array, Array, Array]:
    return lax.map(lambda gram: lax.map(partial(_posterior, degrees, gram), roots), grams)


@stage
def _averaged(log_prior: Array, logs: Array, means: Array, covs: Array) -> tuple[Array, Array]:
    logs += log_prior[..., None] + np.log(_WEIGHTS).astype(logs.dtype)[None, None]
    weights, means = jax.nn.softmax(logs.ravel()), means.reshape(logs.size, -1)
    centred = means - (weights @ means)[None]
    within = jnp.tensordot(weights, covs.reshape(-1, *covs.shape[-2:]), 1)
    return weights @ means, within + centred.T @ (weights[:, None] * centred)


def _posterior(degrees: Array, gram: Array, factor: Array) -> tuple[Array, Array, Array]:
    """For h = factor × standard normals, from the Gram matrix of the knots, the side and y."""
    loadings = jax.scipy.linalg.block_diag(factor, jnp.ones_like(factor[:1, :1]))
    prior = jnp.diag(jnp.ones_like(loadings[0]).at[-1].set(0))  # flat for τ
    lower = cholesky(loadings.T @ gram[:-1, :-1] @ loadings + prior)
    solved = solve_lower(lower, jnp.column_stack([loadings.T, loadings.T @ gram[:-1, -1]]))
    spread, fitted = solved[:, :-1], solved[:, -1]
    floor = 1e4 * jnp.finfo(gram.dtype).eps * degrees
    unexplained = jnp.maximum(gram[-1, -1] - fitted @ fitted, floor)
    log = -(log_determinant(lower) + degrees * jnp.log(unexplained)) / 2
    return log, spread.T @ fitted, unexplained / (degrees - 2) * spread.T @ spread


@stage
def _widening(
    pooled: PooledSides, sentinels: Array, noise: Array, compared: Array
) -> tuple[Array, Array]:
    """(R,) twice: a factor on each sentinel's sd, and an sd to add, in those of the outcome.

    The first is for `noise` above what the model took. The second is for where the covariates give
    away the side, so that h there is only carried over from elsewhere.
    """
    squares = squared_distances(pooled.located(sentinels), pooled.means(pooled.coords))
    is_filled, is_treated = pooled.sums(pooled.counted) > 0, pooled.sums(pooled.treated) > 0

    def local_mean(values: Array, among: Array, count: int) -> Array:
        near = smallest(jnp.where(among[None], squares, jnp.inf), count)
        return jnp.mean(values[near], axis=1, where=among[near])

    sides = jnp.stack([is_treated, is_filled & ~is_treated])
    least = lax.map(partial(local_mean, compared, count=AROUND), sides).min(axis=0)
    factor = jnp.maximum(local_mean(noise, is_filled, 2 * AROUND), 1)
    return factor, _UNKNOWN * jnp.maximum(1 - least / LEAST_COMPARED, 0)


@stage
def _with_bands(
    mean: Array,
    cov: Array,
    to_jumps: Array,
    factor: Array,
    unknown: Array,
    unit: Array,
    level: Array,
) -> RobustCliff:
    """From the `_moments` and the `_widening`. `unit` is the outcome's sd."""
    cov = jnp.outer(factor, factor) * (to_jumps @ cov @ to_jumps.T) + jnp.outer(unknown, unknown)
    mean, cov, sd = unit * to_jumps @ mean, unit**2 * cov, unit * jnp.sqrt(jnp.diagonal(cov))
    half, band = ndtri((1 + level) / 2) * sd, _band_factor(cov / jnp.outer(sd, sd), level) * sd
    return RobustCliff(mean, sd, cov, mean - half, mean + half, mean - band, mean + band)


def _band_factor(correlation: Array, level: Array) -> Array:
    """How many sds hold all points at once, by the tube formula's bound (Naiman 1986)."""
    turns = 2 * jnp.arcsin(safe_sqrt((1 - jnp.diagonal(correlation, 1)) / 2))
    one = ndtri((1 + level) / 2)

    def slack(factor: Array) -> Array:
        crossings = jnp.minimum(turns / jnp.pi * jnp.exp(-(factor**2) / 2), 2 * ndtr(-factor))
        return 1 - level - 2 * ndtr(-factor) - crossings.sum()

    return root(slack, one - 1, one + 8)


# Positions along a border that is known only by its sentinels, and a process over them.


def feet(points: Array, sentinels: Array, overhang: float) -> Array:
    """(n, d): each point moved onto the line through its two nearest sentinels.

    A foot lies at most `overhang` times their gap from the nearer one. The sentinels need no order,
    so the border may be bent, closed or in pieces.
    """
    squares = squared_distances(points, sentinels)
    first = jnp.argmin(squares, axis=1)
    others = jnp.where(
        first[:, None] == jnp.arange(len(sentinels), dtype=first.dtype)[None], jnp.inf, squares
    )
    start = sentinels[first]
    step = sentinels[jnp.argmin(others, axis=1)] - start
    along = ratio(jnp.sum((points - start) * step, axis=1), jnp.sum(step**2, axis=1))
    return start + jnp.clip(along, -overhang, overhang)[:, None] * step


def spread_knots(pooled: PooledSides, sentinels: Array, count: int) -> tuple[Array, Array]:
    """Points spread over the sentinels and the cells' feet, and the length of border they span."""
    filled = pooled.sums(pooled.counted)[:, None] > 0
    on_border = feet(pooled.means(pooled.coords), sentinels, 1)
    points = jnp.vstack([sentinels, jnp.where(filled, on_border, sentinels[:1])])

    def farthest(squares: Array, _: None) -> tuple[Array, Array]:
        knot = points[jnp.argmax(squares)]
        return jnp.minimum(squares, squared_distances(points, knot[None])[:, 0]), knot

    from_the_centre = squared_distances(points, sentinels.mean(axis=0)[None])[:, 0]
    start = points[jnp.argmax(from_the_centre)]
    rest = loops.scan(farthest, squared_distances(points, start[None])[:, 0], length=count - 1)[1]
    knots = jnp.vstack([start, rest])
    return knots, jnp.maximum(safe_sqrt(12 * knots.var(axis=0).sum()), 1e-6)


def knot_covariance(knots: Array, lengthscale: Array) -> Array:
    """The Matérn 3/2 correlation among knots, some of which may coincide."""
    jitter = 1e3 * jnp.finfo(knots.dtype).eps ** 0.75
    correlation = Matern32(1.0, lengthscale)(knots, knots)
    return correlation + jitter * jnp.eye(len(knots), dtype=knots.dtype)
