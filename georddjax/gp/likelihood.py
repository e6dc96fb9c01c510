"""The marginal likelihood, with the linear terms integrated out by the Woodbury identity."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from georddjax._lapack import cholesky, log_determinant, solve_lower, solve_upper
from georddjax._pytree import Pytree
from georddjax.gp.blocks import Block, map_blocks
from georddjax.gp.linalg import Factored, factor, gram_and_log_det
from georddjax.gp.model import BorderModel, prepare_regions
from georddjax.gp.units import Units


class Marginal(Pytree):
    """What is left of a Gram matrix after some leading features are integrated out."""

    gram: Array  # (k, k): Z'Σ⁻¹Z for the remaining columns Z
    log_det: Array  # log |Σ|
    coefficients: Array  # (features, k): their posterior means, with each column as the outcome


def integrate_out(gram: Array, log_det: Array, features: int) -> Marginal:
    """Go from K to Σ = K + FF', given the Gram matrix of the columns [F, Z] under K⁻¹."""
    if features == 0:
        return Marginal(gram, log_det, gram[:0])
    lower = cholesky(gram[:features, :features] + jnp.eye(features, dtype=gram.dtype))
    explained = solve_lower(lower, gram[:features, features:])
    return Marginal(
        gram[features:, features:] - explained.T @ explained,
        log_det + log_determinant(lower),
        solve_upper(lower, explained),
    )


def joint_gram(
    blocks: Sequence[Block], factors: Sequence[Factored], columns: Sequence[Array]
) -> tuple[Marginal, list[Array]]:
    """Z'Σ⁻¹Z and log |Σ| for the covariance Σ of all blocks, with Z given block by block.

    Also returns Z less its fitted linear terms, for each block.
    """

    def within(block: Block, factored: Factored, z: Array) -> Marginal:
        gram, log_det = gram_and_log_det(factored, jnp.hstack([block.features, z]))
        return integrate_out(gram, log_det, block.own.shape[1])

    parts = map_blocks(within, blocks, factors, columns)
    p = blocks[0].shared.shape[1]
    gram, log_det = jax.tree.map(lambda *x: sum(x), *((part.gram, part.log_det) for part in parts))
    joint = integrate_out(gram, log_det, p)

    residuals = []
    for block, part, z in zip(blocks, parts, columns, strict=True):
        own = part.coefficients[:, p:] - part.coefficients[:, :p] @ joint.coefficients
        residuals.append(z - block.own @ own - block.shared @ joint.coefficients)
    return joint, residuals


def factor_blocks(blocks: Sequence[Block]) -> list[Factored]:
    """Factor each block's covariance."""
    return map_blocks(factor, blocks)


def log_density(blocks: Sequence[Block], joint: Marginal) -> Array:
    """The normal log density of the outcomes, given `joint_gram` of the outcomes."""
    count = sum(jnp.sum(block.active, dtype=joint.gram.dtype) for block in blocks)
    return -(joint.gram[0, 0] + joint.log_det + count * math.log(2 * math.pi)) / 2


def outcome_columns(blocks: Sequence[Block]) -> list[Array]:
    """Each block's outcomes as one column."""
    return [block.y[:, None] for block in blocks]


@jax.jit
def _log_marginal_likelihood(model: BorderModel, regions: Sequence[Units]) -> Array:
    blocks = model._blocks(regions)
    joint, _ = joint_gram(blocks, factor_blocks(blocks), outcome_columns(blocks))
    return log_density(blocks, joint)


def log_marginal_likelihood(model: BorderModel, regions: Sequence[Units]) -> Array:
    """The log density of the outcomes, with surfaces and linear terms integrated out.

    The cost is cubic in each region's size, and adds over regions.

    Args:
        model: The hyperparameters. `jax.grad` with respect to it returns a model.
        regions: A sequence of `Units`, one for each region.

    Returns:
        A scalar, which is NaN if a covariance matrix is not numerically positive definite.
    """
    return _log_marginal_likelihood(*prepare_regions(model, regions))
