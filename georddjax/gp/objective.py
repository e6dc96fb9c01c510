"""The negative log likelihood on the log scale, with its gradient and its curvature."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from georddjax._support.pytree import Pytree
from georddjax.gp import vecchia
from georddjax.gp.likelihood import Solution, active_count, joint_gram, solve_likelihood
from georddjax.gp.linalg import Block, Factored, map_stacks
from georddjax.gp.parameters import LogScale
from georddjax.gp.propagation import as_normal, settled_sites
from georddjax.gp.units import Units

TANGENTS_AT_ONCE = 32  # each takes the memory of a tile of the kernel matrix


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
    mesh: Any = dataclasses.field(metadata={"static": True})

    def __call__(self, point: Array) -> Array:
        return self._value_and_solution(point)[0]

    def unit_count(self) -> Array:
        """The number of units that count."""
        return active_count(self.space.origin._stacks(self.regions))

    def evaluate(self, point: Array) -> Evaluation:
        """Value, gradient and average information, from one factorisation.

        The average information (Gilmour, Thompson and Cullis 1995) is ½ (∂ᵢΣ α)'Σ⁻¹(∂ⱼΣ α) with
        α = Σ⁻¹y. It is close to the Hessian near the optimum, and costs only O(n²).
        """
        differentiate = jax.value_and_grad(self._value_and_solution, has_aux=True)
        (value, solution), gradient = differentiate(point)
        if isinstance(solution.factors[0], vecchia.Conditionals):
            return Evaluation(point, value, gradient, vecchia.information(self._stacks, point))
        alphas = map_stacks(Factored.solve, solution.factors, solution.residuals)
        moved = _jacobian(lambda u: _covariance_product(self._stacks(u), alphas), point)
        joint, _ = joint_gram(self._stacks(point), solution.factors, moved, None)
        return Evaluation(point, value, gradient, joint.gram / 2)

    def _stacks(self, point: Array) -> list[Block]:
        return self.space.model(point)._stacks(self.regions)

    def _value_and_solution(self, point: Array) -> tuple[Array, Solution]:
        solution = solve_likelihood(self._stacks(point), self.mesh)
        return -solution.log_density, solution


class FamilyObjective(Objective):
    """The same for yes-or-no and count outcomes."""

    family: str = dataclasses.field(metadata={"static": True})

    def __call__(self, point: Array) -> Array:
        normal, correction = self._normal(point)
        return normal(point) - correction

    def evaluate(self, point: Array) -> Evaluation:
        """The likelihood is stationary in settled sites, so the gradient can hold them."""
        normal, correction = self._normal(point)
        found = normal.evaluate(point)
        return found.replace(value=found.value - correction)

    def _normal(self, point: Array) -> tuple[Objective, Array]:
        sites, correction, _ = settled_sites(self.space.model(point), self.regions, self.family)
        model, regions = as_normal(self.space.origin, self.regions, sites)
        space = self.space.replace(origin=model, free=(*self.space.free, False))
        return Objective(space, regions, self.mesh), correction


def _jacobian(function: Callable[[Array], list[Array]], point: Array) -> list[Array]:
    """`jax.jacfwd`, in memory that does not grow with the number of parameters."""
    if len(point) <= TANGENTS_AT_ONCE:
        return jax.jacfwd(function)(point)
    axes = jnp.eye(len(point), dtype=point.dtype)
    rows = lax.map(
        lambda x: jax.jvp(function, (point,), (x,))[1], axes, batch_size=TANGENTS_AT_ONCE
    )
    return [jnp.moveaxis(x, 0, -1) for x in rows]


def _covariance_product(stacks: Sequence[Block], columns: Sequence[Array]) -> list[Array]:
    """Σv, stack by stack, for one column v."""
    pairs = zip(stacks, columns, strict=True)
    shared = sum(jnp.tensordot(stack.shared, v, ((0, 1), (0, 1))) for stack, v in pairs)

    def product(block: Block, v: Array) -> Array:
        linear = block.own @ (block.own.T @ v) + block.shared @ shared
        return (block.covariance_product(v) + linear)[:, 0]

    return map_stacks(product, stacks, columns)
