"""The calibrated test at borders where nothing changed (Rischard et al. 2021, section 2.4.1)."""

import copy
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from georddjax._support.compiler import jit
from georddjax._support.devices import flat_mesh, map_over, takes_mesh
from georddjax._support.inputs import cast, check_shape, known
from georddjax._support.lapack import cholesky, solve_lower, solve_positive, solve_upper
from georddjax._support.numerics import map_in_chunks
from georddjax.gp.blocks import Block
from georddjax.gp.cells import Cells, merge_checked
from georddjax.gp.kriging import condition, side_by_side
from georddjax.gp.linalg import factor
from georddjax.gp.model import Model, prepare, require_plain
from georddjax.gp.units import Units
from georddjax.gp.variants import SharedSurface
from georddjax.rischard.arcs import Products, sweep
from georddjax.rischard.averages import Effect, effect, late_of, sentinel_weights

Tree = TypeVar("Tree")
_SPLITS_AT_ONCE = 1024
_MOST_ERROR = 4e-4  # the sd of the error in a z: five of them make 0.002


@takes_mesh
def placebo(
    model: Model | SharedSurface,
    units: Units,
    splits: Any,
    *,
    mesh: Any = None,
    precision: str | None = None,
) -> Effect:
    """The inverse-variance LATE and its calibrated test, for each split of one region.

    It equals `late(cliff(...))` split by split. The outcomes enter only in a last product, so
    `vmap` over many outcomes costs little more than one.

    Args:
        model: The fitted model. A `SharedSurface` with a constant effect has the same covariance
            for every split, so one factor serves the whole sweep.
        units: The units of one region, in which there is no real border.
        splits: The result of `geometry.placebo_splits` for their coordinates. For a large
            region, that of `geometry.plan_placebo_cells`.
        mesh: Devices over which to spread the angles.
        precision: "mixed" finds the unit weights in float32 and calibrates them in float64, which
            is nearly twice as fast. It checks one split against float64, and falls back by itself
            if a z could move by 0.002. It concerns only the two-surface sweep over units.

    Returns:
        The fields of `late`, each of shape (A,).
    """
    if precision not in (None, "mixed"):
        raise ValueError(f'precision must be None or "mixed", but is {precision!r}.')
    given: Any = model
    one_surface = isinstance(given, SharedSurface)
    if one_surface and given.effect_kernel is not None:
        raise TypeError("A placebo sweep needs a constant effect: leave out the effect_kernel.")
    _, units, splits = prepare_placebo(given.base if one_surface else given, units, splits)
    model = cast(model, units.y.dtype)
    if hasattr(splits, "plans"):
        return _placebo_on_cells(model, units, splits, flat_mesh(mesh))
    if one_surface:
        return _with_one_surface(model, units, splits.treated, flat_mesh(mesh))
    exact = partial(_placebo, model, units, splits, flat_mesh(mesh))
    if precision is None or units.y.dtype != jnp.float64:
        return exact()
    found, accurate = _mixed_placebo(model, units, splits, flat_mesh(mesh))
    if known(accurate) is None:
        return jax.lax.cond(accurate, lambda: found, exact)
    return found if accurate else exact()


@partial(jit, static_argnums=3)
def _with_one_surface(model: SharedSurface, units: Units, treated: Array, mesh: Any) -> Effect:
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


@partial(jit, static_argnums=3)
def _placebo(model: Model, units: Units, splits: Any, mesh: Any) -> Effect:
    block = model._block(units)
    return calibrated(block, *_unit_weights(model, block, splits, mesh, block.y.dtype))


@partial(jit, static_argnums=3)
def _mixed_placebo(model: Model, units: Units, splits: Any, mesh: Any) -> tuple[Effect, Array]:
    """The sweep, and whether its first split's weights are as good as those of float64."""
    block = model._block(units)
    variance, weights = _unit_weights(model, block, splits, mesh, jnp.float32)
    error = weights[:, 0] - _exact_weights(model, block, splits.treated[0], splits.sentinels[0])
    both = calibrated(block, jnp.append(variance, 1), jnp.column_stack([weights, error]))
    found = jax.tree.map(lambda field: field[:-1], both)
    worst = jnp.maximum(both.null_sd[-1], abs(both.mean[-1]) / 3)
    return found, (worst < _MOST_ERROR * found.null_sd[0]) & jnp.isfinite(
        found.sd + found.mean
    ).all()


def _unit_weights(
    model: Model, block: Block, splits: Any, mesh: Any, dtype: DTypeLike
) -> tuple[Array, Array]:
    """Each split's variance (A,) and unit weights (n, A), with the large work in `dtype`."""
    own = block.y.dtype
    # Far from their origin, coordinates would lose their differences in float32.
    centre = 0 if dtype == own else block.coords[jnp.argmax(block.active)]

    def visit(products: Products, sentinels: Array) -> tuple[Array, Array, Array]:
        cov, correction = condition_split(
            model, _floats_as(products, own), sentinels.astype(own) + centre
        )
        w = sentinel_weights(cov, None)
        return w @ cov @ w, (correction @ w).astype(dtype), w.astype(dtype)

    moved = copy.copy(splits)
    moved._set(sentinels=splits.sentinels - centre)
    work = _floats_as(
        (block.replace(coords=block.coords - centre), moved, split_features(block)), dtype
    )
    variance, weights = sweep(*work, work[2].shape[1], visit, mesh)
    return variance, weights.T.astype(own)


def _exact_weights(model: Model, block: Block, treated: Array, sentinels: Array) -> Array:
    """(n,) for one split, whose sides are independent: one factor, and nothing shared."""
    same_side, sign = treated[:, None] == treated[None], jnp.where(treated, 1, -1)[:, None]
    features = jnp.where(treated[None], (both := split_features(block))[0], both[1]).T
    columns, k = jnp.hstack([features, sign * block.cross(sentinels)]), features.shape[1]
    lower = cholesky(jnp.where(same_side, block.covariance(), 0))
    whitened = solve_lower(lower, columns)
    gram = whitened.T @ whitened
    products = Products(gram[:k, :k], gram[0, :k], gram[:k, k:], gram[k:, k:], gram[0, 0])
    cov, correction = condition_split(model, products, sentinels)
    w = sentinel_weights(cov, None)
    return solve_upper(lower, whitened @ jnp.concatenate([correction @ w, w]))


def _floats_as(tree: Tree, dtype: DTypeLike) -> Tree:
    def convert(leaf: Array) -> Array:
        return cast(leaf, dtype) if jnp.issubdtype(jnp.result_type(leaf), jnp.floating) else leaf

    return jax.tree.map(convert, tree)


@partial(jit, static_argnums=3)
def _placebo_on_cells(model: Any, units: Units, splits: Any, mesh: Any) -> Effect:
    @jax.checkpoint
    def one_split(split: tuple[Any, Array]) -> Effect:
        cells, half = merge_checked(units, split[0]), split[0].cells // 2
        sides = [jax.tree.map(lambda x: x[:half], cells), jax.tree.map(lambda x: x[half:], cells)]
        return late_of(model, sides, split[1], None)

    return map_over(one_split, (splits.plans, splits.sentinels), mesh)


def calibrated(block: Block, variance: Array, weights: Array) -> Effect:
    """The effects that have the unit weights u (n, A), with null variances u'Σ₀u."""
    null_variance = jnp.sum(weights * block.covariance_product(weights), axis=0)
    null_variance += jnp.sum((block.features.T @ weights) ** 2, axis=0)
    return effect(block.y @ weights, variance, null_variance)


def split_features(block: Block) -> Array:
    """(2, 2q + p, n): each unit's features if it is treated, and if it is a control."""
    return jnp.stack([rows.T for rows in side_by_side([block.own] * 2, [block.shared] * 2)])


def condition_split(model: Model, products: Products, sentinels: Array) -> tuple[Array, Array]:
    """`kriging.condition` for one split."""
    features = len(products.features)
    return condition(
        products.features[:, :features],
        products.mixed[:features],
        products.cross,
        2 * model.kernel(sentinels, sentinels),
        jnp.hstack([probe.sign * probe.features for probe in model._cliff_probes(sentinels)]),
    )


def prepare_placebo(model: Model, units: Units, splits: Any) -> tuple[Model, Units, Any]:
    """Check and cast the arguments of a sweep."""
    require_plain(model, "A placebo sweep")
    model, (units,) = prepare(model, units=units)
    if isinstance(units, Cells):
        raise TypeError("Pass the units themselves, with splits from geometry.plan_placebo_cells.")
    n, d = units.coords.shape
    if hasattr(splits, "arcs"):
        count, by_unit = len(splits.arcs.places), splits.treated
    elif hasattr(splits, "plans"):
        count, by_unit = len(splits.angles), splits.plans.node
    else:
        raise TypeError("splits must come from georddjax.geometry.placebo_splits.")
    check_shape(by_unit, "splits (one column for each unit)", count, n)
    check_shape(splits.sentinels, "splits.sentinels", count, "R", d)

    return model, units, _floats_as(splits, units.y.dtype)
