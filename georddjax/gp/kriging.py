"""Kriging: the posterior of linear functions of the surfaces, and of each unit given the rest."""

from collections.abc import Sequence
from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from georddjax._support.compiler import jit
from georddjax._support.inputs import cast, checked
from georddjax._support.lapack import solve_positive
from georddjax._support.numerics import kernel_product, map_in_chunks, safe_sqrt
from georddjax._support.pytree import Pytree
from georddjax.gp.likelihood import solve_likelihood
from georddjax.gp.linalg import Block, Probe, factor, map_blocks
from georddjax.gp.model import BorderModel, Model, prepare, prepare_regions, require_plain
from georddjax.gp.units import Units, by_part, could_count, covariate_count, from_above, pooled
from georddjax.gp.vecchia import Conditionals


class Target(Pytree):
    """The prior of R quantities of interest, as far as it comes from one block."""

    cross: Array  # (n, R): covariance with the block's surface at its units
    prior: Array  # (R, R): covariance due to that surface
    features: Array  # (R, q): loadings on the block's own coefficients


class Kriging(Pytree):
    """R quantities whose posterior mean is `weights.T @ y`."""

    weights: Array  # (n, R), over the units of all blocks
    cov: Array  # (R, R)


def pointwise(block: Block, probe: Probe) -> Target:
    """The values at each of the probe's points."""
    sign = jnp.broadcast_to(probe.sign, len(probe.points)).astype(probe.points.dtype)
    prior = jnp.outer(sign, sign) * block.kernel(probe.points, probe.points)
    return Target(sign[None] * block.cross(probe.points), prior, sign[:, None] * probe.features)


def averaged(block: Block, probe: Probe, weights: Array) -> Target:
    """One weighted sum over the probe's points, in memory linear in their number."""
    mix = probe.sign * weights[:, None]
    cross = kernel_product(block.kernel, block.coords, probe.points, mix)
    prior = mix.T @ kernel_product(block.kernel, probe.points, probe.points, mix)
    return Target(block.masked(cross), prior, mix.T @ probe.features)


def block_columns(own: Sequence[Array], shared: Sequence[Array]) -> list[Array]:
    """Each block's rows of the features of all blocks: [own of 0, own of 1, ..., shared]."""
    total = sum(part.shape[1] for part in own)
    rows, before = [], 0
    for mine, common in zip(own, shared, strict=True):
        padding = ((0, 0), (before, total - before - mine.shape[1]))
        rows.append(jnp.hstack([jnp.pad(mine, padding), common]))
        before += mine.shape[1]
    return rows


def condition(
    feature_gram: Array, mixed_gram: Array, cross_gram: Array, prior: Array, loadings: Array
) -> tuple[Array, Array]:
    """Condition on the data (Rasmussen and Williams 2006, equations 2.41 and 2.42).

    With K the block-diagonal covariance, F the features and C the cross-covariance, the first
    three arguments are F'K⁻¹F, F'K⁻¹C and C'K⁻¹C. `loadings` (R, q) are the targets' features,
    which lead F's columns. No wide prior variance is ever added and then subtracted.

    Returns:
        The posterior covariance, and B such that the unit weights are K⁻¹(C + FB).
    """
    width = len(feature_gram)
    unexplained = jnp.pad(loadings.T, ((0, width - loadings.shape[1]), (0, 0))) - mixed_gram
    correction = solve_positive(feature_gram + jnp.eye(width, dtype=prior.dtype), unexplained)
    cov = prior - cross_gram + unexplained.T @ correction
    return (cov + cov.T) / 2, correction


def solve_block(block: Block, cross: Array) -> Array:
    """K⁻¹[own, shared, cross]: the cubic part of kriging, which concerns one block alone."""
    return factor(block).solve(jnp.hstack([block.features, cross]))


def combine(blocks: Sequence[Block], targets: Sequence[Target], solved: Sequence[Array]) -> Kriging:
    """The posterior of the sum of the blocks' targets, given `solve_block` of each."""
    ends = [(block.own.shape[1], block.features.shape[1]) for block in blocks]
    own, shared, cross = zip(
        *(jnp.split(part, end, axis=1) for part, end in zip(solved, ends, strict=True)), strict=True
    )
    solved_features, solved_cross = jnp.vstack(block_columns(own, shared)), jnp.vstack(cross)
    features = jnp.vstack(block_columns([b.own for b in blocks], [b.shared for b in blocks]))
    feature_gram = features.T @ solved_features
    cov, correction = condition(
        (feature_gram + feature_gram.T) / 2,
        features.T @ solved_cross,
        jnp.vstack([target.cross for target in targets]).T @ solved_cross,
        sum((target.prior for target in targets[1:]), targets[0].prior),
        jnp.hstack([target.features for target in targets]),
    )
    return Kriging(solved_cross + solved_features @ correction, cov)


def krige(blocks: Sequence[Block], targets: Sequence[Target]) -> Kriging:
    """The posterior of the sum of the blocks' targets."""
    solved = map_blocks(solve_block, blocks, [target.cross for target in targets])
    return combine(blocks, targets, solved)


class Prediction(Pytree):
    """The posterior of a noise-free surface.

    Attributes:
        mean: (m,) at each point.
        sd: (m,) at each point.
        cov: (m, m) between the points, with `full_cov=True`, and otherwise None.
    """

    mean: Array
    sd: Array
    cov: ClassVar[Array | None] = None


class _JointPrediction(Prediction):
    """A class apart, so that a `Prediction` keeps the two fields that stored programs expect."""

    cov: Array  # type: ignore[misc]


def predict(model: Model, units: Units, points: ArrayLike, *, full_cov: bool = False) -> Prediction:
    """The posterior of one region's surface at `points` (m, d), with its intercept and trend.

    Noise is not included. Covariate effects are integrated out, and the surface is that of a unit
    whose covariates are all 0. Memory is linear in m, unless `full_cov` asks for the covariance.

    Example:
        >>> import numpy as np
        >>> import georddjax as gx
        >>> rng = np.random.default_rng(0)
        >>> coords = rng.random((100, 2))
        >>> units = gx.Units(coords, np.sin(4 * coords[:, 0]) + rng.normal(0, 0.1, 100))
        >>> model = gx.Model(gx.kernels.Matern32(sigma=1.0, lengthscale=1.0), sigma_noise=0.1)
        >>> print(f"{gx.predict(model, units, [[0.4, 0.5]]).mean[0]:.1f}")  # the truth is 1.0
        0.9
    """
    require_plain(model, "predict")
    model, (units,) = prepare(model, units=units)
    points = checked(points, "points", "m", units.coords.shape[1])
    return (_predict_jointly if full_cov else _predict)(model, units, cast(points, units.y.dtype))


@jit
def _predict_jointly(model: Model, units: Units, points: Array) -> Prediction:
    block = model._block(*from_above([units], model))
    kriging = krige([block], [pointwise(block, Probe(points, model._features(points), 1))])
    sd = safe_sqrt(jnp.diagonal(kriging.cov))
    return _JointPrediction(block.y @ kriging.weights, sd, kriging.cov)


@jit
def _predict(model: Model, units: Units, points: Array) -> Prediction:
    block = model._block(*from_above([units], model))
    factored = factor(block)
    solved_features = factored.solve(block.features)
    feature_gram = block.features.T @ solved_features

    def at(point: Array) -> Prediction:
        target = pointwise(block, Probe(point[None], model._features(point[None]), 1))
        solved = factored.solve(target.cross)
        variance, correction = condition(
            feature_gram,
            block.features.T @ solved,
            jnp.sum(target.cross * solved).reshape(1, 1),
            target.prior,
            target.features,
        )
        weights = solved + solved_features @ correction
        return Prediction(block.y @ weights[:, 0], safe_sqrt(variance[0, 0]))

    return map_in_chunks(jax.vmap(at), points, 1024)


def residualize(model: BorderModel, regions: Sequence[Units]) -> list[Units]:
    """The regions, less the posterior mean of the covariate effects, and without covariates.

    This is the first step of the two-step route of Rischard et al. (2021, section 3.2), which
    ignores the uncertainty in those effects. `cliff` does not need it.
    """
    return _residualize(*prepare_regions(model, regions))


@jit
def _residualize(model: BorderModel, regions: Sequence[Units]) -> list[Units]:
    """y − Dγ̂, with D the covariates and γ̂ the posterior mean of their effects."""
    gamma = solve_likelihood(model._stacks(from_above(regions, model))).covariate_effects
    gamma = jnp.where(jnp.arange(len(gamma)) < covariate_count(regions[0]), gamma, 0)  # not shocks
    # A row of weight 0 is adjusted too, as later derivatives by its weight read its outcome.
    every = [units.replace(weights=could_count(units).astype(gamma.dtype)) for units in regions]
    effects = jnp.concatenate([block.shared @ gamma for block in model._blocks(every)])
    return [
        units.replace(y=units.y - own, covariates=None)
        for units, own in zip(regions, by_part(effects, regions), strict=True)
    ]


# Leave-one-out residuals, from one factorisation (Rasmussen and Williams 2006, section 5.4.2).


class Residuals(Pytree):
    """Each unit against its prediction from all the others, over the regions in order.

    Attributes:
        residual: (n,) the outcome less that prediction. 0 for a unit of weight 0.
        sd: (n,) its standard deviation under the model. 1 for a unit of weight 0.
    """

    residual: Array
    sd: Array


def leave_one_out(model: BorderModel, regions: Sequence[Units]) -> Residuals:
    """Leave-one-out residuals. If the model is right, `residual / sd` is standard normal."""
    return _leave_one_out(*prepare_regions(model, regions))


@jit
def _leave_one_out(model: BorderModel, regions: Sequence[Units]) -> Residuals:
    left_out = residuals_of(model, from_above(regions, model))
    counted = pooled(regions).weights != 0
    return Residuals(jnp.where(counted, left_out.residual, 0), jnp.where(counted, left_out.sd, 1))


@partial(jit, static_argnums=2)
def residuals_of(model: BorderModel, regions: Sequence[Units], planned: bool = False) -> Residuals:
    """`leave_one_out`, for checked arguments. If `planned`, it follows any plan from `vecchia`.

    Unit i has the residual (Σ⁻¹y)ᵢ / (Σ⁻¹)ᵢᵢ, with variance 1 / (Σ⁻¹)ᵢᵢ.
    """
    alpha, diagonal, _ = _under_precision(model._blocks(regions), planned)
    return Residuals(alpha / diagonal, diagonal**-0.5)


def _under_precision(blocks: Sequence[Block], planned: bool) -> tuple[Array, Array, Array]:
    """Σ⁻¹y, the diagonal of Σ⁻¹, and Σ⁻¹ times the shared features."""
    features = block_columns([b.own for b in blocks], [b.shared for b in blocks])

    def solve(block: Block, columns: Array) -> tuple[Array, Array]:
        sparse = planned and block.neighbours is not None
        factored = Conditionals(block, None) if sparse else factor(block)
        return factored.solve_and_inverse_diagonal(jnp.column_stack([columns, block.y]))

    solved, diagonal = map(jnp.concatenate, zip(*map_blocks(solve, blocks, features), strict=True))
    gram = jnp.vstack(features).T @ solved
    precision = gram[:, :-1] + jnp.eye(len(gram), dtype=gram.dtype)
    correction = solve_positive((precision + precision.T) / 2, solved[:, :-1].T).T
    alpha = solved[:, -1] - correction @ gram[:, -1]
    diagonal -= jnp.sum(correction * solved[:, :-1], axis=1)
    return alpha, diagonal, correction[:, len(gram) - blocks[0].shared.shape[1] :]


def within_places(
    model: BorderModel,
    regions: Sequence[Units],
    places: Sequence[Units],
    index: Array,
    on_places: Array | None,
) -> tuple[Residuals, Array | None]:
    """The residuals of units, from their `Places`; and an estimate's weights on them.

    Unit i is at row `index[i]`, and its value without noise is its place's plus d'γ, where d is the
    difference in their shared features. Both results follow from the posterior of that value.
    """
    blocks = model._blocks(places)
    alpha, diagonal, solved = _under_precision(blocks, False)
    (y, noise, shared), (mean, pooled_noise, features) = (
        map(jnp.concatenate, zip(*((b.y, b.noise, b.shared) for b in parts), strict=True))
        for parts in (model._blocks(regions), blocks)
    )
    v, d = pooled_noise[index], shared - features[index]
    residual = y - (mean[index] - v * alpha[index] + d @ (features.T @ alpha))
    of_effects = jnp.sum(d * (d - d @ (features.T @ solved) + 2 * v[:, None] * solved[index]), 1)
    precision = (noise - v + v**2 * diagonal[index] - of_effects) / noise**2
    residuals = Residuals(residual / (noise * precision), precision**-0.5)
    if on_places is None:
        return residuals, None
    return residuals, (v * on_places[index, 0] - d @ (features.T @ on_places[:, 0])) / noise
