"""How the LATE depends on the hyperparameters and on each unit.

Every function takes the arguments of `late_at`, with None for the inverse-variance weights.
"""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Generic, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import log_ndtr
from numpy.typing import ArrayLike

from georddjax._support.compiler import jit
from georddjax._support.inputs import (
    as_array,
    as_scale,
    cast,
    check_count,
    check_finite,
    check_shape,
)
from georddjax._support.messages import listed
from georddjax._support.pytree import Pytree, Role
from georddjax.gp.closures import sealed, unsealed
from georddjax.gp.kriging import Kriging, combine, pointwise, residuals_of
from georddjax.gp.likelihood import log_marginal_likelihood, solve_likelihood
from georddjax.gp.linalg import Factored, map_stacks, stack_alike
from georddjax.gp.model import BorderModel, SameModel
from georddjax.gp.parameters import POSITIVE, Leaf, leaves_of, with_values
from georddjax.gp.units import Units, check_units, dtype_of, from_above
from georddjax.rischard.cliff import (
    Effect,
    calibrate,
    effect,
    inverse_variance_mean,
    krige_late,
    late_of,
    prepare_late,
    scalar_effect,
)

Slopes_co = TypeVar("Slopes_co", bound=BorderModel, covariant=True)


class _EffectSlopes(Protocol[Slopes_co]):
    """An `Effect` whose every field is a model of slopes."""

    @property
    def mean(self) -> Slopes_co: ...
    @property
    def sd(self) -> Slopes_co: ...
    @property
    def null_sd(self) -> Slopes_co: ...
    @property
    def p_value(self) -> Slopes_co: ...


class Sensitivity(Generic[Slopes_co], Pytree):
    """Derivatives of an effect. `derivative.sd.kernel.sigma` is ∂sd/∂σ, and so on.

    Attributes:
        effect: The effect itself.
        derivative: An effect whose every field is a model of partial derivatives.
        elasticity: Likewise ∂ log|field| / ∂ log θ: the percent change for 1% more of θ.
    """

    effect: Effect
    derivative: _EffectSlopes[Slopes_co]
    elasticity: _EffectSlopes[Slopes_co]


def sensitivity(
    model: SameModel,
    treated: Units,
    control: Units,
    points: ArrayLike,
    weights: ArrayLike | None = None,
) -> Sensitivity[SameModel]:
    """The derivatives of the LATE, its sds and its p-value in every hyperparameter."""
    return unsealed(_sensitivity(*prepare_late(model, treated, control, points, weights)), model)


@jit
def _sensitivity(
    model: BorderModel, sides: Sequence[Units], points: Array, weights: Array | None
) -> Sensitivity:
    def with_log_p(model: BorderModel) -> tuple[Effect, Effect]:
        estimate = late_of(model, sides, points, weights)
        # The logarithm keeps a derivative where the p-value itself underflows.
        return estimate.replace(
            p_value=log_ndtr(-jnp.abs(estimate.mean) / estimate.null_sd)
        ), estimate

    slopes, estimate = jax.jacrev(with_log_p, has_aux=True)(model)
    derivative = slopes.replace(
        p_value=jax.tree.map(lambda d: d * estimate.p_value, slopes.p_value)
    )

    def relative(value: Array, slope: BorderModel) -> BorderModel:
        return jax.tree.map(lambda d, theta: d * theta / value, slope, model)

    return Sensitivity(
        estimate, derivative, jax.tree.map(relative, estimate.replace(p_value=1), slopes)
    )


class Grid(Pytree):
    """Results over a grid, with one axis for each hyperparameter that varies.

    Attributes:
        effect: The effect at each point.
        log_likelihood: The log marginal likelihood there, which says how plausible the point is.
    """

    effect: Effect
    log_likelihood: Array


def late_grid(
    model: BorderModel,
    treated: Units,
    control: Units,
    points: ArrayLike,
    grid: Mapping[str, ArrayLike],
    weights: ArrayLike | None = None,
) -> Grid:
    """The LATE at every combination of some hyperparameters' values.

    `grid` maps names to values, as in `{"kernel.lengthscale": [1, 2], "sigma_noise": [0.3, 0.4]}`.
    The axes are in alphabetical order of the names, since `jit` sorts a dictionary.
    """
    names, axes = {x.name: x.role for x in leaves_of(model)}, {}
    model, sides, points, weights = prepare_late(model, treated, control, points, weights)
    for name in sorted(grid):
        if name not in names:
            raise ValueError(f"grid names {name!r}, but the model has only {', '.join(names)}.")
        axes[name] = cast(
            (as_scale if names[name] in POSITIVE else as_array)(grid[name], name), points.dtype
        )
        check_finite(axes[name], name)
        check_shape(axes[name], f"grid[{name!r}]", "values")
    if not axes:
        raise ValueError("grid is empty. Name at least one hyperparameter.")
    check_count(math.prod(map(len, axes.values())), "The number of grid points", most=100_000)
    return _late_grid(model, sides, points, weights, axes)


@jit
def _late_grid(
    model: BorderModel,
    sides: Sequence[Units],
    points: Array,
    weights: Array | None,
    axes: dict[str, Array],
) -> Grid:
    mesh = jnp.meshgrid(*axes.values(), indexing="ij")

    @jax.checkpoint
    def at(values: dict[str, Array]) -> Grid:
        moved = with_values(model, values)
        return Grid(late_of(moved, sides, points, weights), log_marginal_likelihood(moved, sides))

    flat = lax.map(at, {name: values.ravel() for name, values in zip(axes, mesh, strict=True)})
    return jax.tree.map(lambda leaf: leaf.reshape(mesh[0].shape), flat)


class Appraisal(Pytree):
    """The inverse-variance LATE under one model, and how plausible that model is."""

    effect: Effect
    unit_weights: Array  # signed, over both sides
    log_likelihood: Array


def appraise(
    model: BorderModel, sides: Sequence[Units], points: Array, regions: Sequence[Units] | None
) -> Appraisal:
    """The likelihood is that of `regions`. None is the `sides`, which are then factored once."""
    if regions is None:
        kriging, log_likelihood = _kriging_and_likelihood(model, sides, points)
    else:
        kriging = krige_late(model, sides, points, None)
        log_likelihood = log_marginal_likelihood(model, regions)
    estimate = scalar_effect(calibrate(kriging, model._null_block(sides)))
    return Appraisal(estimate, kriging.weights[:, 0], log_likelihood)


def _kriging_and_likelihood(
    model: BorderModel, sides: Sequence[Units], points: Array
) -> tuple[Kriging, Array]:
    blocks = model._blocks(sides)
    targets = list(map(pointwise, blocks, model._cliff_probes(points)))
    columns = [jnp.hstack([b.features, t.cross]) for b, t in zip(blocks, targets, strict=True)]
    # There are at most two blocks, so their stacks keep them in order.
    stacks, stacked_columns = zip(
        *stack_alike([*zip(blocks, columns, strict=True)])[0], strict=True
    )
    solution = solve_likelihood(stacks)
    solved = map_stacks(Factored.solve, solution.factors, stacked_columns)
    each = combine(blocks, targets, [one for stack in solved for one in stack])
    return inverse_variance_mean(each), solution.log_density


def influence(
    model: BorderModel,
    treated: Units,
    control: Units,
    points: ArrayLike,
    weights: ArrayLike | None = None,
) -> tuple[Array, Array]:
    """The LATE less the LATE without each unit: (n_T,) and (n_C,).

    It is exact for the same hyperparameters and the same weights on the points.
    """
    return _influence(*prepare_late(model, treated, control, points, weights))


@jit
def _influence(
    model: BorderModel, sides: Sequence[Units], points: Array, weights: Array | None
) -> tuple[Array, Array]:
    sides = from_above(sides, model)
    signed = krige_late(model, sides, points, weights).weights[:, 0]
    changes = signed * residuals_of(model, sides).residual
    return changes[: len(sides[0].y)], changes[len(sides[0].y) :]


# The LATE with the hyperparameters averaged out, over the draws of any sampler.


def late_over_draws(
    models: BorderModel,
    treated: Units,
    control: Units,
    points: ArrayLike,
    weights: ArrayLike | None = None,
) -> Effect:
    """The LATE averaged over draws of the hyperparameters.

    `models` is one model in which each sampled leaf has a leading axis of draws, such as
    `posterior.model(draws)` or `Model(Matern32(draws["sigma"], 0.5), draws["noise"])`. A leaf
    counts as sampled if its first axis is as long as the draws, and the others are held.

    The variance adds the spread between the draws to that within them. The p-value treats the
    averaged unit weights as fixed, and the null law as normal. The rest is as in `late_at`.
    """
    check_units(treated, "treated")
    draws = _sampled(leaves_of(models), treated.coords.shape[1])
    draws = _without_held_arrays(models, draws, treated)
    model = _first(models, draws)
    model, sides, points, weights = prepare_late(model, treated, control, points, weights)
    return _late_over_draws(model, cast(draws, points.dtype), sides, points, weights)


def _sampled(leaves: Sequence[Leaf], dimension: int) -> dict[str, Array]:
    """The leaves that have an axis of draws, whose length the scales show."""
    arrays = [x for x in leaves if np.ndim(x.value)]
    # A lengthscale with one value for each axis of the map may be draws, or may not.
    lengths = [x for x in arrays if x.role in POSITIVE and x.name.endswith(".lengthscale")]
    unclear = [x.name for x in lengths if np.shape(x.value) == (dimension,)]
    clear = [x for x in arrays if x.name not in unclear]
    counts = {x.name: len(x.value) for x in [x for x in clear if x.role in POSITIVE] or clear}
    has_chains = any(x.role == Role.NOISE and np.ndim(x.value) > 1 for x in leaves)
    if len({*counts.values()}) != 1 or has_chains:
        shapes = {x.name: np.shape(x.value) for x in clear if x.name in counts}
        raise ValueError(
            "The sampled leaves of models need one leading axis of draws, of one length, as in "
            f"posterior.model(x), but have {shapes or 'none'}. Join any chains into that axis."
        )
    (count,) = {*counts.values()}
    if unclear and count == dimension and len(arrays) < len(leaves):
        raise ValueError(
            f"{unclear[0]} may hold {count} draws, or a length for each of {count} axes. Pass more "
            "draws, or give every leaf the axis of draws."
        )
    return {x.name: x.value for x in arrays if len(x.value) == count}


def _first(models: BorderModel, draws: dict[str, Array]) -> BorderModel:
    first = [x.value[0] if x.name in draws else x.value for x in leaves_of(models)]
    return jax.tree.unflatten(jax.tree.structure(models), first)


def _without_held_arrays(
    models: BorderModel, draws: dict[str, Array], units: Units
) -> dict[str, Array]:
    """A user's array may be as long as the draws by chance, as a network's layer can be."""
    leaves = leaves_of(models)
    scales = {x.name: x.value for x in leaves if x.name in draws and x.role in POSITIVE}
    if len(draws) in (len(leaves), len(scales)) or not scales:
        return draws

    def works(sampled: dict[str, Array]) -> bool:
        try:
            sealed(_first(models, sampled), units.coords.shape[1], dtype_of([units]))
        except (TypeError, ValueError, IndexError):
            return False
        return True

    if not works(scales):
        return draws
    if not works(draws):
        return scales
    warnings.warn(
        f"Took {listed(x for x in draws if x not in scales)} for draws, though the kernel would "
        "also take the whole array. To hold it, pass another number of draws. To confirm it, give "
        "every leaf the axis of draws.",
        stacklevel=3,
    )
    return draws


@jit
def _late_over_draws(
    model: BorderModel,
    draws: dict[str, Array],
    sides: Sequence[Units],
    points: Array,
    weights: Array | None,
) -> Effect:
    sides = from_above(sides, model)
    each = lax.map(
        jax.checkpoint(lambda x: krige_late(with_values(model, x), sides, points, weights)), draws
    )
    mean = Kriging(each.weights.mean(axis=0), each.cov.mean(axis=0))
    nulls = lax.map(lambda x: calibrate(mean, with_values(model, x)._null_block(sides)), draws)
    estimates = each.weights[..., 0] @ model._null_block(sides).y
    return effect(estimates.mean(), mean.cov[0, 0] + estimates.var(), nulls.null_cov.mean())
