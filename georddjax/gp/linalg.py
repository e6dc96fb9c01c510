"""The form in which every model reaches the linear algebra.

A model turns regions into blocks. Within a block,

    y = surface + own @ β + shared @ γ + noise,

where the surface and β belong to that block alone, and γ is common to all. β and γ are standard
normal, because the features already carry the prior scales. Keeping them out of the block's matrix
keeps the blocks separate and their factors well conditioned.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name

from georddjax._support.compiler import map_over
from georddjax._support.lapack import (
    cholesky,
    log_determinant,
    solve_implicitly,
    solve_lower,
    solve_upper,
)
from georddjax._support.numerics import kernel_product, with_jvp
from georddjax._support.pytree import Pytree
from georddjax.kernels import Kernel


class Block(Pytree):
    """Units that share one surface. Rows that are not active are off it.

    Those are padding, which is zero with a noise of 1, or the contrasts of `Places`.
    """

    kernel: Kernel
    coords: Array  # (n, d)
    active: Array  # (n,) bool
    noise: Array  # (n,) variances
    own: Array  # (n, q)
    shared: Array  # (n, p)
    y: Array  # (n,)
    neighbours: Array | None = None  # (n, m), if the likelihood is Vecchia's
    contrasts: Array | None = None  # (n,) as in `Places`

    @property
    def features(self) -> Array:
        """(n, q + p)."""
        return jnp.hstack([self.own, self.shared])

    def covariance(self) -> Array:
        """(n, n): surface plus noise."""
        surface = self.between(self)
        return jnp.where(jnp.eye(len(surface), dtype=bool), surface + self.noise[:, None], surface)

    def between(self, other: "Block") -> Array:
        """(n, m): the surface's covariance between these units and others."""
        both = self.active[:, None] & other.active[None, :]
        return jnp.where(both, self.kernel(self.coords, other.coords), 0)

    def cross(self, points: Array) -> Array:
        """(n, m): the surface's covariance between the units and points."""
        return self.masked(self.kernel(self.coords, points))

    def covariance_product(self, right: Array) -> Array:
        """`covariance() @ right` for (n, k) columns, in memory linear in n."""
        surface = kernel_product(self.kernel, self.coords, self.coords, self.masked(right))
        return self.masked(surface) + self.noise[:, None] * right

    def masked(self, columns: Array) -> Array:
        """(n, k) columns with zeros in the rows that are not active."""
        return jnp.where(self.active[:, None], columns, 0)

    def take(self, rows: Any) -> "Block":
        """The block of the given rows."""
        per_unit = jax.tree.map(lambda leaf: leaf[rows], self.replace(kernel=None, neighbours=None))
        return per_unit.replace(kernel=self.kernel)


class Probe(Pytree):
    """What one block adds to a quantity of interest: sign × (surface at points + features @ β)."""

    points: Array  # (R, d)
    features: Array  # (R, q)
    sign: Any  # one number, or one for each point


def stack_alike(items: Sequence[Any]) -> tuple[list[Any], list[list[int]]]:
    """Stack the pytrees that have the same shapes. Returns the stacks and the positions in each."""
    groups: dict[Any, list[int]] = {}
    for index, item in enumerate(items):
        leaves, structure = jax.tree.flatten(item)
        groups.setdefault((structure, *map(jnp.shape, leaves)), []).append(index)
    stacks = [
        jax.tree.map(lambda *leaves: jnp.stack(leaves), *(items[index] for index in indices))
        for indices in groups.values()
    ]
    return stacks, list(groups.values())


def map_stacks(function: Callable[..., Any], *stacks: Sequence[Any], mesh: Any = None) -> list[Any]:
    """Apply `function` to each member of each stack in turn, compiling it once for a stack."""

    def over(*stack: Any) -> Any:
        if len(jax.tree.leaves(stack)[0]) > 1:
            return map_over(lambda member: function(*member), stack, mesh)
        only = function(*jax.tree.map(lambda leaf: leaf[0], stack))
        return jax.tree.map(lambda leaf: leaf[None], only)

    return list(map(over, *stacks))


def map_blocks(function: Callable[..., Any], *arguments: Sequence[Any]) -> list[Any]:
    """`list(map(function, *arguments))`, compiled once for each distinct shape."""
    stacks, positions = stack_alike(list(zip(*arguments, strict=True)))
    results = {}
    for mapped, indices in zip(map_stacks(lambda x: function(*x), stacks), positions, strict=True):
        for place, index in enumerate(indices):
            results[index] = jax.tree.map(lambda leaf, place=place: leaf[place], mapped)
    return [results[index] for index in sorted(results)]


# A block's covariance, factored once, with derivatives that never go through the factor.
#
# The factor is the only n × n array that is kept. Derivatives evaluate the kernel again, a tile at
# a time, which is faster than fetching fresh memory for whole matrices.


class Factored(Pytree):
    """A block and the Cholesky factor of its covariance K. Derivatives flow through the block."""

    block: Block
    lower: Array

    def solve(self, columns: Array) -> Array:
        """K⁻¹Z."""
        return solve_implicitly(self.block.covariance_product, self.lower, columns)

    def gram_and_log_det(self, columns: Array) -> tuple[Array, Array]:
        """Z'K⁻¹Z and log |K|: all that a Gaussian likelihood needs of K."""
        return _gram_and_log_det(self, columns)

    def squares(self, columns: Array) -> Array:
        """The diagonal of Z'K⁻¹Z."""
        return _squares(self, columns)

    def solve_and_inverse_diagonal(self, columns: Array) -> tuple[Array, Array]:
        """K⁻¹Z and the diagonal of K⁻¹: all that leaving out each unit needs of K."""
        n = len(self.lower)
        down, across = np.triu_indices(_tiling(n)[0])
        tiles = _inverse_tiles(self)[np.flatnonzero(down == across)]
        return self.solve(columns), jnp.diagonal(tiles, axis1=1, axis2=2).ravel()[:n]


def factor(block: Block) -> Factored:
    """Factor a block's covariance. If it is not positive definite, all that follows is NaN."""
    return Factored(block, cholesky(lax.stop_gradient(block).covariance()))


def _gram_and_log_det_jvp(primals: tuple[Factored, Array], tangents: Any) -> tuple[Any, Any]:
    """With A = K⁻¹Z: d(Z'K⁻¹Z) = A'dZ + dZ'A − A'dK A, and d log |K| = tr(K⁻¹dK)."""
    factored, columns = primals
    solved, tiles = checkpoint_name((factored.solve(columns), _inverse_tiles(factored)), "solved")
    _, (d_quadratic, d_log_det) = jax.jvp(
        lambda block: _contract(block, solved, tiles), (factored.block,), (tangents[0].block,)
    )
    half = solved.T @ tangents[1] - d_quadratic / 2
    return _gram_and_log_det(factored, columns), (half + half.T, d_log_det)


@with_jvp(_gram_and_log_det_jvp, jax.checkpoint_policies.save_only_these_names("solved"))
def _gram_and_log_det(factored: Factored, columns: Array) -> tuple[Array, Array]:
    whitened = solve_lower(factored.lower, columns)
    return whitened.T @ whitened, log_determinant(factored.lower)


def _squares_jvp(primals: tuple[Factored, Array], tangents: Any) -> tuple[Array, Array]:
    return jax.jvp(lambda factored, z: jnp.sum(z * factored.solve(z), axis=0), primals, tangents)


@with_jvp(_squares_jvp)
def _squares(factored: Factored, columns: Array) -> Array:
    return jnp.sum(solve_lower(factored.lower, columns) ** 2, axis=0)


def _tiling(n: int) -> tuple[int, int]:
    """The number of tiles along a side of the matrix, and their size."""
    count = min(8, 1 + n // 650)  # more tiles save work, and take longer to compile
    return count, -(-n // count)


def _contract(block: Block, solved: Array, tiles: Array) -> tuple[Array, Array]:
    """A'KA, up to an antisymmetric part, and tr(XK), from the upper tiles of a symmetric X."""
    n = len(solved)
    count, size = _tiling(n)

    def one_tile(item: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        tile, i, j = item
        rows, columns = i * size + jnp.arange(size), j * size + jnp.arange(size)
        left, right = block.take(rows), block.take(columns)
        on_diagonal = rows[:, None] == columns[None, :]
        matrix = left.between(right) + jnp.where(on_diagonal, left.noise[:, None], 0)
        a, b = (jnp.where(at[:, None] < n, solved[at], 0) for at in (rows, columns))
        copies = jnp.where(i == j, 1, 2)
        return copies * a.T @ (matrix @ b), copies * jnp.sum(tile * matrix)

    recomputed = jax.checkpoint(one_tile, prevent_cse=False)
    quadratic, trace = lax.map(recomputed, (tiles, *np.triu_indices(count)))
    return quadratic.sum(axis=0), trace.sum()


def _cut(panel: Array, size: int) -> Array:
    """Cut (at most size, m) rows into square tiles, padded with zeros."""
    count = -(-panel.shape[1] // size)
    padded = jnp.pad(panel, ((0, size - len(panel)), (0, count * size - panel.shape[1])))
    return padded.reshape(size, count, size).swapaxes(0, 1)


def _inverse_tiles_jvp(primals: tuple[Factored], tangents: tuple[Factored]) -> tuple[Array, Array]:
    (factored,) = primals
    n = len(factored.lower)
    _, size = _tiling(n)
    inverse = factored.solve(jnp.eye(n, dtype=factored.lower.dtype))
    _, d_matrix = jax.jvp(Block.covariance, (factored.block,), (tangents[0].block,))
    change = -inverse @ d_matrix @ inverse
    panels = [_cut(change[start : start + size, start:], size) for start in range(0, n, size)]
    return _inverse_tiles(factored), jnp.concatenate(panels)


@with_jvp(_inverse_tiles_jvp)
def _inverse_tiles(factored: Factored) -> Array:
    """The tiles of K⁻¹ on and above the diagonal, row by row (Takahashi, Fagan and Chen 1973).

    Write L = [[D, 0], [B, T]], and let X = (TT')⁻¹ and G = D⁻ᵀB'. The first rows of K⁻¹ are then
    [(DD')⁻¹ + GXG', −GX]. Growing X from the last tile takes under half the work of solving for
    the identity, and most of it is matrix products, which run faster than solves.
    """
    lower = factored.lower
    n = len(lower)
    _, size = _tiling(n)
    solved, after = [], 0 * lower[0, 0]
    for start in range(0, n, size):
        columns = lower[start:, start : start + size]
        corner, below = columns[:size], columns[size:]
        # Adding a zero from the last panel runs the solves in turn. BLAS threads fight otherwise.
        unit = jnp.eye(len(corner), dtype=lower.dtype) + after
        solved.append(solve_upper(corner, jnp.hstack([solve_lower(corner, unit), below.T])))
        after = 0 * solved[-1][0, 0]

    inverse = solved.pop()
    panels = [inverse]
    for panel in reversed(solved):
        own, g = jnp.split(panel, [size], axis=1)
        beside = -(g @ inverse)
        panels.insert(0, jnp.hstack([own - beside @ g.T, beside]))
        inverse = jnp.vstack([panels[0], jnp.hstack([beside.T, inverse])])
    return jnp.concatenate([_cut(panel, size) for panel in panels])
