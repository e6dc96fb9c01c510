"""Outcomes simulated under the null hypothesis."""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from georddjax._support.compiler import jit
from georddjax._support.inputs import check_count
from georddjax._support.lapack import cholesky
from georddjax.gp.blocks import Block
from georddjax.gp.model import BorderModel
from georddjax.gp.units import Units
from georddjax.rischard.cliff import prepare_sides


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
