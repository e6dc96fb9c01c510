"""The marginal likelihood, with the linear terms integrated out by the Woodbury identity."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from georddjax._support.compiler import flat_mesh, jit, takes_mesh
from georddjax._support.lapack import cholesky, log_determinant, solve_lower, solve_upper
from georddjax._support.pytree import Pytree
from georddjax.gp.linalg import Block, factor, map_stacks
from georddjax.gp.model import BorderModel, prepare_regions
from georddjax.gp.units import Units
from georddjax.gp.vecchia import Conditionals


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


def log_densities(rows: Array, squares: Array, log_det: Array) -> Array:
    """The log density of many outcomes under Σ = K + FF', less its constant in 2π.

    For the columns [F, Y], `rows` are the rows of F in their Gram matrix under K⁻¹, and `squares`
    is its diagonal. The rest of that matrix is never formed.
    """
    features = len(rows)
    if features:
        lower = cholesky(rows[:, :features] + jnp.eye(features, dtype=rows.dtype))
        squares = squares[features:] - jnp.sum(solve_lower(lower, rows[:, features:]) ** 2, axis=0)
        log_det += log_determinant(lower)
    return -(squares + log_det) / 2


def whitened_log_densities(
    features: Array, outcomes: Array, log_det: Any, other_rows: Any = 0
) -> Array:
    """`log_densities`, given L⁻¹F and L⁻¹Y. Further units may add `other_rows`, but no squares."""
    columns = jnp.hstack([features, outcomes])
    return log_densities(features.T @ columns + other_rows, jnp.sum(columns**2, axis=0), log_det)


def joint_gram(
    stacks: Sequence[Block], factors: Sequence[Any], columns: Sequence[Array], mesh: Any
) -> tuple[Marginal, list[Array]]:
    """Z'Σ⁻¹Z and log |Σ| for the covariance Σ of all blocks, with Z given stack by stack.

    Also returns Z less its fitted linear terms, in the same layout.
    """

    def within(block: Block, factored: Any, z: Array) -> Marginal:
        gram, log_det = factored.gram_and_log_det(jnp.hstack([block.features, z]))
        return integrate_out(gram, log_det, block.own.shape[1])

    parts = map_stacks(within, stacks, factors, columns, mesh=mesh)
    every = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *parts)
    p = stacks[0].shared.shape[-1]
    joint = integrate_out(every.gram.sum(axis=0), every.log_det.sum(), p)

    residuals = []
    for stack, part, z in zip(stacks, parts, columns, strict=True):
        own = part.coefficients[..., p:] - part.coefficients[..., :p] @ joint.coefficients
        residuals.append(z - stack.own @ own - stack.shared @ joint.coefficients)
    return joint, residuals


class Solution(Pytree):
    """The likelihood and its by-products, stack by stack."""

    log_density: Array
    covariate_effects: Array  # (p,) the posterior mean of γ
    factors: list[Any]
    residuals: list[Array]  # the outcomes less the fitted linear terms, as one column


def solve_likelihood(stacks: Sequence[Block], mesh: Any = None) -> Solution:
    """Factor every block, and evaluate the normal density of the outcomes."""
    if stacks[0].neighbours is None:
        factors = map_stacks(factor, stacks, mesh=mesh)
    else:  # the mesh then spreads each region's units, not the regions
        factors, mesh = [Conditionals(stack, mesh) for stack in stacks], None
    joint, residuals = joint_gram(stacks, factors, [stack.y[..., None] for stack in stacks], mesh)
    constant = active_count(stacks) * math.log(2 * math.pi)
    for stack in stacks:
        if stack.contrasts is not None:  # each row's own noise is in the determinant already
            constant += stack.contrasts.sum() * math.log(2 * math.pi)
            constant += jnp.sum(jnp.maximum(stack.contrasts - 1, 0) * jnp.log(stack.noise))
    log_density = -(joint.gram[0, 0] + joint.log_det + constant) / 2
    return Solution(log_density, joint.coefficients[:, 0], factors, residuals)


def active_count(stacks: Sequence[Block]) -> Array:
    """The number of units whose weight is not 0."""
    return jnp.concatenate([stack.active.ravel() for stack in stacks]).sum(dtype=stacks[0].y.dtype)


@partial(jit, static_argnums=2)
def _log_marginal_likelihood(model: BorderModel, regions: Sequence[Units], mesh: Any) -> Array:
    return solve_likelihood(model._stacks(regions), mesh).log_density


@takes_mesh
def log_marginal_likelihood(
    model: BorderModel, regions: Sequence[Units], *, mesh: Mesh | None = None
) -> Array:
    """The log density of the outcomes, with surfaces and linear terms integrated out.

    The cost is cubic in each region's size, or linear after `vecchia`, and adds over regions.

    Args:
        model: The hyperparameters. `jax.grad` with respect to it returns a model.
        regions: A sequence of `Units`, one for each region.
        mesh: Devices over which to spread regions of equal size, or the units of Vecchia regions.

    Returns:
        A scalar, which is NaN if a covariance matrix is not numerically positive definite.

    Example:
        >>> import jax
        >>> import numpy as np
        >>> import georddjax as gx
        >>> rng = np.random.default_rng(0)
        >>> coords = rng.random((100, 2))
        >>> units = gx.Units(coords, np.sin(4 * coords[:, 0]) + rng.normal(0, 0.1, 100))
        >>> model = gx.Model(gx.kernels.Matern32(sigma=1.0, lengthscale=1.0), sigma_noise=0.1)
        >>> value, gradient = jax.value_and_grad(gx.log_marginal_likelihood)(model, [units])
        >>> print(f"{value:.1f}, {gradient.kernel.lengthscale:.1f}")
        38.7, -0.8
    """
    return _log_marginal_likelihood(*prepare_regions(model, regions), flat_mesh(mesh))


def outcome_products(model: BorderModel, outcomes: Sequence[Sequence[Units]]) -> jax.Array:
    """(2, 2): products of two outcomes under Σ⁻¹, from the sides with each and with their sum."""
    nothing = [units.replace(y=0 * units.y) for units in outcomes[0]]
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), nothing, *outcomes)
    values = jax.lax.map(lambda sides: log_marginal_likelihood(model, sides), stacked)
    a, b, both = 2 * (values[0] - values[1:])
    return jnp.array([[a, (both - a - b) / 2], [(both - a - b) / 2, b]])
