"""The null hypothesis, that one surface spans both sides: outcomes from it, and variances."""

import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from georddjax._support.compiler import jit
from georddjax._support.inputs import cast, check_count, checked, known
from georddjax._support.lapack import cholesky
from georddjax._support.numerics import safe_sqrt
from georddjax.gp.linalg import Block
from georddjax.gp.model import BorderModel
from georddjax.gp.units import Units, pooled
from georddjax.rischard.cliff import prepare_sides


def null_sd(
    model: BorderModel, treated: Units, control: Units, weights: Sequence[ArrayLike] | ArrayLike
) -> Array:
    """The sd of any estimate `w_T @ treated.y + w_C @ control.y`, if there is no jump.

    This is √(w'Σ₀w), equation B.4 of Rischard et al. (2021). It calibrates an estimator of your
    own, whose p-value is 2Φ(−|estimate| / null_sd), provided that its weights do not depend on the
    outcomes. Memory is linear in the units, and units of weight 0 are left out.

    Args:
        model: The fitted model, whose null covariance Σ₀ is that of `simulate_null`.
        treated: The treated units.
        control: The control units.
        weights: The pair (w_T, w_C), or one array with the treated units first. For a jump the
            controls' weights sum to −1, so negate the second result of `unit_weights`.

    Example:
        >>> import numpy as np
        >>> import georddjax as gx
        >>> rng = np.random.default_rng(0)
        >>> north, south = rng.random((2, 100, 2))
        >>> treated, control = gx.Units(north, np.zeros(100)), gx.Units(-south, np.zeros(100))
        >>> noise = gx.Model(gx.kernels.Matern32(sigma=0.0, lengthscale=1.0), sigma_noise=1.0)
        >>> means = np.full(100, 1 / 100), np.full(100, -1 / 100)
        >>> print(f"{gx.null_sd(noise, treated, control, means):.4f}")  # the root of 2 / 100
        0.1414
    """
    model, sides = prepare_sides(model, treated, control)
    n, m = (len(units.y) for units in sides)
    given: Any = weights
    if hasattr(given, "__len__") and len(given) == 2 and np.ndim(next(iter(given))):
        pair = [checked(w, f"weights[{i}]", (n, m)[i]) for i, w in enumerate(given)]
    else:
        whole = checked(given, "weights (or a pair of arrays, one for each side)", n + m)
        pair = [whole[:n], whole[n:]]
    if all((w := known(x)) is not None and abs(w.sum() - 1) < 0.01 for x in pair):
        warnings.warn(
            "The weights of both sides sum to 1, so the estimate adds their levels. For a jump, "
            "as from unit_weights, negate the controls' weights.",
            stacklevel=2,
        )
    return _null_sd(model, sides, cast(pair, sides[0].y.dtype))


@jit
def _null_sd(model: BorderModel, sides: Sequence[Units], pair: Sequence[Array]) -> Array:
    weights = jnp.where(pooled(sides).weights != 0, jnp.concatenate(pair), 0)
    return safe_sqrt(null_variances(model._null_block(sides), weights[:, None])[0])


def null_variances(null: Block, weights: Array) -> Array:
    """(k,) w'Σ₀w for each column w of the unit weights (n, k)."""
    of_linear_terms = jnp.sum((null.features.T @ weights) ** 2, axis=0)
    return jnp.sum(weights * null.covariance_product(weights), axis=0) + of_linear_terms


def simulate_null(
    key: Array, model: BorderModel, treated: Units, control: Units, draws: int
) -> Array:
    """Outcomes at the units' locations when one surface, intercept and trend span both sides.

    Returns:
        (draws, n_T + n_C), treated first. Units of weight 0 get 0.
    """
    check_count(draws, "draws")
    return _simulate_null(key, *prepare_sides(model, treated, control), draws)


@partial(jit, static_argnums=3)
def _simulate_null(key: Array, model: BorderModel, sides: Sequence[Units], draws: int) -> Array:
    return simulate(key, model._null_block(sides), draws).T


def simulate(key: Array, block: Block, draws: int) -> Array:
    """(n, draws) outcomes from a block's prior."""
    n, width = block.features.shape
    normal = jax.random.normal(key, (n + width, draws), block.y.dtype)
    root = jnp.hstack([cholesky(block.covariance()), block.features])
    real = block.active if block.contrasts is None else block.active | (block.contrasts > 0)
    return jnp.where(real[:, None], root @ normal, 0)
