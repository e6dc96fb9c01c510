"""Solve the kriging equations of many placebo splits, sharing the work between neighbours.

Over an arc of angles most units stay on their side: they are that side's core, and the rest are
the arc's movers. With the core first, the covariance of core and movers is

    K = U diag(I, S) U',   U = [[L, 0], [M, I]],

where L is the core's Cholesky factor and S the movers' Schur complement. U serves the whole arc.
A split then only factors the small part of S that belongs to the movers on its side.

Vectors over units are stored as rows, which is the layout that LAPACK takes without a copy.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from georddjax._support import loops
from georddjax._support.devices import map_over
from georddjax._support.lapack import cholesky, log_determinant, solve_lower, solve_upper
from georddjax._support.numerics import unless_idle, with_jvp
from georddjax._support.pytree import Pytree
from georddjax.gp.blocks import Block


class Products(Pytree):
    """Inner products under K⁻¹ for one split.

    Z holds the k vectors given to `sweep`, of which the first f are features. C holds the
    covariances with the sentinels, negated on the control side.
    """

    features: Array  # (f, k): rows of Z'K⁻¹Z
    squares: Array  # (k,): its diagonal
    mixed: Array  # (k, R): Z'K⁻¹C
    cross: Array  # (R, R): C'K⁻¹C
    log_det: Array  # log |K|


class _Whitened(Pytree):
    """Z' and C' over some units, times the inverse of those units' factor."""

    vectors: Array  # (k, units)
    cross: Array  # (R, units)
    log_det: Array

    def products(self, features: int) -> Products:
        vectors, cross = self.vectors, self.cross
        squares = jnp.sum(vectors**2, axis=1)
        return Products(
            vectors[:features] @ vectors.T,
            squares,
            (cross @ vectors.T).T,
            _gram(cross),
            self.log_det,
        )

    def mix(self, b: Array, w: Array) -> Array:
        return b @ self.vectors[: len(b)] + w @ self.cross


@loops.in_turn
def _gram_in_turn(rows: Array) -> Array:
    return rows @ rows.T


def _gram_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    half = primals[0] @ tangents[0].T
    return _gram(*primals), half + half.T


_gram = with_jvp(_gram_jvp)(_gram_in_turn)


class _Side(Pytree):
    """One side of all splits of an arc. `core.cross` and the last three have an axis of splits."""

    shared: Array  # U
    core: _Whitened
    extras: Array  # which movers are on this side; −1 is an empty slot
    lower: Array  # their factor
    extra: _Whitened


_EACH_CROSS = _Whitened(None, 0, None)  # type: ignore[arg-type]  # axes for vmap


def _solve_side(units: Block, size: int, vectors: Array, cross: Array, extras: Array) -> _Side:
    """`units` are the `size` units of the core, then the movers. `cross` is (splits, R, units)."""
    full = cholesky(units.covariance())
    schur = full[size:, size:] @ full[size:, size:].T
    among_movers = jnp.arange(len(full)) >= size
    identity = jnp.eye(len(full), dtype=full.dtype)
    shared = jnp.where(among_movers[:, None] & among_movers[None, :], identity, full)

    def reduce(rows: Array) -> Array:
        return solve_lower(shared, rows.reshape(-1, len(full)).T).T.reshape(rows.shape)

    vectors, cross = reduce(vectors), reduce(cross)

    def extend(extra: Array, cross: Array) -> tuple[Array, _Whitened]:
        present = extra >= 0
        alone = jnp.eye(len(extra), dtype=full.dtype)
        lower = cholesky(jnp.where(present[:, None] & present, schur[extra][:, extra], alone))
        rows = jnp.vstack([vectors[:, size:], cross[:, size:]])[:, extra]
        rows = solve_lower(lower, jnp.where(present, rows, 0).T).T
        return lower, _Whitened(rows[: len(vectors)], rows[len(vectors) :], log_determinant(lower))

    core = _Whitened(vectors[:, :size], cross[..., :size], log_determinant(shared))
    return _Side(shared, core, extras, *jax.vmap(extend)(extras, cross))


def _products(side: _Side, features: int) -> Products:
    core = jax.vmap(lambda part: part.products(features), [_EACH_CROSS])(side.core)
    return jax.tree.map(jnp.add, core, jax.vmap(lambda part: part.products(features))(side.extra))


def _unit_weights(side: _Side, b: Array, w: Array) -> Array:
    """K⁻¹(Zb + Cw) over the core and the movers, for each split."""
    on_core = jax.vmap(_Whitened.mix, [_EACH_CROSS, 0, 0])(side.core, b, w)
    on_extras = jax.vmap(solve_upper)(side.lower, jax.vmap(_Whitened.mix)(side.extra, b, w))
    movers = jnp.arange(len(side.shared) - on_core.shape[1])
    on_movers = jnp.sum(
        jnp.where(side.extras[..., None] == movers, on_extras[..., None], 0), axis=1
    )
    return solve_upper(side.shared, jnp.hstack([on_core, on_movers]).T).T


def sweep(
    block: Block,
    splits: Any,
    vectors: Array,
    features: int,
    visit: Callable[[Products, Array], tuple[Any, Array, Array]],
    mesh: Any,
) -> tuple[Any, Array]:
    """Apply `visit` to every split, with one arc in memory at a time.

    Args:
        block: All the units.
        splits: The result of `geometry.placebo_splits`.
        vectors: (2, k, n) Z: each unit's entries if it is treated, and if it is a control.
        features: How many of the vectors, counted from the first, are features.
        visit: Takes a split's products and sentinels. Returns any result, b (f,) and w (R,).
        mesh: Devices over which to spread the arcs, or None.

    Returns:
        The results, stacked over the splits, and the unit weights K⁻¹(Zb + Cw), (A, n).
    """
    plan = splits.arcs

    @jax.jit
    def solve(side: Array, cores: Array, movers: Array, members: Array) -> tuple[Any, ...]:
        rows = jnp.concatenate([cores[side], movers])
        units, sentinels = block.take(rows), splits.sentinels[members]
        cross = jax.vmap(lambda points: units.cross(points).T)(sentinels) * (1 - 2 * side)
        extras = plan.extras[members, side]
        solved = _solve_side(units, cores.shape[1], vectors[side][:, rows], cross, extras)
        return rows, solved, _products(solved, features)

    def one_arc(cores: Array, movers: Array, members: Array) -> tuple[Any, Array]:
        treated = solve(jnp.int32(0), cores, movers, members)
        # Side 1, written so that it waits for side 0: two BLAS calls at once fight for threads.
        after = jnp.maximum(1, jnp.isnan(treated[2].cross[0, 0, 0]).astype(jnp.int32))
        control = solve(after, cores, movers, members)
        products = jax.tree.map(jnp.add, treated[2], control[2])
        results, b, w = jax.vmap(visit)(products, splits.sentinels[members])
        weights = jnp.zeros((len(members), len(block.y)), block.y.dtype)
        for rows, side, _ in (treated, control):
            weights = weights.at[:, rows].add(_unit_weights(side, b, w))
        return results, weights

    @jax.checkpoint  # so that gradients, too, hold one arc at a time
    def if_used(arc: tuple[Array, Array, Array]) -> Any:
        return unless_idle(arc[2][0] >= 0, one_arc, *arc)

    by_arc = map_over(if_used, (plan.cores, plan.movers, plan.members), mesh)
    return jax.tree.map(lambda leaf: leaf[plan.places[:, 0], plan.places[:, 1]], by_arc)
