"""Factor the first units of a block, a panel of them at a time.

With those units first, and the others after them, the block's covariance is

    K = U diag(I, S) U',   U = [[L, 0], [M, I]],

where L is the first units' Cholesky factor and S the others' Schur complement. In panels, most of
the work with U is matrix products. For a few vectors those are three times as fast as LAPACK's
triangular solve, and little of the kernel is evaluated above the diagonal.

Vectors over units are stored as rows, which is the layout that LAPACK takes without a copy.
"""

from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from georddjax._support.lapack import cholesky, log_determinant, solve_lower, solve_upper
from georddjax._support.pytree import Pytree
from georddjax.gp.blocks import Block

Tree = TypeVar("Tree")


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
        left = jnp.hstack([left[size:], panels[-1].below])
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
