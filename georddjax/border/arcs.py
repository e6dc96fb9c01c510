"""Solve the kriging equations of many placebo splits, sharing the work between neighbours.

Over an arc of angles most units stay on their side. That core is factored once for the arc, and
each split only extends the factor by the few other units on its side:

    K = [[K_cc, K_ce], [K_ec, K_ee]] = LL',   L = [[L_c, 0], [M, L_e]],
    M = K_ec L_c⁻ᵀ,   L_e L_e' = K_ee − MM'.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from georddjax._lapack import cholesky, log_determinant, solve_lower, solve_upper
from georddjax._pytree import Pytree
from georddjax.gp.blocks import Block


class Whitened(Pytree):
    """One split. The rows are those of both sides, each multiplied by its side's L⁻¹."""

    columns: Array  # (rows, k): the columns given to `sweep`
    cross: Array  # (rows, R): covariance with the sentinels, negated on the control side
    log_det: Array  # log |K_T| + log |K_C|
    sentinels: Array  # (R, d)


class _Core(Pytree):
    """One side of an arc. The movers are the units that are in neither side's core."""

    units: Block
    lower: Array  # (c, c) L_c
    reach: Array  # (m, c) M, for all movers
    schur: Array  # (m, m)
    columns: Array  # (c, k) whitened
    mover_columns: Array  # (m, k) less what the core explains


def _factor_core(units: Block, movers: Block, columns: Array, mover_columns: Array) -> _Core:
    lower = cholesky(units.covariance())
    solved = solve_lower(lower, jnp.vstack([movers.between(units), columns.T]).T)
    reach, whitened = solved[:, : len(movers.y)].T, solved[:, len(movers.y) :]
    schur = movers.covariance() - reach @ reach.T
    return _Core(units, lower, reach, schur, whitened, mover_columns - reach @ whitened)


def _extend(core: _Core, movers: Block, extra: Array, sentinels: Array) -> tuple[Array, ...]:
    """Whiten one side of a split: the core and the movers `extra`, where −1 is an empty slot."""
    present = extra >= 0
    reach = jnp.where(present[:, None], core.reach[extra], 0)
    identity = jnp.eye(len(extra), dtype=reach.dtype)
    both = present[:, None] & present[None, :]
    lower = cholesky(jnp.where(both, core.schur[extra][:, extra], identity))

    cross = solve_lower(core.lower, core.units.cross(sentinels))
    rest = jnp.hstack([core.mover_columns[extra], movers.take(extra).cross(sentinels) - reach @ cross])
    rest = solve_lower(lower, jnp.where(present[:, None], rest, 0))
    k = core.columns.shape[1]
    columns = jnp.vstack([core.columns, rest[:, :k]])
    return columns, jnp.vstack([cross, rest[:, k:]]), lower, reach


def sweep(
    block: Block, splits: Any, columns: Array, visit: Callable[[Whitened], tuple[Any, Array]]
) -> tuple[Any, Array]:
    """Apply `visit` to every split, one arc in memory at a time.

    Args:
        block: All the units.
        splits: The result of `geometry.placebo_splits`.
        columns: (2, n, k) columns to whiten: a unit's row if it is treated, and if it is not.
        visit: Returns any result, and a vector v over the whitened rows.

    Returns:
        The results, stacked over the splits, and L⁻ᵀv over the units, (A, n).
    """
    plan = splits.arcs
    size = plan.cores.shape[2]

    def one_arc(core_rows: Array, mover_rows: Array, members: Array) -> tuple[Any, Array]:
        movers = block.take(mover_rows)
        cores = [
            _factor_core(block.take(rows), movers, side[rows], side[mover_rows])
            for rows, side in zip(core_rows, columns, strict=True)
        ]

        def one_split(index: Array) -> tuple[Any, Array, Array]:
            sentinels, extras = splits.sentinels[index], plan.extras[index]
            sides = [_extend(core, movers, extras[s], sentinels) for s, core in enumerate(cores)]
            whitened, cross, lowers, reaches = zip(*sides, strict=True)
            factors = (*lowers, *(core.lower for core in cores))
            log_det = jnp.sum(jnp.stack([log_determinant(lower) for lower in factors]))
            result, vector = visit(
                Whitened(jnp.vstack(whitened), jnp.vstack([cross[0], -cross[1]]), log_det, sentinels)
            )
            on_cores, on_movers = [], jnp.zeros_like(movers.y)
            for s, part in enumerate(vector.reshape(2, -1)):
                solved = solve_upper(lowers[s], part[size:])
                on_cores.append(part[:size] - solved @ reaches[s])
                on_movers = on_movers.at[extras[s]].add(jnp.where(extras[s] >= 0, solved, 0))
            return result, jnp.stack(on_cores), on_movers

        results, on_cores, on_movers = _map_used(one_split, members >= 0, members)
        solved = [solve_upper(core.lower, on_cores[:, s].T).T for s, core in enumerate(cores)]
        order = jnp.concatenate([*core_rows, mover_rows])
        by_unit = jnp.zeros((len(members), len(order)), block.y.dtype)
        return results, by_unit.at[:, order].set(jnp.hstack([*solved, on_movers]))

    recomputed = jax.checkpoint(one_arc, prevent_cse=False)  # so gradients too hold one arc
    by_arc = _map_used(recomputed, plan.members[:, 0] >= 0, plan.cores, plan.movers, plan.members)
    return jax.tree.map(lambda leaf: leaf[plan.places[:, 0], plan.places[:, 1]], by_arc)


def _map_used(function: Callable[..., Any], used: Array, *arguments: Array) -> Any:
    """Map over rows, skipping those that only pad the plan to its fixed shape."""
    function = jax.jit(function)  # traced once, for the shapes and for the loop
    shapes = jax.eval_shape(function, *(argument[0] for argument in arguments))

    def skip(*_: Array) -> Any:
        return jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)

    return lax.map(lambda row: lax.cond(row[0], function, skip, *row[1:]), (used, *arguments))
