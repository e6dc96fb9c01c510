"""Solve the kriging equations of many placebo splits, sharing the work between neighbours.

Over an arc of angles most units stay on their side: they are that side's core, and the rest are
the arc's movers. The core is factored once for the whole arc. A split then only factors the small
part of the movers' Schur complement that belongs to the movers on its side, its extras.

K is the covariance of the units under one split, and Z are vectors over them, of which the first f
are features. C holds their covariances with the sentinels, negated on the control side. Vectors
are stored as rows.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh
from jax.typing import DTypeLike

from georddjax._support import loops
from georddjax._support.compiler import Result, is_traced, map_over
from georddjax._support.inputs import cast
from georddjax._support.lapack import cholesky, log_determinant, solve_lower, solve_upper
from georddjax._support.numerics import unless_idle, with_jvp
from georddjax._support.pytree import Pytree, Tree
from georddjax._support.stages import array_module, each
from georddjax.gp.kriging import block_columns, condition
from georddjax.gp.linalg import Block
from georddjax.gp.model import Model
from georddjax.splits import PlaceboSplits

SIGNS = (1, -1)  # of the treated side and the control side
_LARGE = 5000  # units, from which several arcs at once would take too much memory


# Factor the first units of a block, a panel of them at a time.
#
# With those units first, and the others after them, the block's covariance is
#
#     K = U diag(I, S) U',   U = [[L, 0], [M, I]],
#
# where L is the first units' Cholesky factor and S the others' Schur complement. In panels, most of
# the work with U is matrix products. For a few vectors those are three times as fast as LAPACK's
# triangular solve, and little of the kernel is evaluated above the diagonal.
#
# Vectors over units are stored as rows, which is the layout that LAPACK takes without a copy.


class Triangle(Pytree):
    """The Cholesky factor L of a small matrix. JAX computes only the fields that are used."""

    transposed: Array | None  # L', or None to multiply by the inverse in place of solving
    inverse: Array  # L⁻ᵀ

    @classmethod
    def of(cls, matrix: Array) -> "Triangle":
        lower = cholesky(matrix)
        return cls(lower.T, solve_lower(lower, jnp.eye(len(lower), dtype=lower.dtype)).T)

    def forward(self, rows: Array) -> Array:
        """L⁻¹x for each row x."""
        if self.transposed is None:
            return rows @ self.inverse
        return solve_lower(self.transposed.T, rows.T).T

    def backward(self, rows: Array) -> Array:
        """L⁻ᵀx for each row x."""
        if self.transposed is None:
            return rows @ self.inverse.T
        return solve_upper(self.transposed.T, rows.T).T

    def log_det(self) -> Array:
        """log |LL'|."""
        assert self.transposed is not None
        return log_determinant(self.transposed.T)


def inverted(tree: Tree) -> Tree:
    """The tree with triangles that multiply: less accurate, but a stack takes only one product."""

    def is_triangle(node: object) -> bool:
        return isinstance(node, Triangle)

    def invert(node: Any) -> Any:
        return node.replace(transposed=None) if is_triangle(node) else node

    return jax.tree.map(invert, tree, is_leaf=is_triangle)


class Panel(Pytree):
    """Some consecutive columns of U."""

    corner: Triangle  # (b, b)
    below: Array  # (later units, b)


def factor_first(block: Block, count: int, parts: int) -> tuple[list[Panel], Array]:
    """U for the first `count` units, in up to `parts` panels, and the others' S."""
    width = -(-count // parts)
    panels, left = [], jnp.zeros((len(block.y), 0), block.noise.dtype)

    def unexplained(start: int, size: int) -> Array:
        """Columns of K from the diagonal down, less what the panels so far account for."""
        units, later = block.take(slice(start, start + size)), block.take(slice(start, None))
        noise = jnp.where(jnp.eye(len(later.y), size, dtype=bool), later.noise[:, None], 0)
        return later.between(units) + noise - left @ left[:size].T

    for start in range(0, count, width):
        size = min(width, count - start)
        columns = unexplained(start, size)
        corner = Triangle.of(columns[:size])
        # With several panels the inverse is needed anyway, and a product is quicker than a solve.
        below = (corner if parts == 1 else inverted(corner)).forward(columns[size:])
        panels.append(Panel(corner, below))
        left = jnp.hstack([left[size:], below])
    return panels, unexplained(count, len(block.y) - count)


def forward(panels: Sequence[Panel], rows: Array) -> tuple[Array, Array]:
    """U⁻¹x for each row x: its entries for the first units, and those for the others."""
    first = []
    for panel in panels:
        size = panel.below.shape[1]
        first.append(panel.corner.forward(rows[:, :size]))
        rows = rows[:, size:] - first[-1] @ panel.below.T
    return jnp.hstack(first), rows


def backward(panels: Sequence[Panel], first: Array, others: Array) -> Array:
    """U⁻ᵀx for each row x, which is given in the two parts that `forward` returns."""
    for panel in reversed(panels):
        first, own = jnp.split(first, [first.shape[1] - panel.below.shape[1]], axis=1)
        others = jnp.hstack([panel.corner.backward(own - others @ panel.below), others])
    return others


class Arc(Pytree):
    """One arc of `splits.Arcs`, with its splits."""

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
        extra = jnp.einsum("sku,slu->skl", self.extra, other.extra)
        return jnp.broadcast_to(core, extra.shape) + extra

    def first(self, count: int) -> "Whitened":
        """The first `count` rows."""
        return jax.tree.map(lambda part: part[..., :count, :], self)

    def mix(self, weights: Array) -> "Whitened":
        """One row for each split: the sum of its rows with the (splits, k) weights."""
        return jax.tree.map(
            lambda part: jnp.einsum("...k,...ku->...u", weights, part)[:, None], self
        )

    def __add__(self, other: "Whitened") -> "Whitened":
        return jax.tree.map(jnp.add, self, other)


class Side(Pytree):
    """The factors of one side, under all splits of an arc."""

    units: Array  # the rows of the block that are its core, then the movers
    panels: list[Panel]
    extras: Array  # (splits, h)
    corners: Triangle  # (splits, h, h): the factor of each split's extras

    def whiten(self, rows: Array) -> Whitened:
        """`rows` over `units` are (splits, k, units), or (k, units) for all splits alike."""
        parts = forward(self.panels, rows.reshape(-1, len(self.units)))
        core, movers = (part.reshape(*rows.shape[:-1], part.shape[1]) for part in parts)

        def on_extras(corner: Triangle, extras: Array, movers: Array) -> Array:
            return corner.forward(jnp.where(extras[None] >= 0, movers[:, extras], 0))

        each = jax.vmap(on_extras, (0, 0, 0 if rows.ndim == 3 else None))
        return Whitened(core, each(self.corners, self.extras, movers))

    def finish(self, row: Whitened) -> Array:
        """(splits, units): K⁻¹x, from one whitened row x for each split."""
        empty = jnp.zeros(len(self.units) - row.core.shape[-1], row.core.dtype)

        def on_movers(corner: Triangle, extras: Array, extra: Array) -> Array:
            return empty.at[extras].add(jnp.where(extras >= 0, corner.backward(extra)[0], 0))

        movers = jax.vmap(on_movers)(self.corners, self.extras, row.extra)
        return backward(self.panels, row.core[:, 0], movers)

    def log_det(self) -> Array:
        """(splits,): the side's part of log |K|."""
        core = sum(panel.corner.log_det() for panel in self.panels)
        return core + jax.vmap(Triangle.log_det)(self.corners)


class FactoredArc(Pytree):
    """The treated and the control side of an arc, stacked, and Z over each."""

    sides: Side
    vectors: Whitened

    def unit_weights(self, b: Array, rows: Whitened, n: int, *, in_turn: bool) -> Array:
        """(splits, n): K⁻¹(Zb + x), for (splits, f) `b` and each side's whitened row x.

        `in_turn` takes one side after the other, which compiles sooner if the triangles solve.
        """

        def on_side(part: tuple[Side, Whitened, Whitened]) -> Array:
            side, vectors, row = part
            return side.finish(vectors.first(b.shape[1]).mix(b) + row)

        parts = self.sides, self.vectors, rows
        solved = jax.lax.map(on_side, parts) if in_turn else jax.vmap(on_side)(parts)
        return jnp.zeros((n, len(b)), b.dtype).at[self.sides.units].add(solved.mT).T


def factor_arc(block: Block, vectors: Array, arc: Arc, parts: int = 1) -> FactoredArc:
    """Factor both sides, each core in `parts` panels.

    `vectors` (2, k, n) are Z: each unit's entries if it is treated, and if it is a control.
    """

    def factor_side(planned: tuple[Array, Array, Array]) -> FactoredArc:
        core, extras, own_vectors = planned
        units = jnp.concatenate([core, arc.movers])
        panels, schur = factor_first(block.take(units), len(core), parts)

        def factor_extras(at: Array) -> Triangle:
            present, alone = at >= 0, jnp.eye(len(at), dtype=schur.dtype)
            return Triangle.of(jnp.where(present[:, None] & present[None], schur[at][:, at], alone))

        side = Side(units, panels, extras, jax.lax.map(factor_extras, extras))
        return FactoredArc(side, side.whiten(own_vectors[:, units]))

    return jax.lax.map(factor_side, (arc.cores, arc.extras.swapaxes(0, 1), vectors))


def cross_rows(block: Block, sentinels: Array) -> Array:
    """(splits, R, n): `block.cross` of each split's sentinels, evaluated in the layout of rows."""
    rows = block.kernel(sentinels.reshape(-1, sentinels.shape[2]), block.coords)
    return jnp.where(block.active[None], rows, 0).reshape(*sentinels.shape[:2], -1)


def _gram_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    half = primals[0] @ tangents[0].T
    return _gram(*primals), half + half.T


@with_jvp(_gram_jvp)
@loops.in_turn
def _gram(rows: Array) -> Array:
    return rows @ rows.T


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

    def solve(part: tuple[Side, Whitened, Array]) -> tuple[Whitened, Products]:
        side, vectors, sign = part
        cross = side.whiten(sign * cross_rows(block.take(side.units), arc.sentinels))
        return cross, Products(
            vectors.first(features).inner(vectors),
            jnp.sum(vectors.core**2, axis=-1)[None] + jnp.sum(vectors.extra**2, axis=-1),
            cross.inner(vectors).swapaxes(1, 2),
            jax.vmap(_gram)(cross.core) + jax.vmap(_gram)(cross.extra),
            side.log_det(),
        )

    signs = jnp.array(SIGNS, block.noise.dtype)
    cross, products = jax.lax.map(solve, (factored.sides, factored.vectors, signs))
    both = jax.tree.map(lambda x: x[0] + x[1], products)
    results, b, w = jax.lax.map(lambda split: visit(*split), (both, arc.sentinels))
    rows = jax.vmap(Whitened.mix, (0, None))(cross, w)
    return results, factored.unit_weights(b, rows, len(block.y), in_turn=True)


def map_arcs(function: Callable[[Arc], Result], splits: PlaceboSplits, mesh: Mesh | None) -> Result:
    """Apply `function` to each arc. Its results for each split return in their order."""
    plan, xp = splits.arcs, array_module()

    def at(planned: tuple) -> Result:
        cores, movers, members = planned
        filled = xp.where(members >= 0, members, members[0])
        of_splits = (xp.asarray(x)[filled] for x in (plan.extras, splits.treated, splits.sentinels))
        return function(Arc(cores, movers, *of_splits))

    arcs = plan.cores, plan.movers, plan.members
    if is_traced():  # with a checkpoint, so that gradients too hold one arc at a time
        by_arc = map_over(jax.checkpoint(lambda x: unless_idle(x[2][0] >= 0, at, x)), arcs, mesh)
    else:
        by_arc = each(at, arcs, plan.members[:, 0] >= 0, threads=splits.treated.shape[1] < _LARGE)
    return jax.tree.map(lambda leaf: leaf[plan.places[:, 0], plan.places[:, 1]], by_arc)


def split_features(block: Block) -> Array:
    """(2, 2q + p, n): each unit's features if it is treated, and if it is a control."""
    return jnp.stack([rows.T for rows in block_columns([block.own] * 2, [block.shared] * 2)])


def cliff_prior(model: Model, sentinels: Array) -> tuple[Array, Array]:
    """The cliff's (R, R) covariance due to the two surfaces, and its (R, 2q) loadings."""
    loadings = jnp.hstack([probe.sign * probe.features for probe in model._cliff_probes(sentinels)])
    return 2 * model.kernel(sentinels, sentinels), loadings


def condition_split(model: Model, products: Products, sentinels: Array) -> tuple[Array, Array]:
    """`kriging.condition` for one split."""
    features = len(products.features)
    grams = products.features[:, :features], products.mixed[:features], products.cross
    return condition(*grams, *cliff_prior(model, sentinels))


def floats_as(tree: Tree, dtype: DTypeLike) -> Tree:
    """The tree with its floating-point leaves in `dtype`."""

    def convert(leaf: Array) -> Array:
        return cast(leaf, dtype) if jnp.issubdtype(jnp.result_type(leaf), jnp.floating) else leaf

    return jax.tree.map(convert, tree)
