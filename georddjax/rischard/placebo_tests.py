"""Placebo sweeps of all three tests."""

from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh
from numpy.typing import ArrayLike

from georddjax._support.compiler import jit
from georddjax._support.devices import flat_mesh, takes_mesh
from georddjax._support.inputs import check_count
from georddjax._support.lapack import cholesky, log_determinant, solve_lower
from georddjax._support.numerics import simulated_p_value
from georddjax._support.pytree import Pytree
from georddjax.gp.likelihood import log_densities, whitened_log_densities
from georddjax.gp.model import Model, require_plain
from georddjax.gp.units import Units
from georddjax.rischard.arcs import Arc, Products, Splits, factor_arc, map_arcs, solve_arc
from georddjax.rischard.averages import Effect, sentinel_weights
from georddjax.rischard.chi2 import Significance, chi2_statistics, whitening
from georddjax.rischard.null import simulate
from georddjax.rischard.placebo import calibrated, prepare_placebo
from georddjax.rischard.split_prior import condition_split, split_features
from georddjax.splits import Lines, by_angle


class PlaceboTests(Pytree):
    """Three tests at each of A placebo borders. Every field has shape (A,).

    Attributes:
        late: The result of `placebo`, with exact p-values.
        chi2: The χ² test, with simulated p-values.
        likelihood_ratio: The likelihood-ratio test, with simulated p-values.
    """

    late: Effect
    chi2: Significance
    likelihood_ratio: Significance


@takes_mesh
def placebo_tests(
    key: Array,
    model: Model,
    units: Units,
    splits: Splits | ArrayLike,
    draws: int = 1000,
    *,
    n_sentinels: int = 100,
    mesh: Mesh | None = None,
) -> PlaceboTests:
    """`placebo`, with the χ² and likelihood-ratio tests as well.

    The null model is the same for every split, so one set of `draws` calibrates them all.
    """
    check_count(draws, "draws")
    if hasattr(splits, "plans"):
        raise ValueError("Only the LATE test can be swept on the approximate route.")
    require_plain(model, "A placebo sweep")
    model, units, plan = prepare_placebo(model, units, splits, n_sentinels)
    if isinstance(plan, Lines):
        raise TypeError(
            "placebo_tests cannot plan for traced angles, coordinates or weights. Call "
            "geometry.placebo_splits outside the transformation, and pass its result."
        )
    return by_angle(_placebo_tests(key, model, units, plan, draws, flat_mesh(mesh)), splits)


@partial(jit, static_argnums=(4, 5))
def _placebo_tests(
    key: Array, model: Model, units: Units, splits: Splits, draws: int, mesh: Mesh | None
) -> PlaceboTests:
    block = model._block(units)
    outcomes = jnp.column_stack([block.y, simulate(key, block, draws)])
    lower = cholesky(block.covariance())
    whitened = solve_lower(lower, block.features), solve_lower(lower, outcomes)
    one_surface = whitened_log_densities(*whitened, log_determinant(lower))
    features = split_features(block)
    f = features.shape[1]

    def test(values: Array) -> Significance:
        return Significance(values[0], simulated_p_value(values[0], values[1:]))

    def visit(products: Products, sentinels: Array) -> tuple[Any, Array, Array]:
        cov, correction = condition_split(model, products, sentinels)
        means = products.mixed[f:].T + correction.T @ products.features[:, f:]
        two_surfaces = log_densities(products.features, products.squares, products.log_det)
        w = sentinel_weights(cov, None)
        chi2 = chi2_statistics(whitening(cov), means)
        results = w @ cov @ w, test(chi2), test(two_surfaces - one_surface)
        return results, correction @ w, w

    vectors = jnp.concatenate([features, jnp.stack([outcomes.T] * 2)], axis=1)

    def one_arc(arc: Arc) -> tuple[Any, Array]:
        return solve_arc(block, arc, factor_arc(block, vectors, arc), f, visit)

    (variance, chi2, ratio), weights = map_arcs(one_arc, splits, mesh)
    return PlaceboTests(calibrated(block, variance, weights.T), chi2, ratio)
