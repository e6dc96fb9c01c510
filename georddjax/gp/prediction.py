"""Posterior summaries within regions: the surface at new points, and covariate effects."""

from collections.abc import Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from georddjax._support.compiler import jit
from georddjax._support.inputs import cast, checked
from georddjax._support.numerics import map_in_chunks, safe_sqrt
from georddjax._support.pytree import Pytree
from georddjax.gp.kriging import condition, krige, pointwise
from georddjax.gp.likelihood import solve_likelihood
from georddjax.gp.linalg import Probe, factor
from georddjax.gp.model import BorderModel, Model, prepare, prepare_regions, require_plain
from georddjax.gp.units import Units, by_part, covariate_count
from georddjax.gp.weightless import could_count, from_above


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
    model, regions = prepare_regions(model, regions)
    return _residualize(model, regions)


@jit
def _residualize(model: BorderModel, regions: Sequence[Units]) -> list[Units]:
    gamma = solve_likelihood(model._stacks(from_above(regions, model))).covariate_effects
    gamma = jnp.where(jnp.arange(len(gamma)) < covariate_count(regions[0]), gamma, 0)  # not shocks
    # A row of weight 0 is adjusted too, as later derivatives by its weight read its outcome.
    every = [units.replace(weights=could_count(units).astype(gamma.dtype)) for units in regions]
    effects = jnp.concatenate([block.shared @ gamma for block in model._blocks(every)])
    return [
        units.replace(y=units.y - own, covariates=None)
        for units, own in zip(regions, by_part(effects, regions), strict=True)
    ]
