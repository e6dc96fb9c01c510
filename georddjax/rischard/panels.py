"""Factor the first units of a block, a panel of them at a time.

With those units first, and the others after them, the block's covariance is

    K = U diag(I, S) U',   U = [[L, 0], [M, I]],

where L is the first units' Cholesky factor and S the others' Schur complement. In panels, most of
the work with U is matrix products. For a few vectors those are three times as fast as LAPACK's
triangular solve, and the kernel is not evaluated below the diagonal.

Vectors over units are stored as rows, which is the layout that LAPACK takes without a copy.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from georddjax._support.lapack import cholesky, solve_lower, solve_upper
from georddjax._support.pytree import Pytree
from georddjax.gp.blocks import Block

_NARROWEST, _MOST_PANELS = 240, 4  # more panels save a little work, and take longer to compile


class Panel(Pytree):
    """Some consecutive columns of U."""

    lower: Array  # (b, b): on the diagonal
    beside: Array  # (b, later units): below it, transposed


def factor_first(block: Block, count: int) -> tuple[list[Panel], Array]:
    """U for the first `count` units, and the Schur complement S of the others."""
    width = -(-count // min(max(count // _NARROWEST, 1), _MOST_PANELS))
    panels, above = [], jnp.zeros((0, len(block.y)), block.noise.dtype)

    def unexplained(start: int, size: int) -> Array:
        """Rows of K from the diagonal on, less what the panels so far account for."""
        units, later = block.take(slice(start, start + size)), block.take(slice(start, None))
        noise = jnp.where(jnp.eye(size, len(later.y), dtype=bool), units.noise[:, None], 0)
        return units.between(later) + noise - above[:, :size].T @ above

    for start in range(0, count, width):
        size = min(width, count - start)
        rows = unexplained(start, size)
        lower = cholesky(rows[:, :size])
        panels.append(Panel(lower, solve_lower(lower, rows[:, size:])))
        above = jnp.vstack([above[:, size:], panels[-1].beside])
    return panels, unexplained(count, len(block.y) - count)


def forward(panels: Sequence[Panel], rows: Array) -> tuple[Array, Array]:
    """U⁻¹x for each row x: its entries for the first units, and those for the others."""
    first = []
    for panel in panels:
        size = len(panel.lower)
        first.append(solve_lower(panel.lower, rows[:, :size].T).T)
        rows = rows[:, size:] - first[-1] @ panel.beside
    return jnp.hstack(first), rows


def backward(panels: Sequence[Panel], first: Array, others: Array) -> Array:
    """U⁻ᵀx for each row x, which is given in the two parts that `forward` returns."""
    for panel in reversed(panels):
        first, own = jnp.split(first, [first.shape[1] - len(panel.lower)], axis=1)
        solved = solve_upper(panel.lower, (own - others @ panel.beside.T).T).T
        others = jnp.hstack([solved, others])
    return others
