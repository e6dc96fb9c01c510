"""The most likely hyperparameters at which the verdict of the test changes.

This maximises the likelihood subject to p = α, by the augmented Lagrangian method (Nocedal and
Wright 2006, section 17.3), with the search that `fit` uses for each inner problem.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from georddjax._support import loops
from georddjax._support.compiler import program
from georddjax._support.inputs import cast, check_probability
from georddjax._support.lapack import solve_positive
from georddjax._support.pytree import Pytree
from georddjax.gp import lbfgs
from georddjax.gp.fitting import objective_for, regular
from georddjax.gp.model import BorderModel
from georddjax.gp.objective import Evaluation, Objective
from georddjax.gp.units import Units
from georddjax.rischard.averages import Effect, late_of, prepare_late

_ROUNDS, _STEPS_PER_ROUND = 12, 25


class Overturn(Pytree):
    """Hyperparameters at which the p-value equals α.

    Attributes:
        model: Those hyperparameters.
        effect: The effect there.
        cost: The log likelihood given up, relative to the model passed in. Under about 2, the
            data cannot tell the two apart.
        converged: Whether the search reached such a point.
    """

    model: BorderModel
    effect: Effect
    cost: Array
    converged: Array


class _Problem(Pytree):
    objective: Objective
    sides: Sequence[Units]  # for the effect, which may take other stand-ins than the likelihood
    points: Array | np.ndarray
    weights: Array | None
    alpha: Array

    def effect(self, point: Array) -> Effect:
        model = self.objective.space.model(point)
        return late_of(model, self.sides, self.points, self.weights)

    def gap(self, point: Array) -> Array:
        """0 where p = α. On the log scale it is nearly linear in the hyperparameters."""
        found = self.effect(point)
        return jnp.log(jnp.abs(found.mean) / (found.null_sd * -ndtri(self.alpha / 2)))


class _Lagrangian(Pytree):
    problem: _Problem
    multiplier: Array
    penalty: Array

    def term(self, gap: Array) -> Array:
        return self.multiplier * gap + self.penalty * gap**2 / 2

    def evaluate(self, point: Array) -> Evaluation:
        at = self.problem.objective.evaluate(point)
        gap, slope = jax.value_and_grad(self.problem.gap)(point)
        return Evaluation(
            point,
            at.value + self.term(gap),
            at.gradient + jax.grad(self.term)(gap) * slope,
            at.information + self.penalty * jnp.outer(slope, slope),
        )


def overturn(
    model: BorderModel,
    treated: Units,
    control: Units,
    points: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    alpha: ArrayLike = 0.05,
    fixed: Sequence[str] | None = None,
) -> Overturn:
    """The least unlikely hyperparameters that bring the LATE's p-value to `alpha`.

    Start from the fitted model. For a significant effect this finds what would make it
    insignificant, and for an insignificant one the reverse. The search is local, so the cost is
    an upper bound. `fixed` is as in `fit`.
    """
    check_probability(alpha, "alpha")
    _, _, at, given = prepare_late(model, treated, control, points, weights)
    objective = objective_for(model, [treated, control], fixed)
    return overturn_of(objective, objective.regions, at, given, alpha)


def overturn_of(
    objective: Objective,
    sides: Sequence[Units],
    points: Array | np.ndarray,
    weights: Array | None,
    alpha: ArrayLike,
) -> Overturn:
    """`overturn`, for arguments that are already checked."""
    return program(_overturn)(
        _Problem(objective, sides, points, weights, cast(alpha, points.dtype))
    )


def _overturn(problem: _Problem) -> Overturn:
    point, _, _, converged = _solve(problem)
    losses = lax.map(problem.objective, jnp.stack([point, 0 * point]))
    model = problem.objective.space.model(point)
    return Overturn(model, problem.effect(point), losses[0] - losses[1], converged)


@jax.custom_jvp
@loops.in_turn  # in step, every search of a batch would take as long as the longest
def _solve(problem: _Problem) -> tuple[Array, Array, Array, Array]:
    def improve(state: tuple) -> tuple:
        point, multiplier, penalty, _, rounds = state
        lagrangian = _Lagrangian(problem, multiplier, penalty)
        search = lbfgs.run(lagrangian, lbfgs.start(point), _STEPS_PER_ROUND, 1e-5)
        gap = problem.gap(search.best.point)
        done = search.converged & (jnp.abs(gap) < 1e-4)
        return search.best.point, multiplier + penalty * gap, 4 * penalty, done, rounds + 1

    origin = problem.objective.space.zero()
    zero = jnp.zeros((), origin.dtype)
    return loops.while_loop(
        lambda state: ~state[3] & (state[4] < _ROUNDS),
        improve,
        (origin, zero, zero + 1000, jnp.zeros((), bool), 0),
    )[:4]


@_solve.defjvp
def _solve_jvp(primals: tuple[_Problem], tangents: tuple[_Problem]) -> tuple[tuple, tuple]:
    """Move so that the Lagrangian stays stationary and the gap stays 0."""
    point, multiplier, penalty, converged = solution = _solve(*primals)

    def conditions(problem: _Problem, at: Array) -> tuple[Array, Array]:
        def both(at: Array) -> tuple[Array, Array]:
            gap = problem.gap(at)
            return problem.objective(at) + _Lagrangian(problem, multiplier, penalty).term(gap), gap

        return jax.grad(both, has_aux=True)(at)

    # One linearisation serves for the curvature, the slope and the tangent: it is slow to compile.
    _, linear = jax.linearize(conditions, primals[0], point)
    still, identity = (
        jax.tree.map(jnp.zeros_like, tangents[0]),
        jnp.eye(len(point), dtype=point.dtype),
    )
    curvature, slope = lax.map(lambda step: linear(still, step), identity)
    curvature = regular(curvature)
    d_gradient, d_gap = linear(tangents[0], jnp.zeros_like(point))
    free, along = solve_positive(curvature, -d_gradient), solve_positive(curvature, slope)
    d_multiplier = (d_gap + slope @ free) / (slope @ along)
    unchanged = jnp.zeros_like(penalty), jnp.zeros_like(converged, jax.dtypes.float0)
    return solution, (free - d_multiplier * along, d_multiplier, *unchanged)
