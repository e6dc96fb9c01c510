"""The terms of the robust model as columns over the cells, scaled so that the noise is white."""

import math
from functools import partial
from types import ModuleType
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from georddjax._support import loops
from georddjax._support.inputs import Values
from georddjax._support.lapack import cholesky, solve_positive
from georddjax._support.numerics import ratio, safe_sqrt
from georddjax._support.padding import padded
from georddjax._support.pytree import Pytree
from georddjax._support.stages import stage
from georddjax.identified import compared_share
from georddjax.robust import profiles
from georddjax.robust.arguments import EXACT_CELLS, MOST_COLUMNS, Clusters, Inversion
from georddjax.robust.layout import PooledSides, leading_axes

_DEPTH = 0.25  # in typical distances: there a unit counts 1/e as much as one on the line
_HALVINGS = 4
_BLEND = 0.25  # the width over which two halves blend, as a share of their radius
_SHORTEST = 0.02  # a radius, over `PooledSides.extent`, below which two halves blend into one
_SLOPE_SD = 0.7  # of bₖ over that of hₖ. More would hide a trend from the profile.
_SURFACE_SHARE = 0.3  # of the surface's variance, about what lies within a stretch
_BLOCK = 16_384  # clusters at a time, which bounds the memory


class Columns(NamedTuple):
    """Each cell's means over the sd of their noise, in the order of their integration."""

    clusters: Array  # (cells, c) whose coefficients are the shocks
    linear: Array  # (cells, p) the constant and the covariates
    stretches: Array  # (cells, 33 or 0) the `stretch_terms`, if the estimand calls for them
    curves: Array  # (cells, k) the profile's basis
    varying: Array  # (cells, v) any terms that vary along the border
    targets: Array  # (cells, 1 + q) the side and the standardised outcomes


class Terms(Pytree):
    """All that the likelihood needs to know of q outcomes, but the surface."""

    columns: Columns
    within: Array  # the Gram matrix of `linear` and `targets`, from differences within cells
    contrasts: Array  # the number of those differences that it holds
    degrees_of_freedom: Array  # of the residuals
    log_jacobian: Array  # what scaling the cells and the linear terms takes from a log density
    outcome_sds: Array  # (q,)

    def with_columns(self, **columns: Array) -> Self:
        """In place of those that it has."""
        return self.replace(columns=self.columns._replace(**columns))


@stage
def linear_terms(pooled: PooledSides, covariates: Array, y: Array) -> tuple[Array, Array]:
    """(n, p) the constant and the covariates; and (n,) what they and the side leave of y."""
    standard = pooled.standardised(jnp.column_stack([y, covariates]))[0]
    linear = _flat_sd(pooled) * jnp.column_stack([pooled.counted, standard[:, 1:]])
    with_side = jnp.column_stack([linear, 1e3 * _flat_sd(pooled) * _side(pooled)])
    return linear, standard[:, 0] - with_side @ _regression(with_side, standard[:, :1])[0][:, 0]


def _flat_sd(pooled: PooledSides) -> float:
    """A prior this wide is flat, and still lets indicators sum to the constant."""
    return 1e3 if pooled.running.dtype == jnp.float64 else 3.0


def _side(pooled: PooledSides) -> Array:
    return pooled.treated - pooled.counted * pooled.treated.sum() / pooled.counted.sum()


@stage
def curve_terms(pooled: PooledSides, scale: Array) -> Array:
    """`Columns.curves`. `scale` (cells,) is one over the sd of a mean's noise, or 0 if empty."""
    means = pooled.means_of(profiles.basis, pooled.running * pooled.prior.sharpness)
    return pooled.prior.bend * scale[:, None] * means


@stage
def in_cells(pooled: PooledSides, linear: Array, outcomes: Array, scale: Array) -> Terms:
    """For (n, q) outcomes, with the columns `linear` and `targets` alone.

    Differences within cells tell of the covariates' effects too. Their unexplained scatter is left
    out, so that the noise is judged at the scale of the cells.
    """
    (standard, sds), p = pooled.standardised(outcomes), linear.shape[1]
    both = jnp.column_stack([linear, _side(pooled), standard])
    means = pooled.means(both)
    deviations = safe_sqrt(pooled.weights)[:, None] * (both - means[pooled.cell])
    coefficients, gram = _regression(deviations[:, :p], deviations[:, p:])
    loadings = jnp.hstack([jnp.eye(p, dtype=gram.dtype), coefficients])
    linear, none, targets = jnp.split(scale[:, None] * means, [p, p], axis=1)
    contrasts, rank = lax.map(_rank, jnp.stack([gram, gram + linear.T @ linear]))
    left = jnp.round(jnp.sum(scale > 0, dtype=scale.dtype) + contrasts - rank - 1)
    return Terms(
        columns=Columns(none, linear, none, none, none, targets),
        within=loadings.T @ gram @ loadings,
        contrasts=contrasts,
        degrees_of_freedom=left - pooled.means(pooled.leverage[:, None]).sum(),
        log_jacobian=jnp.log(jnp.where(scale > 0, scale, 1)).sum()
        + rank * math.log(_flat_sd(pooled)),
        outcome_sds=sds,
    )


@stage
def compared_cells(pooled: PooledSides, linear: Array) -> Array:
    """(cells,) 1, but near 0 where the covariates give away the side, as fixed effects may."""
    side = _side(pooled)[:, None]
    left = side - linear @ _regression(linear, side)[0]
    return pooled.means(compared_share(left, jnp.where(side == 0, 1, side)))[:, 0]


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


def nearness(running: Values, xp: ModuleType = jnp) -> Values:
    """How much a unit counts as one at the border, given its distance over the typical one."""
    return xp.exp(-abs(running) / _DEPTH)


@stage
def stretch_terms(pooled: PooledSides, compared: Array, scale: Array) -> Array:
    """(cells, 33) the terms that make τ the mean jump over the units at the border (Lin 2013).

        y = … + (τ + Σₖ hₖ (φₖ − πₖ)) (T − ½) + Σₖ bₖ φₖ tanh(r) + …

    φₖ is how much a unit belongs to the k-th stretch of the border, and πₖ is the mean of φₖ over
    the units at the border, whose cells count as far as they are `compared`. Each stretch so has a
    jump of its own, and whatever the hₖ are, τ is the mean of the units' jumps. Without these terms
    a crowded stretch would count for less than its units, since neighbours share the surface. So
    would a heavy unit, and the last φₖ is the log of the weight.

    Each stretch also has a slope bₖ across the border. A skewed outcome is steepest where it is
    high, which one surface for the whole map would not expect.
    """
    weights = pooled.estimand_weights
    at_border = compared * pooled.sums(weights * nearness(pooled.running))
    values = [pooled.treated, pooled.running, jnp.log(weights + (1 - pooled.counted))]
    means = pooled.means(jnp.column_stack([*values, pooled.coords]))
    (side, running, log_weights), centres = means.T[:3], means[:, 3:]

    def halve(belonging: Array, bit: Array) -> tuple[Array, None]:
        """Rows that agree in their earlier bits are still one stretch, and are halved alike."""
        beyond = _beyond_the_middle(belonging * at_border[None], centres, running)
        return belonging * jax.nn.sigmoid(bit[:, None] * beyond / _BLEND), None

    bits = 2 * (np.arange(2**_HALVINGS) >> np.arange(_HALVINGS)[:, None] & 1) - 1
    whole = jnp.ones((2**_HALVINGS, len(side)), side.dtype)
    terms = jnp.vstack([loops.scan(halve, whole, bits.astype(side.dtype))[0], log_weights])
    jumps = (terms.T - (terms @ at_border / at_border.sum())[None]) * (side[:, None] - 0.5)
    return scale[:, None] * jnp.hstack(
        [jumps, _SLOPE_SD * terms[:-1].T * jnp.tanh(running)[:, None]]
    )


def jump_variance(strength: Array) -> Array:
    """The prior variance of each hₖ: that of the noise, and of a surface of this λ in a stretch.

    It must not grow with the shocks too, or a level jump would be evidence that those are small.
    """
    return 1 + _SURFACE_SHARE * strength


def _beyond_the_middle(weights: Array, centres: Array, running: Array) -> Array:
    """(k, cells) how far along the border each cell lies from k stretches' middles, in radii."""
    shares = ratio(weights, weights.sum(axis=1, keepdims=True))
    both = jnp.column_stack([centres, running])
    size, means = both.shape[1], shares @ both
    moments = shares @ (both[:, :, None] * both[:, None]).reshape(len(both), -1)
    moments = moments.T.reshape(size, size, -1) - means.T[:, None] * means.T[None]
    # What the distance predicts of a location lies across the border, and the rest along it.
    across = moments[:-1, -1] / (moments[-1:, -1] + _SHORTEST**2)
    scatter = moments[:-1, :-1] - across[:, None] * moments[None, -1, :-1]
    axes = leading_axes(scatter, means.T[:-1])
    axes = jnp.vstack([axes, -jnp.sum(axes * across, axis=0)]).T
    radius = jnp.sqrt(jnp.maximum(jnp.trace(scatter), 0) + _SHORTEST**2)
    return (axes @ both.T - jnp.sum(axes * means, axis=1, keepdims=True)) / radius[:, None]


# Clusters as columns over the cells. However many there are, they need no more than the cells.


def present(clusters: Clusters, counted: Array) -> Array:
    """(count,) whether each cluster has a unit that counts."""
    return jax.ops.segment_sum(counted, clusters.numbers, clusters.count) > 0


@stage
def cluster_terms(
    pooled: PooledSides,
    scale: Array,
    columns: Array,
    clusters: Clusters | None,
    second_loading: Array,
    route: Inversion | None,
) -> Array:
    """`Columns.clusters`: columns C, for which CC' is the covariance of the cells' shocks."""
    own = scale[: min(EXACT_CELLS, len(pooled.cell))] if route == Inversion.EXACT else scale
    parts = [own[:, None] * pooled.means(pooled.masked(columns))[: len(own)]]
    if columns.shape[1] > len(own):
        parts = [_root(parts[0] @ parts[0].T)]
    if clusters is not None and route != Inversion.NEIGHBOURS_AND_CLUSTER:
        parts.append(_columns(pooled, clusters, own, route))
    if clusters is not None and clusters.second is not None:
        loading = pooled.means(second_loading[:, None])[: len(own), 0]
        parts.append(_columns(pooled, clusters.second, own * loading, route))
    return padded(jnp.hstack(parts), len(scale))


def _columns(
    pooled: PooledSides, clusters: Clusters, scale: Array, route: Inversion | None
) -> Array:
    weights, ids, count, cells = pooled.weights, clusters.numbers, clusters.count, len(scale)
    if route != Inversion.EXACT and count > MOST_COLUMNS:  # the others have weight 0
        ids = (jnp.cumsum(present(clusters, pooled.counted), dtype=ids.dtype) - 1)[ids]
        count = MOST_COLUMNS
    loading = weights * ratio(scale, pooled.sums(weights)[:cells])[pooled.cell]
    shares = _Shares(loading, pooled.cell, ids)
    if count <= min(cells, _BLOCK):
        return shares.columns(cells, 0, count)
    if clusters.is_counted:
        return _from_covariance(cells, count, shares)
    # Few clusters must fill only the first columns, so that the others can be skipped.
    ways = [
        partial(_from_covariance, cells, count),
        partial(_Shares.columns, cells=cells, first=0, width=cells),
    ]
    return loops.switch((ids.max() < cells).astype(jnp.int32), ways, shares)


class _Shares(NamedTuple):
    """What each unit adds to its cell's loading on its cluster's shock."""

    loading: Array
    cell: Array
    cluster: Array | np.ndarray

    def columns(self, cells: int, first: Array | int, width: int) -> Array:
        column = jnp.where(self.cluster >= first, self.cluster - first, width)
        empty = jnp.zeros((cells, width), self.loading.dtype)
        return empty.at[self.cell, column].add(self.loading, mode="drop")


def _from_covariance(cells: int, count: int, shares: _Shares) -> Array:
    width = min(count, _BLOCK)

    @jax.checkpoint
    def add_block(cov: Array, first: Array) -> tuple[Array, None]:
        columns = shares.columns(cells, first, width)
        return cov + columns @ columns.T, None

    firsts = jnp.arange(0, count, width, dtype=shares.cluster.dtype)
    return _root(loops.scan(add_block, jnp.zeros((cells, cells), shares.loading.dtype), firsts)[0])


def _root(cov: Array) -> Array:
    jitter = 1e3 * jnp.finfo(cov.dtype).eps * jnp.trace(cov)
    return cholesky(cov + jitter * jnp.eye(len(cov), dtype=cov.dtype))
