"""The most likely hyperparameters at which the verdict of the test changes.

This maximises the likelihood subject to p = α, by the augmented Lagrangian method (Nocedal and
Wright 2006, section 17.3), with the search that `fit` uses for each inner problem.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri
from jax.typing import ArrayLike
from numpy import typing as npt

from georddjax._support import loops
from georddjax._support.compiler import Result, program
from georddjax._support.inputs import cast, check_probability, to_host
from georddjax._support.lapack import solve_positive
from georddjax._support.pytree import Pytree
from georddjax.gp import lbfgs
from georddjax.gp.closures import unsealed
from georddjax.gp.fitting import Objective, objective_for, regular
from georddjax.gp.model import BorderModel
from georddjax.gp.parameters import LogScale, warn_of_freed_priors
from georddjax.gp.units import Units
from georddjax.rischard.cliff import Effect, late_of, prepare_late

_ROUNDS, _STEPS_PER_ROUND = 12, 25

State = TypeVar("State")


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
    points: Array
    weights: Array | None
    alpha: Array

    def effect(self, point: Array) -> Effect:
        model = self.objective.space.model(point)
        return late_of(model, self.objective.regions, self.points, self.weights)

    def gap(self, point: Array) -> Array:
        return _gap(self.effect(point), self.alpha)


def _gap(effect: Effect, alpha: ArrayLike) -> Array:
    """0 where p = α. On the log scale it is nearly linear in the hyperparameters."""
    return jnp.log(jnp.abs(effect.mean) / (effect.null_sd * -ndtri(alpha / 2)))


class _Round(NamedTuple):
    """The search between two inner problems."""

    point: Array
    multiplier: Array
    penalty: Array
    converged: Array
    number: Array

    def term(self, gap: Array) -> Array:
        """What the augmented Lagrangian adds to the loss."""
        return self.multiplier * gap + self.penalty * gap**2 / 2

    def augmented(self, loss: lbfgs.Evaluation, gap: Array, slope: Array) -> lbfgs.Evaluation:
        return lbfgs.Evaluation(
            loss.point,
            loss.value + self.term(gap),
            loss.gradient + jax.grad(self.term)(gap) * slope,
            loss.information + self.penalty * jnp.outer(slope, slope),
        )

    def following(self, search: lbfgs.Search, gap: Array) -> "_Round":
        done = search.converged & (jnp.abs(gap) < 1e-4)
        multiplier = self.multiplier + self.penalty * gap
        return _Round(search.best.point, multiplier, 4 * self.penalty, done, self.number + 1)


def overturn(
    model: BorderModel,
    treated: Units,
    control: Units,
    points: npt.ArrayLike,
    weights: npt.ArrayLike | None = None,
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
    warn_of_freed_priors(model, fixed, stacklevel=2)
    problem = _Problem(objective, at, given, cast(alpha, at.dtype))
    return unsealed(program(_overturn)(problem), model)


def _overturn(problem: _Problem) -> Overturn:
    point, _, _, converged, _ = _solve(problem)
    losses = lax.map(problem.objective, jnp.stack([point, 0 * point]))
    model = problem.objective.space.model(point)
    return Overturn(model, problem.effect(point), losses[0] - losses[1], converged)


def overturn_stepwise(
    objective: Objective,
    effect_and_slope: Callable[[BorderModel], tuple[Effect, np.ndarray]],
    alpha: float,
) -> Overturn:
    """`overturn` with its loops in Python, where it can reuse the programs of a fit.

    The slope is that of log(|mean| / null_sd) in the objective's coordinates.
    """
    loss = _remembered(lambda point: program(Objective.evaluate)(objective, point))

    @_remembered
    def model_effect_and_slope(point: Array) -> tuple[BorderModel, Effect, np.ndarray]:
        model = to_host(program(LogScale.model, small=True)(objective.space, point))
        return model, *effect_and_slope(model)

    def gap_and_slope(point: Array) -> tuple[Array, np.ndarray]:
        _, effect, slope = model_effect_and_slope(point)
        return program(_gap, small=True)(effect, alpha), slope

    origin = objective.space.zero()
    last = _search(loss, gap_and_slope, origin, _python_loop)
    model, effect, _ = model_effect_and_slope(last.point)
    cost = np.subtract(loss(last.point).value, loss(origin).value)
    return to_host(Overturn(model, effect, cost, last.converged))


def _remembered(function: Callable[[Array], Result]) -> Callable[[Array], Result]:
    """Each round starts at a point that the one before it has evaluated."""
    at_coordinates = cache(lambda *coordinates: function(jax.device_put(np.array(coordinates))))
    return lambda point: at_coordinates(*np.asarray(point))


def _python_loop(
    goes_on: Callable[[State], ArrayLike], step: Callable[[State], State], state: State
) -> State:
    while goes_on(state):
        state = step(state)
    return state


def _search(
    loss: Callable[[Array], lbfgs.Evaluation],
    gap_and_slope: Callable[[Array], tuple[Array, ArrayLike]],
    origin: Array,
    loop: Callable,
) -> _Round:
    """`loop` is `loops.while_loop`, or the same in Python."""

    def improve(current: _Round) -> _Round:
        def step(search: lbfgs.Search) -> lbfgs.Search:
            parts = loss(search.trial), *gap_and_slope(search.trial)
            evaluation = program(_Round.augmented, small=True)(current, *parts)
            return program(lbfgs.advance, small=True)(search, evaluation, 1e-5, 0.0)

        start = program(lbfgs.start, small=True)(current.point)
        search = loop(lambda s: ~s.stopped & (s.steps < _STEPS_PER_ROUND), step, start)
        gap, _ = gap_and_slope(search.best.point)
        return program(_Round.following, small=True)(current, search, gap)

    first = program(_first_round, small=True)(origin)
    return loop(lambda last: ~last.converged & (last.number < _ROUNDS), improve, first)


def _first_round(origin: Array) -> _Round:
    zero = jnp.zeros((), origin.dtype)
    return _Round(origin, zero, zero + 1000, jnp.zeros((), bool), jnp.zeros((), jnp.int32))


@jax.custom_jvp
@loops.in_turn  # in step, every search of a batch would take as long as the longest
def _solve(problem: _Problem) -> _Round:
    objective, gap_and_slope = problem.objective, jax.value_and_grad(problem.gap)
    return _search(objective.evaluate, gap_and_slope, objective.space.zero(), loops.while_loop)


@_solve.defjvp
@loops.in_full_precision
def _solve_jvp(primals: tuple[_Problem], tangents: tuple[_Problem]) -> tuple[_Round, _Round]:
    """Move so that the Lagrangian stays stationary and the gap stays 0."""
    point, _, penalty, *counters = solution = _solve(*primals)

    def conditions(problem: _Problem, at: Array) -> tuple[Array, Array]:
        def both(at: Array) -> tuple[Array, Array]:
            gap = problem.gap(at)
            return problem.objective(at) + solution.term(gap), gap

        return jax.grad(both, has_aux=True)(at)

    # One linearisation serves for the curvature, the slope and the tangent: it is slow to compile.
    _, linear = jax.linearize(conditions, primals[0], point)
    still = jax.tree.map(jnp.zeros_like, tangents[0])
    identity = jnp.eye(len(point), dtype=point.dtype)
    curvature, slope = lax.map(lambda step: linear(still, step), identity)
    curvature = regular(curvature)
    d_gradient, d_gap = linear(tangents[0], jnp.zeros_like(point))
    free, along = solve_positive(curvature, -d_gradient), solve_positive(curvature, slope)
    d_multiplier = (d_gap + slope @ free) / (slope @ along)
    unchanged = jnp.zeros_like(penalty), *(jnp.zeros_like(x, jax.dtypes.float0) for x in counters)
    return solution, _Round(free - d_multiplier * along, d_multiplier, *unchanged)
