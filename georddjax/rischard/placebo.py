"""The calibrated tests at borders where nothing changed (Rischard et al. 2021, section 2.4.1)."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from numpy.typing import ArrayLike

from georddjax._support import loops
from georddjax._support.compiler import (
    Result,
    flat_mesh,
    is_traced,
    jit,
    map_over,
    on_any_mesh,
    program,
    takes_mesh,
)
from georddjax._support.inputs import cast, check_count, check_shape, known
from georddjax._support.lapack import cholesky, log_determinant, solve_lower, solve_positive
from georddjax._support.machine import on_one_thread
from georddjax._support.numerics import map_in_chunks, simulated_p_value
from georddjax._support.pytree import Pytree
from georddjax._support.stages import costly_stage, on_device, stage
from georddjax.gp.cells import Cells, merge_checked
from georddjax.gp.likelihood import log_densities, whitened_log_densities
from georddjax.gp.linalg import Block, factor
from georddjax.gp.model import BorderModel, Model, SharedSurface, prepare, require_plain
from georddjax.gp.units import Units, from_above
from georddjax.rischard.arcs import (
    Arc,
    Products,
    condition_split,
    factor_arc,
    floats_as,
    map_arcs,
    solve_arc,
    split_features,
)
from georddjax.rischard.cliff import Effect, effect, late_of, sentinel_weights
from georddjax.rischard.null import null_variances, simulate
from georddjax.rischard.significance import Significance, chi2_statistics, whitening
from georddjax.rischard.split_weights import kriged_sides, line_weights, split_weights
from georddjax.splits import Lines, PlaceboSplits, by_angle, is_planned, lines_at

_SPLITS_AT_ONCE = 1024
_MOST_ERROR = 4e-4  # the sd of the error in a z: five of them make 0.002


class SplitsInCells(Protocol):
    """What a sweep reads of the result of `geometry.plan_placebo_cells`."""

    @property
    def sentinels(self) -> np.ndarray: ...
    @property
    def plans(self) -> Any: ...


@takes_mesh
def placebo(
    model: Model | SharedSurface,
    units: Units,
    splits: PlaceboSplits | SplitsInCells | ArrayLike,
    *,
    n_sentinels: int = 100,
    mesh: Mesh | None = None,
    precision: Literal["mixed"] | None = None,
) -> Effect:
    """The inverse-variance LATE and its calibrated test, for each split of one region.

    It equals `late(cliff(...))` split by split. A large sweep iterates towards each split's
    weights until no z = mean / null_sd could move by 1e-4, and solves directly where the kernel is
    too smooth for that. The outcomes enter only in a last product, so `vmap` over many outcomes
    costs little more than one.

    Args:
        model: The fitted model. A `SharedSurface` with a constant effect has the same covariance
            for every split, so one factor serves the whole sweep.
        units: The units of one region, in which there is no real border.
        splits: One angle or (A,) angles in degrees, at which `geometry.placebo_splits` halves the
            units, or the result of that function. For a large region, that of
            `geometry.plan_placebo_cells`. If the angles, the coordinates or the weights are traced,
            neighbouring angles share no work, and the sweep is several times slower.
        n_sentinels: With angles, the number of sentinels on each line.
        mesh: Devices over which to spread the angles.
        precision: "mixed" finds the unit weights in float32 and calibrates them in float64, which
            is nearly twice as fast. It checks one split against float64, and falls back by itself
            if a z could move by 0.002. It concerns only a planned two-surface sweep over units.

    Returns:
        The fields of `late`, each of shape (A,), or scalars for one angle.

    Example:
        >>> import numpy as np
        >>> import georddjax as gx
        >>> rng = np.random.default_rng(0)
        >>> coords = rng.random((100, 2))
        >>> units = gx.Units(coords, np.sin(4 * coords[:, 0]) + rng.normal(0, 0.1, 100))
        >>> model = gx.Model(gx.kernels.Matern32(sigma=1.0, lengthscale=1.0), sigma_noise=0.1)
        >>> print(np.round(gx.placebo(model, units, [0, 45, 90], n_sentinels=10).p_value, 2))
        [0.8  0.79 0.53]
    """
    if precision not in (None, "mixed"):
        raise ValueError(f'precision must be None or "mixed", but is {precision!r}.')
    if isinstance(model, SharedSurface) and model.effect_kernel is not None:
        raise TypeError("A placebo sweep needs a constant effect: leave out the effect_kernel.")
    require_plain(model.base if isinstance(model, SharedSurface) else model, "A placebo sweep")
    model, units, plan = prepare_placebo(model, units, splits, n_sentinels)
    (units,) = from_above([units], model)
    if hasattr(plan, "plans"):
        return _placebo_on_cells(model, units, plan, flat_mesh(mesh))
    if isinstance(model, SharedSurface):
        return by_angle(_with_one_surface(model, units, plan.treated, flat_mesh(mesh)), splits)
    return by_angle(_with_two_surfaces(model, units, plan, mesh, precision), splits)


def _with_two_surfaces(
    model: BorderModel,
    units: Units,
    plan: PlaceboSplits | Lines,
    mesh: Mesh | None,
    precision: str | None,
) -> Effect:
    def run(sweep: Callable[..., Result], *given: object) -> Result:
        # The factors come in small panels, so idle BLAS threads would only spin in the way.
        return on_one_thread(program(sweep, loops=True, mesh=flat_mesh(mesh)), *given)

    if isinstance(plan, Lines):
        return run(_unplanned, model, units, plan)
    if precision is None or units.y.dtype != jnp.float64:
        if mesh is not None or is_traced((model, units, plan)):
            return run(_placebo, model, units, plan)
        return on_device(on_one_thread(_placebo, model, units, plan, None))
    effects, accurate = run(_mixed_placebo, model, units, plan)
    if known(accurate) is None:
        ways = [lambda _, *given: run(_placebo, *given), lambda effects, *_: effects]
        chosen = accurate.astype(jnp.int32), effects, model, units, plan
        return on_any_mesh(lambda way, *given: loops.switch(way, ways, *given), *chosen)
    return effects if accurate else run(_placebo, model, units, plan)


@partial(jit, static_argnums=3)
def _with_one_surface(
    model: SharedSurface, units: Units, treated: Array, mesh: Mesh | None
) -> Effect:
    """With t the side, the effect has the precision t'Σ₀⁻¹t + 1/σ² and the score t'Σ₀⁻¹y."""
    block = model.base._block(units)
    factored = factor(block)
    solved = factored.solve(jnp.column_stack([block.features, block.y]))
    gram = block.features.T @ solved
    precision = gram[:, :-1] + jnp.eye(len(gram), dtype=gram.dtype)

    def products(rows: Array) -> tuple[Array, Array]:
        sides = block.masked(rows.T.astype(gram.dtype))
        mixed = solved.T @ sides
        fitted = solve_positive((precision + precision.T) / 2, mixed[:-1])
        squares = factored.squares(sides) - jnp.sum(mixed[:-1] * fitted, axis=0)
        return squares, mixed[-1] - gram[:, -1] @ fitted

    squares, score = map_in_chunks(products, treated, _SPLITS_AT_ONCE, mesh)
    variance = model.sigma_effect**2 / (1 + model.sigma_effect**2 * squares)
    return effect(variance * score, variance, variance**2 * squares)


def _placebo(model: Model, units: Units, splits: PlaceboSplits, mesh: Mesh | None) -> Effect:
    block = stage(type(model)._block)(model, units)
    return costly_stage(calibrated)(
        block, *split_weights(model, block, splits, mesh, block.y.dtype)
    )


def _unplanned(model: Model, units: Units, lines: Lines, mesh: Mesh | None) -> Effect:
    block = model._block(units)
    return calibrated(block, *line_weights(model, block, lines, mesh))


def _mixed_placebo(
    model: Model, units: Units, splits: PlaceboSplits, mesh: Mesh | None
) -> tuple[Effect, Array]:
    """The sweep, and whether its first split's weights are as good as those of float64."""
    block = model._block(units)
    variance, weights = split_weights(model, block, splits, mesh, jnp.float32)
    error = weights[:, 0] - _first_weights(model, block, splits)
    both = calibrated(block, jnp.append(variance, 1), jnp.column_stack([weights, error]))
    effects = jax.tree.map(lambda field: field[:-1], both)
    worst = jnp.maximum(both.null_sd[-1], abs(both.mean[-1]) / 3)
    return effects, (worst < _MOST_ERROR * effects.null_sd[0]) & jnp.isfinite(
        effects.sd + effects.mean
    ).all()


def _first_weights(model: Model, block: Block, splits: PlaceboSplits) -> Array:
    """(n,): the unit weights of the first split, by plain kriging of its two sides."""
    plan = splits.arcs
    arc, extras = plan.places[0, 0], plan.extras[0]
    rows = jnp.hstack([plan.cores[arc], plan.movers[arc][extras]])
    present = jnp.hstack([jnp.ones(plan.cores.shape[1:], bool), extras >= 0])
    return kriged_sides(model, block, rows, present, jnp.asarray(splits.sentinels[0]))[1]


@partial(jit, static_argnums=3)
def _placebo_on_cells(model: Any, units: Units, splits: SplitsInCells, mesh: Mesh | None) -> Effect:
    @jax.checkpoint
    def one_split(split: tuple[Any, Array]) -> Effect:
        cells, half = merge_checked(units, split[0]), split[0].cells // 2
        sides = [jax.tree.map(lambda x: x[:half], cells), jax.tree.map(lambda x: x[half:], cells)]
        return late_of(model, sides, split[1], None)

    return map_over(one_split, (splits.plans, splits.sentinels), mesh)


def calibrated(block: Block, variance: Array, weights: Array) -> Effect:
    """The effects that have the unit weights u (n, A), with null variances u'Σ₀u."""
    return effect(block.y @ weights, variance, null_variances(block, weights))


def prepare_placebo(
    model: Any, units: Units, splits: Any, n_sentinels: int
) -> tuple[Any, Units, Any]:
    """Check and cast the arguments of a sweep. Angles become a plan, or else traced `Lines`."""
    base = model.base if isinstance(model, SharedSurface) else model
    given, (base, (units,)) = units, prepare(base, units=units)
    model = (
        cast(model.replace(base=base), units.y.dtype) if isinstance(model, SharedSurface) else base
    )
    if isinstance(units, Cells):
        raise TypeError("Pass the units themselves, with splits from geometry.plan_placebo_cells.")
    if not is_planned(splits):
        lines = lines_at(given.coords, splits, n_sentinels, given.weights)
        if not isinstance(lines.treated, np.ndarray):
            return model, units, floats_as(lines, units.y.dtype)
        splits = PlaceboSplits(np.atleast_1d(splits), *map(np.asarray, lines))
    n, d = units.coords.shape
    if hasattr(splits, "arcs"):
        count, by_unit = len(splits.arcs.places), splits.treated
    elif hasattr(splits, "plans"):
        count, by_unit = len(splits.angles), splits.plans.node
    else:
        raise TypeError("splits must come from georddjax.geometry.placebo_splits.")
    check_shape(by_unit, "splits (one column for each unit)", count, n)
    check_shape(splits.sentinels, "splits.sentinels", count, "R", d)

    return model, units, floats_as(splits, units.y.dtype)


class PlaceboTests(Pytree):
    """Three tests at each of A placebo borders. Every field has shape (A,).

    Attributes:
        late: The result of `placebo`, with exact p-values.
        chi2: The χ² test, with simulated p-values.
        likelihood_ratio: The likelihood-ratio test, with simulated p-values.
    """

    late: Effect
    chi2: Significance
    likelihood_ratio: Significance


@takes_mesh
def placebo_tests(
    key: Array,
    model: Model,
    units: Units,
    splits: PlaceboSplits | ArrayLike,
    draws: int = 1000,
    *,
    n_sentinels: int = 100,
    mesh: Mesh | None = None,
) -> PlaceboTests:
    """`placebo`, with the χ² and likelihood-ratio tests as well.

    The null model is the same for every split, so one set of `draws` calibrates them all.
    """
    check_count(draws, "draws")
    if hasattr(splits, "plans"):
        raise ValueError("Only the LATE test can be swept on the approximate route.")
    require_plain(model, "A placebo sweep")
    model, units, plan = prepare_placebo(model, units, splits, n_sentinels)
    if isinstance(plan, Lines):
        raise TypeError(
            "placebo_tests cannot plan for traced angles, coordinates or weights. Call "
            "geometry.placebo_splits outside the transformation, and pass its result."
        )
    return by_angle(_placebo_tests(key, model, units, plan, draws, flat_mesh(mesh)), splits)


@partial(jit, static_argnums=(4, 5))
def _placebo_tests(
    key: Array, model: Model, units: Units, splits: PlaceboSplits, draws: int, mesh: Mesh | None
) -> PlaceboTests:
    block = model._block(units)
    outcomes = jnp.column_stack([block.y, simulate(key, block, draws)])
    lower = cholesky(block.covariance())
    whitened = solve_lower(lower, block.features), solve_lower(lower, outcomes)
    one_surface = whitened_log_densities(*whitened, log_determinant(lower))
    features = split_features(block)
    f = features.shape[1]

    def test(values: Array) -> Significance:
        return Significance(values[0], simulated_p_value(values[0], values[1:]))

    def visit(products: Products, sentinels: Array) -> tuple[Any, Array, Array]:
        cov, correction = condition_split(model, products, sentinels)
        means = products.mixed[f:].T + correction.T @ products.features[:, f:]
        two_surfaces = log_densities(products.features, products.squares, products.log_det)
        w = sentinel_weights(cov, None)
        chi2 = chi2_statistics(whitening(cov), means)
        results = w @ cov @ w, test(chi2), test(two_surfaces - one_surface)
        return results, correction @ w, w

    vectors = jnp.concatenate([features, jnp.stack([outcomes.T] * 2)], axis=1)

    def one_arc(arc: Arc) -> tuple[Any, Array]:
        return solve_arc(block, arc, factor_arc(block, vectors, arc), f, visit)

    (variance, chi2, ratio), weights = map_arcs(one_arc, splits, mesh)
    return PlaceboTests(calibrated(block, variance, weights.T), chi2, ratio)
