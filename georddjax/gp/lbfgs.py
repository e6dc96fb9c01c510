"""The default search: optax's L-BFGS, preconditioned by the average information.

Each step evaluates the objective exactly once, at `trial`, and either moves there or backtracks.
The likelihood is thus compiled once, where a nested line search would compile it several times.
"""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from georddjax._support import loops
from georddjax._support.lapack import cholesky, solve_lower, solve_upper
from georddjax._support.pytree import Pytree

_MEMORY = 4
_PATIENCE = 8
_LONGEST_STEP = 2.0  # on the log scale
_QUADRATIC_RANGE = 0.7  # a longer step says little about the curvature where it ends


class Evaluation(Pytree):
    """The objective at one point."""

    point: Array  # (P,)
    value: Array
    gradient: Array  # (P,)
    information: Array  # (P, P): a positive semi-definite stand-in for the Hessian


class Search(Pytree):
    """The state of the search."""

    best: Evaluation
    trial: Array  # (P,) the point to evaluate next
    moves: Array  # (memory, P) the latest steps, oldest first
    surprises: Array  # (memory, P) the gradient's change over each, less the information's forecast
    values: Array  # of the latest accepted points, oldest first
    steps: Array
    converged: Array
    stopped: Array


def start(point: Array) -> Search:
    """A search that has evaluated nothing yet."""
    size = len(point)
    nothing = Evaluation(
        point, jnp.full((), jnp.nan, point.dtype), point * 0, jnp.zeros((size, size), point.dtype)
    )
    history, no = jnp.zeros((_MEMORY, size), point.dtype), jnp.zeros((), bool)
    values = jnp.full(_PATIENCE, jnp.inf, point.dtype)
    return Search(nothing, point, history, history, values, jnp.zeros((), jnp.int32), no, no)


def run(objective: Any, search: Search, max_steps: Any, tolerance: Any) -> Search:
    """Step until the search stops. `objective.evaluate(point)` must return an `Evaluation`."""
    return loops.while_loop(
        lambda search: ~search.stopped & (search.steps < max_steps),
        lambda search: advance(search, objective.evaluate(search.trial), tolerance),
        search,
    )


def advance(search: Search, new: Evaluation, tolerance: Any, enough: Any = 0) -> Search:
    """Choose the next trial point, given the evaluation of this one.

    A gain below `enough` also stops the search, without loosening the rule for a level ridge.
    """
    best = search.best
    move, change = new.point - best.point, new.gradient - best.gradient
    slope, first = best.gradient @ move, search.steps == 0
    finite = jnp.isfinite(new.value + jnp.sum(new.gradient) + jnp.sum(new.information))
    rounding = 100 * jnp.finfo(move.dtype).eps * jnp.abs(new.value)
    accepted = finite & (first | (new.value <= best.value + 1e-4 * slope + rounding))

    informative = (jnp.max(jnp.abs(move)) < _QUADRATIC_RANGE) & (move @ change > 0)
    moves = jnp.where(informative, jnp.vstack([search.moves[1:], move]), 0)
    surprise = change - (best.information + new.information) @ move / 2
    surprises = jnp.where(informative, jnp.vstack([search.surprises[1:], surprise]), 0)
    direction, gain = _direction(new, moves, surprises)
    # Where the surface looks like noise, σ and the noise trade off along a curved, level ridge.
    # The search could creep along it for hundreds of steps, and gain nothing that matters.
    level = (search.values[0] - new.value < 1000 * tolerance) & (gain < 1e4 * tolerance)
    done = level | (gain < jnp.maximum(jnp.maximum(tolerance, enough), rounding))
    values = jnp.append(search.values[1:], new.value)
    onward = Search(
        new, new.point + direction, moves, surprises, values, search.steps + 1, done, done
    )

    # Back off to the minimum of the parabola through what is known along the line.
    fraction = jnp.clip(-slope / (2 * (new.value - best.value - slope)), 0.1, 0.5)
    backward = search.replace(
        trial=best.point + jnp.where(finite, fraction, 0.25) * move,
        steps=search.steps + 1,
        stopped=first | (jnp.max(jnp.abs(move)) < 1e-6),
    )
    return jax.tree.map(lambda yes, no: jnp.where(accepted, yes, no), onward, backward)


def _damping(at: Evaluation) -> Array:
    """(P,) what is added to the diagonal of the information, as in Levenberg–Marquardt."""
    # As a scale heads for 0, its information vanishes faster than its gradient. Adding the
    # gradient's size keeps such steps bounded, and changes nothing at an interior optimum.
    against_rounding = 1e-8 + 1e3 * jnp.finfo(at.value.dtype).eps * jnp.diagonal(at.information)
    return jnp.abs(at.gradient) / _LONGEST_STEP + against_rounding


def _direction(at: Evaluation, moves: Array, surprises: Array) -> tuple[Array, Array]:
    """The next step, and the gain in log likelihood that remains to be had."""
    lower = cholesky(at.information + jnp.diag(_damping(at)))

    # Structured secants (Dennis, Martínez and Tapia 1989): the information is known here, so old
    # steps need only tell how the Hessian differs from it.
    changes = moves @ at.information + surprises
    convex = jnp.sum(moves * changes, axis=1, keepdims=True) > 0

    # L-BFGS starts from the identity, so replay its short history in coordinates where the
    # information is the identity.
    def path(increments: Array) -> Array:
        behind = jnp.cumsum(jnp.where(convex, increments, 0)[::-1], axis=0)[::-1]
        return -jnp.pad(behind, ((0, 1), (0, 0)))

    whitened = solve_lower(lower, jnp.vstack([changes, at.gradient]).T).T
    points, gradients = path(moves @ lower), whitened[-1] + path(whitened[:-1])
    lbfgs = optax.scale_by_lbfgs(memory_size=_MEMORY, scale_init_precond=False)

    def replay(state: Any, seen: tuple[Array, Array]) -> tuple[Any, Any]:
        update, state = lbfgs.update(seen[0], state, seen[1])
        return jax.tree.map(lambda new, old: new.astype(old.dtype), state, initial), update

    initial = lbfgs.init(points[0])
    update = loops.scan(replay, initial, (gradients, points))[1][-1].astype(lower.dtype)
    direction = -solve_upper(lower, update)
    direction /= jnp.maximum(1, jnp.max(jnp.abs(direction)) / _LONGEST_STEP)
    return direction, gradients[-1] @ update / 2
