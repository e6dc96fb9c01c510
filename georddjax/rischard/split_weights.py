"""The unit weights of each placebo split: by the shortcut where it holds, and directly if not."""

from collections.abc import Callable, Iterable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh
from jax.typing import DTypeLike

from georddjax._support import loops
from georddjax._support.devices import map_over
from georddjax._support.numerics import with_jvp
from georddjax.gp.kriging import krige, pointwise
from georddjax.gp.linalg import Block
from georddjax.gp.model import Model
from georddjax.rischard.arcs import (
    Arc,
    Products,
    Splits,
    factor_arc,
    map_arcs,
    solve_arc,
)
from georddjax.rischard.averages import inverse_variance_mean, sentinel_weights
from georddjax.rischard.shortcut import iterate_arc
from georddjax.rischard.split_prior import condition_split, floats_as, split_features
from georddjax.splits import Lines

# With fewer of any of these, the shortcut saves too little to be worth compiling.
_LEAST_UNITS, _LEAST_SENTINELS, _LEAST_IN_ARC = 1000, 40, 4
_PANELS = 4  # more make the shortcut's products a little faster, and take longer to compile


def split_weights(
    model: Model, block: Block, splits: Splits, mesh: Mesh | None, dtype: DTypeLike
) -> tuple[Array, Array]:
    """Each split's variance (A,) and unit weights (n, A), with the large work in `dtype`."""
    own = block.y.dtype
    # Without the outcomes, neither `vmap` over them nor a derivative by them reaches the solves.
    block = block.replace(y=jnp.zeros(block.y.shape, own))
    worthwhile = (
        own == jnp.float64  # the nugget of float32 is never negligible
        and len(block.y) >= _LEAST_UNITS
        and splits.sentinels.shape[1] >= _LEAST_SENTINELS
        and splits.arcs.members.shape[1] >= _LEAST_IN_ARC
    )
    solve: Callable[..., tuple[Array, Array]] = partial(_arc_weights, dtype, False)
    if worthwhile:
        # Derivatives are those of the direct route. A batched `cond` would run both routes.
        rule = partial(jax.jvp, solve)
        solve = with_jvp(rule)(loops.in_turn(partial(_arc_weights, dtype, True)))
    variance, weights = map_arcs(lambda arc: solve(model, block, arc), splits, mesh)
    return variance, weights.T.astype(own)


def line_weights(
    model: Model, block: Block, lines: Lines, mesh: Mesh | None
) -> tuple[Array, Array]:
    """The same for lines that are traced, so that no plan says which units they share.

    At most half the units are treated. Those on a line are controls, so only a lattice or much
    repeated locations can give that side many more, and it then needs a matrix for all units.
    """
    block, n = block.replace(y=jnp.zeros_like(block.y)), len(block.y)
    usual = min(n // 2 + n // 32 + 4, n)

    def solved(room: int, model: Model, block: Block, line: Lines) -> tuple[Array, Array]:
        order = jnp.argsort(~line.treated)
        rows = order[:usual], order[n - room :]
        present = line.treated[rows[0]], ~line.treated[rows[1]]
        return kriged_sides(model, block, rows, present, jnp.asarray(line.sentinels))

    @with_jvp(partial(jax.jvp, partial(solved, n)))
    @loops.in_turn  # a batched `switch` would run both branches
    def either(model: Model, block: Block, line: Lines) -> tuple[Array, Array]:
        is_uneven = (jnp.sum(~line.treated) > usual).astype(jnp.int32)
        return loops.switch(is_uneven, [partial(solved, x) for x in (usual, n)], model, block, line)

    variance, weights = map_over(jax.checkpoint(partial(either, model, block)), lines, mesh)
    return variance, weights.T


def kriged_sides(
    model: Model, block: Block, rows: Iterable[Array], present: Iterable[Array], sentinels: Array
) -> tuple[Array, Array]:
    """One split's variance and (n,) unit weights. A side is those of its `rows` that are there."""

    def side(rows: Array, present: Array) -> Block:
        units = block.take(rows)
        own, shared = (jnp.where(present[:, None], x, 0) for x in (units.own, units.shared))
        noise = jnp.where(present, units.noise, 1)
        return units.replace(active=units.active & present, noise=noise, own=own, shared=shared)

    sides = list(map(side, rows, present))
    targets = list(map(pointwise, sides, model._cliff_probes(sentinels)))
    mean = inverse_variance_mean(krige(sides, targets))
    weights = jnp.zeros(block.y.shape, mean.weights.dtype)
    return mean.cov[0, 0], weights.at[jnp.concatenate([*rows])].add(mean.weights[:, 0])


def _arc_weights(
    dtype: DTypeLike, shortcut: bool, model: Model, block: Block, arc: Arc
) -> tuple[Array, Array]:
    own, sentinels = block.y.dtype, arc.sentinels
    # Far from their origin, coordinates would lose their differences in float32.
    centre = jnp.where(dtype == own, 0, block.coords[jnp.argmax(block.active)])[None]
    moved = (
        block.replace(coords=block.coords - centre),
        arc.replace(sentinels=sentinels - centre[None]),
    )
    block, arc = floats_as(moved, dtype)
    features = split_features(block)
    factored = factor_arc(block, features, arc, _PANELS if shortcut else 1)

    def visit(products: Products, points: Array) -> tuple[Array, Array, Array]:
        cov, correction = condition_split(
            model, floats_as(products, own), points.astype(own) + centre
        )
        w = sentinel_weights(cov, None)
        return w @ cov @ w, (correction @ w).astype(dtype), w.astype(dtype)

    def directly() -> tuple[Array, Array]:
        return solve_arc(block, arc, factored, features.shape[1], visit)

    if not shortcut:
        return directly()
    variance, weights, trusted = iterate_arc(model, block, features, arc, factored, sentinels)
    found = loops.varying_like((variance, weights), block)
    return lax.cond(trusted, lambda: found, directly)
