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

from georddjax._support.inputs import cast, checked
from georddjax._support.lapack import cholesky, log_determinant, solve_lower, solve_positive
from georddjax._support.numerics import ratio, root, safe_sqrt, smallest, squared_distances
from georddjax._support.pytree import Pytree
from georddjax.gp.units import Units
from georddjax.identified import AROUND, INVERSE_VARIANCE, LEAST_COMPARED
from georddjax.kernels import Matern32
from georddjax.robust.along import feet, knot_covariance, spread_knots
from georddjax.robust.arguments import checked_level, checked_sides
from georddjax.robust.cells import compared_cells, noise_scale
from georddjax.robust.grid import Evidence
from georddjax.robust.mixture import likeliest
from georddjax.robust.prior import RobustPrior
from georddjax.robust.routes import run, weigh
from georddjax.robust.strip import Sides, Strip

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
        >>> found = robust_cliff(treated, control, (north[:, 1], south[:, 1]), line)
        >>> bool(np.all((found.band_lower < line[:, 0]) & (line[:, 0] < found.band_upper)))
        True
    """
    sides = checked_sides(treated, control, distances, prior, family, estimand)
    return cliff_of(sides, sentinels, level)


def cliff_of(sides: Sides, sentinels: ArrayLike, level: ArrayLike) -> RobustCliff:
    """`robust_cliff`, for sides that are already checked."""
    coords = sides.units[0].coords
    points = cast(checked(sentinels, "sentinels", "R", coords.shape[1]), coords.dtype)
    if len(points) == 0:
        raise ValueError("sentinels is empty. Give points along the border.")
    return run(_robust_cliff, sides, points, checked_level(level, sides))


def _robust_cliff(strip: Strip, sentinels: Array, level: Array) -> RobustCliff:
    evidence, roots, at_sentinels = _with_varying_jump(strip, sentinels)
    logs, means, covs = _components(evidence, roots)
    weights = jax.nn.softmax((logs + np.log(_WEIGHTS).astype(logs.dtype)[None]).ravel())
    means = means.reshape(len(weights), -1)
    centred = means - (weights @ means)[None]
    cov = jnp.tensordot(weights, covs.reshape(-1, *covs.shape[-2:]), 1)
    cov = at_sentinels @ (cov + centred.T @ (weights[:, None] * centred)) @ at_sentinels.T
    noise, unknown = _around(strip, strip.located(sentinels))
    cov = jnp.outer(noise, noise) * cov + evidence.scales[0] ** 2 * jnp.outer(unknown, unknown)
    mean, sd = at_sentinels @ (weights @ means), jnp.sqrt(jnp.diagonal(cov))
    each, all_at_once = (
        ndtri((1 + level) / 2) * sd,
        _band_factor(cov / jnp.outer(sd, sd), level) * sd,
    )
    ends = mean - each, mean + each, mean - all_at_once, mean + all_at_once
    return RobustCliff(mean, sd, cov, *ends)


def _around(strip: Strip, sentinels: Array) -> tuple[Array, Array]:
    """(R,) twice: a factor on each sentinel's sd, and an sd to add, in those of the outcome.

    The first is for noise above what the model took. The second is for where the covariates give
    away the side, so that h there is only carried over from elsewhere.
    """
    squares = squared_distances(sentinels, strip.means(strip.units.coords))
    is_filled, is_treated = strip.sums(strip.counted) > 0, strip.sums(strip.treated) > 0

    def local_mean(values: Array, among: Array, count: int) -> Array:
        near = smallest(jnp.where(among[None], squares, jnp.inf), count)
        return jnp.mean(values[near], axis=1, where=among[near])

    noise = jnp.ones_like(sentinels[:, 0])
    if strip.estimand != INVERSE_VARIANCE:
        outcome, tiles = strip.outcome, strip.tiles()
        taken = noise_scale(strip, outcome, tiles)
        local = noise_scale(strip.replace(estimand=INVERSE_VARIANCE), outcome, tiles)
        noise = local_mean(ratio(taken, local), is_filled, 2 * AROUND)
    compared = partial(local_mean, compared_cells(strip), count=AROUND)
    least = jnp.minimum(compared(is_treated), compared(is_filled & ~is_treated))
    return jnp.maximum(noise, 1), _UNKNOWN * jnp.maximum(1 - least / LEAST_COMPARED, 0)


def _with_varying_jump(strip: Strip, sentinels: Array) -> tuple[Evidence, Array, Array]:
    """The evidence with h's knots; each candidate's root; and (R, knots + 1): (h, τ) to jumps."""
    sentinels = strip.located(sentinels)
    knots, length = spread_knots(strip, sentinels, _KNOTS)
    lengthscales = length * _LENGTHSCALES.astype(length.dtype)
    covs = jax.vmap(partial(knot_covariance, knots))(lengthscales)
    roots = jnp.sqrt(_VARIANCES.astype(length.dtype))[:, None, None] * lax.map(cholesky, covs)
    typical = Matern32(1.0, lengthscales[_TYPICAL])

    def signed_kernel(coords: Array, treated: Array) -> Array:
        return (treated[:, None] - 0.5) * typical(feet(coords, sentinels, 1), knots)

    in_cells = strip.means_of(signed_kernel, strip.units.coords, strip.treated)
    both = jnp.vstack([in_cells, typical(sentinels, knots)])
    in_cells, between = jnp.split(solve_positive(covs[_TYPICAL], both.T).T, [len(in_cells)])
    evidence = weigh(strip, strip.units.y[:, None], in_cells)
    to_jumps = evidence.scales[0] * jnp.column_stack([between, jnp.ones_like(sentinels[:, 0])])
    return evidence, roots, to_jumps


def _components(evidence: Evidence, roots: Array) -> tuple[Array, Array, Array]:
    """By likely grid point and candidate: the log weight, and the mean and covariance of (h, τ)."""
    given = partial(_posterior, evidence.freedom)
    fits = lax.map(lambda gram: given(gram, roots[_TYPICAL])[0], lax.stop_gradient(evidence.gram))
    kept = likeliest(evidence.log_weight + fits, _KEPT)
    logs, means, covs = lax.map(
        lambda gram: lax.map(partial(given, gram), roots), evidence.gram[kept]
    )
    return evidence.log_weight[kept, None] + logs, means, covs


def _posterior(freedom: Array, gram: Array, factor: Array) -> tuple[Array, Array, Array]:
    """For h = factor × standard normals, from the Gram matrix of the knots, the side and y."""
    loadings = jax.scipy.linalg.block_diag(factor, jnp.ones_like(factor[:1, :1]))
    prior = jnp.diag(jnp.ones_like(loadings[0]).at[-1].set(0))  # flat for τ
    lower = cholesky(loadings.T @ gram[:-1, :-1] @ loadings + prior)
    solved = solve_lower(lower, jnp.column_stack([loadings.T, loadings.T @ gram[:-1, -1]]))
    spread, fitted = solved[:, :-1], solved[:, -1]
    floor = 1e4 * jnp.finfo(gram.dtype).eps * freedom
    unexplained = jnp.maximum(gram[-1, -1] - fitted @ fitted, floor)
    log = -(log_determinant(lower) + freedom * jnp.log(unexplained)) / 2
    return log, spread.T @ fitted, unexplained / (freedom - 2) * spread.T @ spread


def _band_factor(correlation: Array, level: Array) -> Array:
    """How many sds hold all points at once, by the tube formula's bound (Naiman 1986)."""
    turns = 2 * jnp.arcsin(safe_sqrt((1 - jnp.diagonal(correlation, 1)) / 2))
    one = ndtri((1 + level) / 2)

    def slack(factor: Array) -> Array:
        crossings = jnp.minimum(turns / jnp.pi * jnp.exp(-(factor**2) / 2), 2 * ndtr(-factor))
        return 1 - level - 2 * ndtr(-factor) - crossings.sum()

    return root(slack, one - 1, one + 8)
