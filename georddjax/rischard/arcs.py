"""Solve the kriging equations of many placebo splits, sharing the work between neighbours.

Over an arc of angles most units stay on their side: they are that side's core, and the rest are
the arc's movers. The core is factored once for the whole arc. A split then only factors the small
part of the movers' Schur complement that belongs to the movers on its side, its extras.

K is the covariance of the units under one split, and Z are vectors over them, of which the first f
are features. C holds their covariances with the sentinels, negated on the control side. Vectors
are stored as rows.
"""

from collections.abc import Callable
from typing import Any, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import sequential_vmap
from jax.sharding import Mesh

from georddjax._support.devices import map_over
from georddjax._support.lapack import cholesky, log_determinant, solve_lower, solve_upper
from georddjax._support.numerics import unless_idle, with_jvp
from georddjax._support.pytree import Pytree
from georddjax.gp.blocks import Block
from georddjax.rischard.panels import Panel, backward, factor_first, forward

Result = TypeVar("Result")
SIGNS = (1, -1)  # of the treated side and the control side


class Splits(Protocol):
    """What a sweep reads of `geometry.PlaceboSplits`."""

    @property
    def treated(self) -> np.ndarray: ...
    @property
    def sentinels(self) -> np.ndarray: ...
    @property
    def arcs(self) -> Any: ...


class Arc(Pytree):
    """One arc of `geometry.splits.Arcs`, with its splits."""

    cores: Array  # (2, c)
    movers: Array  # (n − 2c,)
    extras: Array  # (splits, 2, h): which movers are on each side; −1 is an empty slot
    treated: Array  # (splits, n)
    sentinels: Array  # (splits, R, d)


class Products(Pytree):
    """Inner products under K⁻¹ for one split."""

    features: Array  # (f, k): rows of Z'K⁻¹Z
    squares: Array  # (k,): its diagonal
    mixed: Array  # (k, R): Z'K⁻¹C
    cross: Array  # (R, R): C'K⁻¹C
    log_det: Array  # log |K|


class Whitened(Pytree):
    """Rows over one side, times the inverse of its factor under each split."""

    core: Array  # (splits, k, c), or (k, c) if the rows are the same for all splits
    extra: Array  # (splits, k, h)

    def inner(self, other: "Whitened") -> Array:
        """(splits, k, k'): the side's part of X'K⁻¹Y."""
        core = jnp.einsum("...ku,...lu->...kl", self.core, other.core)
        return core + jnp.einsum("sku,slu->skl", self.extra, other.extra)

    def first(self, count: int) -> "Whitened":
        """The first `count` rows."""
        return jax.tree.map(lambda part: part[..., :count, :], self)

    def mix(self, weights: Array) -> "Whitened":
        """One row for each split: the sum of its rows with the (splits, k) weights."""
        return jax.tree.map(lambda part: jnp.einsum("...k,...ku->...u", weights, part)[:, None], self)

    def __add__(self, other: "Whitened") -> "Whitened":
        return jax.tree.map(jnp.add, self, other)


class Side(Pytree):
    """The factors of one side, under all splits of an arc."""

    units: Array  # the rows of the block that are its core, then the movers
    panels: list[Panel]
    extras: Array  # (splits, h)
    lower: Array  # (splits, h, h): the factor of each split's extras

    @jax.jit
    def whiten(self, rows: Array) -> Whitened:
        """`rows` over `units` are (splits, k, units), or (k, units) for all splits alike."""
        parts = forward(self.panels, rows.reshape(-1, len(self.units)))
        core, movers = (part.reshape(*rows.shape[:-1], part.shape[1]) for part in parts)

        def on_extras(lower: Array, extras: Array, movers: Array) -> Array:
            return solve_lower(lower, jnp.where(extras[None] >= 0, movers[:, extras], 0).T).T

        each = jax.vmap(on_extras, (0, 0, 0 if rows.ndim == 3 else None))
        return Whitened(core, each(self.lower, self.extras, movers))

    @jax.jit
    def finish(self, row: Whitened) -> Array:
        """(splits, units): K⁻¹x, from one whitened row x for each split."""
        on_extras = jax.vmap(solve_upper)(self.lower, row.extra[:, 0])
        empty = jnp.zeros(len(self.units) - row.core.shape[-1], on_extras.dtype)
        on_movers = jax.vmap(lambda at, x: empty.at[at].add(jnp.where(at >= 0, x, 0)))
        return backward(self.panels, row.core[:, 0], on_movers(self.extras, on_extras))

    def log_det(self) -> Array:
        """(splits,): the side's part of log |K|."""
        core = sum(log_determinant(panel.lower) for panel in self.panels)
        return core + jax.vmap(log_determinant)(self.lower)


class FactoredArc(Pytree):
    """The treated and the control side of an arc, and Z over each."""

    sides: list[Side]
    vectors: list[Whitened]

    def unit_weights(self, b: Array, rows: list[Whitened], n: int) -> Array:
        """(splits, n): K⁻¹(Zb + x), for (splits, f) `b` and each side's whitened row x."""
        weights = jnp.zeros((len(b), n), b.dtype)
        for side, vectors, row in zip(self.sides, self.vectors, rows, strict=True):
            solved = side.finish(vectors.first(b.shape[1]).mix(b) + row)
            weights = weights.at[:, side.units].add(solved)
        return weights


def factor_arc(block: Block, vectors: Array, arc: Arc) -> FactoredArc:
    """`vectors` (2, k, n) are Z: each unit's entries if it is treated, and if it is a control."""

    @jax.jit
    def factor_side(index: Array) -> tuple[Side, Whitened]:
        units, extras = jnp.concatenate([arc.cores[index], arc.movers]), arc.extras[:, index]
        panels, schur = factor_first(block.take(units), arc.cores.shape[1])

        def factor_extras(at: Array) -> Array:
            present, alone = at >= 0, jnp.eye(len(at), dtype=schur.dtype)
            return cholesky(jnp.where(present[:, None] & present[None], schur[at][:, at], alone))

        side = Side(units, panels, extras, jax.lax.map(factor_extras, extras))
        return side, side.whiten(vectors[index][:, units])

    both = jax.lax.map(factor_side, jnp.arange(2))
    sides, whitened = zip(*(jax.tree.map(lambda x, i=i: x[i], both) for i in range(2)), strict=True)
    return FactoredArc(list(sides), list(whitened))


@sequential_vmap
def _gram_in_turn(rows: Array) -> Array:
    return rows @ rows.T


def _gram_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    half = primals[0] @ tangents[0].T
    return _gram(*primals), half + half.T


_gram = with_jvp(_gram_jvp)(_gram_in_turn)


def solve_arc(
    block: Block,
    arc: Arc,
    factored: FactoredArc,
    features: int,
    visit: Callable[[Products, Array], tuple[Result, Array, Array]],
) -> tuple[Result, Array]:
    """Solve for every sentinel of every split, and apply `visit` to each split.

    `visit` takes a split's products and sentinels. It returns any result, b (f,) and w (R,).

    Returns:
        The results, stacked over the splits, and the unit weights K⁻¹(Zb + Cw), (splits, n).
    """

    @jax.jit
    def solve(side: Side, vectors: Whitened, sign: Array) -> tuple[Whitened, Products]:
        units = block.take(side.units)
        cross = side.whiten(sign * jax.vmap(lambda points: units.cross(points).T)(arc.sentinels))
        return cross, Products(
            vectors.first(features).inner(vectors),
            jnp.sum(vectors.core**2, axis=-1)[None] + jnp.sum(vectors.extra**2, axis=-1),
            cross.inner(vectors).swapaxes(1, 2),
            jax.vmap(_gram)(cross.core) + jax.vmap(_gram)(cross.extra),
            side.log_det(),
        )

    one = jnp.ones((), block.noise.dtype)
    treated, of_treated = solve(factored.sides[0], factored.vectors[0], one)
    # −1, written so that the second side waits for the first: two BLAS calls at once fight.
    control, of_control = solve(
        factored.sides[1], factored.vectors[1], -jnp.maximum(one, jnp.isnan(of_treated.cross[0, 0, 0]).astype(one.dtype))
    )
    results, b, w = jax.vmap(visit)(jax.tree.map(jnp.add, of_treated, of_control), arc.sentinels)
    return results, factored.unit_weights(b, [treated.mix(w), control.mix(w)], len(block.y))


def map_arcs(function: Callable[[Arc], Result], splits: Splits, mesh: Mesh | None) -> Result:
    """Apply `function` to one arc at a time. Its results for each split return in their order."""
    plan = splits.arcs

    @jax.checkpoint  # so that gradients, too, hold one arc at a time
    def if_used(planned: tuple[Array, Array, Array]) -> Result:
        cores, movers, members = planned
        filled = jnp.where(members >= 0, members, members[0])
        of_splits = (jnp.asarray(x)[filled] for x in (plan.extras, splits.treated, splits.sentinels))
        return unless_idle(members[0] >= 0, function, Arc(cores, movers, *of_splits))

    by_arc = map_over(if_used, (plan.cores, plan.movers, plan.members), mesh)
    return jax.tree.map(lambda leaf: leaf[plan.places[:, 0], plan.places[:, 1]], by_arc)
