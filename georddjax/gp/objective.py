"""The negative log likelihood on the log scale, with its gradient and its curvature."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from georddjax._pytree import Pytree
from georddjax.gp.blocks import Block, map_blocks
from georddjax.gp.likelihood import factor_blocks, joint_gram, log_density, outcome_columns
from georddjax.gp.parameters import LogScale
from georddjax.gp.units import Units


class Evaluation(Pytree):
    """The objective at one point."""

    point: Array  # (P,)
    value: Array
    gradient: Array  # (P,)
    information: Array  # (P, P): a positive semi-definite stand-in for the Hessian


class Objective(Pytree):
    """What `fit` minimises."""

    space: LogScale
    regions: Sequence[Units]

    def __call__(self, point: Array) -> Array:
        return self._value_and_solution(point)[0]

    def unit_count(self) -> Array:
        """The number of units that count."""
        blocks = self.space.origin._blocks(self.regions)
        return jnp.concatenate([block.active for block in blocks]).sum(dtype=blocks[0].y.dtype)

    def evaluate(self, point: Array) -> Evaluation:
        """Value, gradient and average information, from one factorisation.

        The average information (Gilmour, Thompson and Cullis 1995) is ½ (∂ᵢΣ α)'Σ⁻¹(∂ⱼΣ α) with
        α = Σ⁻¹y. It is close to the Hessian near the optimum, and costs only O(n²).
        """
        differentiate = jax.value_and_grad(self._value_and_solution, has_aux=True)
        (value, (factors, residuals)), gradient = differentiate(point)
        alphas = map_blocks(lambda factored, residual: factored.solve(residual), factors, residuals)
        moved = jax.jacfwd(lambda u: _covariance_product(self._blocks(u), alphas))(point)
        joint, _ = joint_gram(self._blocks(point), factors, moved)
        return Evaluation(point, value, gradient, joint.gram / 2)

    def _blocks(self, point: Array) -> list[Block]:
        return self.space.model(point)._blocks(self.regions)

    def _value_and_solution(self, point: Array) -> tuple[Array, Any]:
        blocks = self._blocks(point)
        factors = factor_blocks(blocks)
        joint, residuals = joint_gram(blocks, factors, outcome_columns(blocks))
        return -log_density(blocks, joint), (factors, residuals)


def _covariance_product(blocks: Sequence[Block], columns: Sequence[Array]) -> list[Array]:
    """Σv, block by block, for one column v."""
    shared = sum(block.shared.T @ v for block, v in zip(blocks, columns, strict=True))

    def product(block: Block, v: Array) -> Array:
        linear = block.own @ (block.own.T @ v) + block.shared @ shared
        return (block.covariance_product(v) + linear)[:, 0]

    return map_blocks(product, blocks, columns)
