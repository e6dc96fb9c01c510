"""The terms of the robust model as columns over the cells, scaled so that the noise is white."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from georddjax._support.lapack import solve_positive
from georddjax._support.numerics import safe_sqrt
from georddjax._support.pytree import Pytree
from georddjax.identified import DENSITY, compared_share
from georddjax.robust import profiles
from georddjax.robust.clusters import members
from georddjax.robust.noise import noise_precisions
from georddjax.robust.stretches import stretch_terms
from georddjax.robust.strip import Strip


class CellColumns(Pytree):
    """Each cell's means, times `scale`."""

    scale: Array  # (cells,) one over the sd of a mean's noise, or 0 for an empty cell
    members: Array  # (cells, c) of the clusters
    linear: Array  # (cells, p) the constant and the covariates
    stretches: Array  # (cells, 33 or 0) the `stretch_terms`, if the estimand calls for them
    curves: Array  # (cells, k) the profile's basis, then any terms that vary along the border
    targets: Array  # (cells, 1 + q) the side and the outcomes
    within: Array  # the Gram matrix of the last four, from the differences within cells
    contrasts: Array  # the number of those differences that it holds
    freedom: Array  # the residual degrees of freedom
    log_jacobian: Array  # what scaling the cells and the linear terms takes from a log density

    @property
    def columns(self) -> Array:
        """All terms side by side, in the order in which they are integrated out."""
        return jnp.hstack([self.members, self.linear, self.stretches, self.curves, self.targets])


def noise_scale(strip: Strip, outcome: Array, tiles: Array | None) -> Array:
    """`CellColumns.scale`, for an (n,) standardised outcome. `tiles` are `Strip.tiles`."""
    return safe_sqrt(noise_precisions(strip, residuals_of(strip, outcome), tiles))


def residuals_of(strip: Strip, outcome: Array) -> Array:
    """(n,) what the covariates and the side leave of it."""
    linear = _linear(strip)
    with_side = jnp.column_stack([linear, 1e3 * linear[:, 0].max() * _side(strip)])
    return outcome - with_side @ _regression(with_side, outcome[:, None])[0][:, 0]


def _linear(strip: Strip) -> Array:
    columns = [strip.counted, strip.standardised(strip.units.covariates)[0]]
    return _flat_sd(strip) * jnp.column_stack(columns)


def _flat_sd(strip: Strip) -> float:
    """A prior this wide is flat, and still lets indicators sum to the constant."""
    return 1e3 if strip.running.dtype == jnp.float64 else 3.0


def _side(strip: Strip) -> Array:
    return strip.treated - strip.counted * strip.treated.sum() / strip.counted.sum()


def in_cells(
    strip: Strip, outcomes: Array, scale: Array, varying: Array | None = None
) -> CellColumns:
    """For (n, q) standardised outcomes. `varying` are the cells' means of any further terms."""
    prior = strip.prior
    linear, targets = _linear(strip), jnp.column_stack([_side(strip), outcomes])
    curves = prior.bend * strip.means_of(profiles.basis, strip.running * prior.sharpness)
    curves = curves if varying is None else jnp.hstack([curves, varying])
    stretches = curves[:, :0]
    if strip.estimand == DENSITY and varying is None:
        stretches = stretch_terms(strip, compared_cells(strip))
    means = strip.means(linear), stretches, curves, strip.means(targets)
    terms: tuple[Array, Array, Array, Array] = jax.tree.map(lambda x: scale[:, None] * x, means)
    gap = stretches.shape[1] + curves.shape[1]
    within, within_rank = _within_cells(strip, linear, gap, targets)
    p = linear.shape[1]
    rank = _rank(within[:p, :p] + terms[0].T @ terms[0])
    freedom = jnp.round(jnp.sum(scale > 0, dtype=scale.dtype) + within_rank - rank - 1)
    if (leverage := getattr(strip.units, "leverage", None)) is not None:
        freedom -= strip.means(leverage[:, None]).sum()
    jacobian = jnp.log(jnp.where(scale > 0, scale, 1)).sum() + rank * math.log(_flat_sd(strip))
    return CellColumns(scale, members(strip, scale), *terms, within, within_rank, freedom, jacobian)


def compared_cells(strip: Strip) -> Array:
    """(cells,) 1, but near 0 where the covariates give away the side, as fixed effects may."""
    linear, side = _linear(strip), _side(strip)[:, None]
    if linear.shape[1] == 1:
        return jnp.ones(strip.capacity, side.dtype)
    left = side - linear @ _regression(linear, side)[0]
    return strip.means(compared_share(left, jnp.where(side == 0, 1, side)))[:, 0]


def _within_cells(strip: Strip, linear: Array, gap: int, targets: Array) -> tuple[Array, Array]:
    """What differences within cells say of the covariates' effects: a Gram matrix, and its rank.

    Their unexplained scatter is left out, so that the noise is judged at the scale of the cells.
    """
    both, p = jnp.hstack([linear, targets]), linear.shape[1]
    deviations = safe_sqrt(strip.units.weights)[:, None] * (both - strip.means(both)[strip.cell])
    coefficients, gram = _regression(deviations[:, :p], deviations[:, p:])
    loadings = jnp.hstack([jnp.eye(p, p + gap, dtype=gram.dtype), coefficients])
    return loadings.T @ gram @ loadings, _rank(gram)


def _with_prior_precision(gram: Array) -> Array:
    """Plus the precision of a standard normal prior, and enough more to outweigh rounding."""
    return gram + jnp.diag(1 + 100 * jnp.finfo(gram.dtype).eps * jnp.diagonal(gram))


def _regression(features: Array, columns: Array) -> tuple[Array, Array]:
    """Coefficients under a standard normal prior, and the features' Gram matrix."""
    gram = features.T @ features
    return solve_positive(_with_prior_precision(gram), features.T @ columns), gram


def _rank(gram: Array) -> Array:
    """The number of directions in which a Gram matrix is far above rounding and the prior."""
    gram = lax.stop_gradient(gram)
    return jnp.trace(solve_positive(_with_prior_precision(gram), gram))
