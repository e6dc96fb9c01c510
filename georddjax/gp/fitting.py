"""Maximum marginal likelihood: the objective on the log scale, its minimum and its derivatives."""

import dataclasses
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Generic

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.sharding import Mesh

from georddjax._support import loops
from georddjax._support.compiler import flat_mesh, program, takes_mesh
from georddjax._support.inputs import as_scale, cast, check_count, known
from georddjax._support.lapack import eigh, solve_positive
from georddjax._support.loops import in_full_precision
from georddjax._support.pytree import Pytree
from georddjax.gp import lbfgs, vecchia
from georddjax.gp.closures import unsealed
from georddjax.gp.likelihood import Solution, active_count, joint_gram, solve_likelihood
from georddjax.gp.linalg import Block, Factored, map_stacks
from georddjax.gp.model import ModelT, SameModel, prepare_regions
from georddjax.gp.parameters import (
    LogScale,
    free_leaves,
    held_at_zero,
    signed_leaves,
    warn_of_freed_priors,
)
from georddjax.gp.propagation import as_normal, settled_sites
from georddjax.gp.units import Units, check_outcomes

_TANGENTS_AT_ONCE = 32  # each takes the memory of a tile of the kernel matrix
MAX_STEPS = 500
TOLERANCE = 1e-6
_FAR = 10  # a parameter that fell by less is not worth another program to check it
_AS_WELL = 1e-3  # of log likelihood: what the search itself gives up on a level ridge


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

    def evaluate(self, point: Array) -> lbfgs.Evaluation:
        """Value, gradient and average information, from one factorisation.

        The average information (Gilmour, Thompson and Cullis 1995) is ½ (∂ᵢΣ α)'Σ⁻¹(∂ⱼΣ α) with
        α = Σ⁻¹y. It is close to the Hessian near the optimum, and costs only O(n²).
        """
        differentiate = jax.value_and_grad(self._value_and_solution, has_aux=True)
        (value, solution), gradient = differentiate(point)
        if isinstance(solution.factors[0], vecchia.Conditionals):
            return lbfgs.Evaluation(
                point, value, gradient, vecchia.information(self._stacks, point)
            )
        alphas = map_stacks(Factored.solve, solution.factors, solution.residuals)
        moved = _jacobian(lambda u: _covariance_product(self._stacks(u), alphas), point)
        joint, _ = joint_gram(self._stacks(point), solution.factors, moved, None)
        return lbfgs.Evaluation(point, value, gradient, joint.gram / 2)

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

    def evaluate(self, point: Array) -> lbfgs.Evaluation:
        """The likelihood is stationary in settled sites, so the gradient can hold them."""
        normal, correction = self._normal(point)
        evaluation = normal.evaluate(point)
        return evaluation.replace(value=evaluation.value - correction)

    def _normal(self, point: Array) -> tuple[Objective, Array]:
        """The objective of the settled sites, and the true log likelihood less theirs."""
        sites, correction, _ = settled_sites(self.space.model(point), self.regions, self.family)
        model, regions = as_normal(self.space.origin, self.regions, sites)
        space = self.space.replace(origin=model, free=(*self.space.free, False))
        return Objective(space, regions, self.mesh), correction


def _jacobian(function: Callable[[Array], list[Array]], point: Array) -> list[Array]:
    """`jax.jacfwd`, in memory that does not grow with the number of parameters."""
    if len(point) <= _TANGENTS_AT_ONCE:
        return jax.jacfwd(function)(point)
    axes = jnp.eye(len(point), dtype=point.dtype)
    rows = lax.map(
        lambda x: jax.jvp(function, (point,), (x,))[1], axes, batch_size=_TANGENTS_AT_ONCE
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


class Fit(Generic[ModelT], Pytree):
    """The outcome of `fit`.

    Attributes:
        model: The fitted model, or the last one with a finite likelihood.
        log_likelihood: Its log marginal likelihood. NaN only if that of the start was not finite.
        converged: Whether the search met its tolerance.
        steps: The number of steps taken. By default, each evaluates the likelihood once.
    """

    model: ModelT
    log_likelihood: Array
    converged: Array
    steps: Array


@takes_mesh
def fit(
    model: SameModel,
    regions: Sequence[Units],
    *,
    family: str | None = None,
    fixed: Sequence[str] | None = None,
    signed: Sequence[str] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int = MAX_STEPS,
    tolerance: float = TOLERANCE,
    mesh: Mesh | None = None,
) -> Fit[SameModel]:
    """Maximise the marginal likelihood, starting from `model`.

    The search runs on the logarithms of the hyperparameters, so scales stay positive and a scale
    that starts at 0 stays there. Outside `jit`, it warns of a parameter of your own kernel that
    runs to 0. Derivatives of the result are those of the optimum itself, by the implicit function
    theorem.

    Args:
        model: The starting values.
        regions: A sequence of `Units`, one for each region.
        family: "binomial" or "poisson", with the model and the regions as in `linearize`.
        fixed: Names of the hyperparameters to hold, such as "sigma_noise", "kernel.lengthscale"
            or "kernel". None holds the wide priors, `sigma_mean` and `sigma_effect`. A list
            replaces that default, with a warning if it frees one of them.
        signed: Names of the hyperparameters that may take either sign, such as "kernel.angle",
            as in `fixed`. They may start at 0. The scales of models and of `Stationary` kernels
            stay positive, and the parameters of a `Transformed` function need not be named.
        optimizer: Any optax optimiser. It minimises the negative log likelihood per unit. None
            is L-BFGS, which for up to 32 parameters is preconditioned by the average information.
        max_steps: The most steps to take.
        tolerance: Stop when the log likelihood can rise by less than about this much. The default
            search also stops on a level ridge, where eight steps gain under 1,000 times this.
        mesh: As in `log_marginal_likelihood`.

    Example:
        >>> import numpy as np
        >>> import georddjax as gx
        >>> rng = np.random.default_rng(0)
        >>> coords = rng.random((100, 2))
        >>> units = gx.Units(coords, np.sin(4 * coords[:, 0]) + rng.normal(0, 0.1, 100))
        >>> model = gx.Model(gx.kernels.Matern32(sigma=1.0, lengthscale=1.0), sigma_noise=0.5)
        >>> fitted = gx.fit(model, [units])
        >>> print(fitted.converged, f"{fitted.model.sigma_noise:.1f}")
        True 0.1
    """
    if optimizer is not None and not hasattr(optimizer, "init"):
        raise TypeError("optimizer must be an optax optimiser, such as optax.adam(0.05), or None.")
    objective = objective_for(model, regions, fixed, mesh, signed)
    if family is not None:
        check_outcomes(objective.regions, family)
        objective = FamilyObjective(objective.space, objective.regions, objective.mesh, family)
    for sentence in held_at_zero(model, fixed, family is not None, objective.space.signed):
        advice = "To hold it on purpose, name it in `fixed`; if it may be negative, in `signed`."
        warnings.warn(f"{sentence} {advice}", stacklevel=3)
    warn_of_freed_priors(model, fixed, stacklevel=3)
    if not isinstance(max_steps, Array):
        check_count(max_steps, "max_steps")
    tolerance = cast(as_scale(tolerance, "tolerance"), objective.regions[0].y.dtype)
    fitted = program(_fit, optimizer=optimizer)(objective, max_steps, tolerance)
    for name in _ran_to_zero(objective, fitted):
        leaf = name.partition("[")[0]
        warnings.warn(
            f"{name} ran to 0, which the fit cannot cross. If it may take either sign, pass "
            f'signed=["{leaf}"]. If 0 is right, start it there and name it in `fixed`.',
            stacklevel=3,
        )
    return unsealed(fitted, model)


def _ran_to_zero(objective: Objective, fitted: Fit) -> list[str]:
    """The names of a user's parameters that fell far, and would fit as well at 0 itself."""
    if any(known(leaf) is None for leaf in jax.tree.leaves((objective, fitted))):
        return []
    names, space = objective.space.names(), objective.space.replace(origin=fitted.model)

    def loss_at_zero(index: int) -> Array:
        point = space.zero().at[index].set(-jnp.inf)
        value = program(type(objective).__call__)(objective.replace(space=space), point)
        return fitted.log_likelihood + value

    shrunk = objective.space.shrunk(fitted.model, _FAR)
    return [names[index] for index in shrunk if loss_at_zero(index) < _AS_WELL]


def objective_for(
    model: Any,
    regions: Sequence[Units],
    fixed: Sequence[str] | None,
    mesh: Any = None,
    signed: Sequence[str] | None = None,
) -> Objective:
    """Check the arguments of a fit."""
    model, regions = prepare_regions(model, regions)
    free = free_leaves(model, fixed)
    if not any(free):
        raise ValueError("fixed holds every hyperparameter, so there is nothing to fit.")
    return Objective(LogScale(model, free, signed_leaves(model, signed)), regions, flat_mesh(mesh))


def _fit(objective: Any, max_steps: Array, tolerance: Array, optimizer: Any) -> Fit:
    point, value, converged, steps = minimise(optimizer, objective, max_steps, tolerance)
    return Fit(objective.space.model(point), -value, converged, steps)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
@in_full_precision
def minimise(optimizer: Any, objective: Any, max_steps: Any, tolerance: Any) -> tuple:
    """The point, the value, whether it converged, and the steps taken."""
    if optimizer is None and len(objective.space.names()) > _TANGENTS_AT_ONCE:
        optimizer = optax.lbfgs()  # the information would cost a kernel matrix for each parameter
    if optimizer is not None:
        return _run_optimizer(optimizer, objective, max_steps, tolerance)
    search = lbfgs.run(objective, lbfgs.start(objective.space.zero()), max_steps, tolerance)
    return search.best.point, search.best.value, search.converged, search.steps


@minimise.defjvp
@in_full_precision
def _minimise_jvp(optimizer: Any, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    """The gradient g stays 0, so the optimum moves by −H⁻¹ dg, with H the Hessian."""
    objective = primals[0]
    point, *_ = result = minimise(optimizer, *primals)
    at_optimum = jax.jvp(lambda f: jax.value_and_grad(f)(point), (objective,), tangents[:1])
    d_value, d_gradient = at_optimum[1]
    d_point = -solve_positive(_convex(hessian(objective, point)), d_gradient)
    unchanged = [jnp.zeros_like(flag, jax.dtypes.float0) for flag in result[2:]]
    return result, (d_point, d_value, *unchanged)


def _convex(matrix: Array) -> Array:
    """A Hessian with curvature 1 wherever it has none.

    A surface that fits to nothing ends on a level ridge, whose curvature can be just below 0.
    Nothing depends on the place along it.
    """
    values, vectors = eigh(lax.stop_gradient(matrix))
    level = values <= 10 * jnp.finfo(matrix.dtype).eps * values[-1]
    return matrix + (vectors * jnp.where(level, 1 - values, 0)) @ vectors.T


def hessian(objective: Callable[[Array], Array], point: Array) -> Array:
    """The `regular` Hessian."""
    point, axes = loops.varying_like((point, jnp.eye(len(point), dtype=point.dtype)))
    _, product = jax.linearize(jax.grad(objective), point)
    return regular(lax.map(product, axes))  # n² memory, not P n²


def regular(matrix: Array) -> Array:
    """A Hessian made symmetric, with 1 on the diagonal for each hyperparameter with no effect."""
    inert = jnp.diagonal(matrix) == 0
    return (matrix + matrix.T) / 2 + jnp.diag(inert.astype(matrix.dtype))


def _run_optimizer(optimizer: Any, objective: Any, max_steps: Array, tolerance: Array) -> tuple:
    optimizer = optax.with_extra_args_support(optimizer)
    count = objective.unit_count()

    def loss(point: Array) -> Array:
        return objective(point) / count

    def step(carry: tuple) -> tuple:
        (kept, kept_value, _, steps), point, state, _ = carry
        value, gradient = jax.value_and_grad(loss)(point)
        finite = jnp.isfinite(value + jnp.sum(gradient))
        converged = finite & (jnp.sum((count * gradient) ** 2) / 2 < tolerance)
        update, state = optimizer.update(
            gradient, state, point, value=value, grad=gradient, value_fn=loss
        )
        kept, kept_value = jnp.where(finite, point, kept), jnp.where(finite, value, kept_value)
        result = (kept, kept_value, converged, steps + 1)
        return result, optax.apply_updates(point, update), state, converged | ~finite

    origin, no = objective.space.zero(), jnp.zeros((), bool)
    nothing = (origin, jnp.full((), jnp.nan, origin.dtype), no, jnp.zeros((), jnp.int32))
    (point, value, converged, steps), *_ = loops.while_loop(
        lambda carry: ~carry[3] & (carry[0][3] < max_steps),
        step,
        (nothing, origin, optimizer.init(origin), no),
    )
    return point, value * count, converged, steps
