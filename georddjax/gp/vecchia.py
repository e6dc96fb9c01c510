"""Vecchia's likelihood: a product of each unit's density given a few earlier neighbours.

Unit i has the conditional mean b'y_N and variance v. So (z_i − b'z_N)/√v whitens any column z, and
the linear terms are integrated out just as for an exact block.

The small matrices are batched along their last axis and solved by plain array operations. That
vectorises on any device, and makes no batched LAPACK call.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.spatial import KDTree

from georddjax._support import loops
from georddjax._support.compiler import map_over
from georddjax._support.inputs import check_count, default, known
from georddjax._support.pytree import Pytree
from georddjax.gp.linalg import Block
from georddjax.gp.units import OptionalRows, Units, by_part, check_units, known_weights

_ENTRIES_AT_ONCE = 128 * 21**2  # few enough that XLA does not split each operation over threads
_INFORMATION_SAMPLE = 1024


class VecchiaUnits(Units):
    """`Units` whose likelihood is Vecchia's approximation. Build them with `vecchia`.

    Attributes:
        neighbours: (n, m) the rows on which each unit is conditioned. −1 is an empty slot.
    """

    neighbours: OptionalRows = default(None)


class JointVecchiaUnits(VecchiaUnits):
    """The same, with rows counted through all regions in order, for a surface that spans them."""


def vecchia(units: Units, neighbours: int = 20, *, seed: int = 0) -> Units:
    """Plan a likelihood whose cost is linear in the number of units (Vecchia 1988).

    The units are put in a random order, and each is conditioned on its nearest earlier ones.
    `log_marginal_likelihood`, `fit`, `residualize` and `log_posterior` use the plan. Call this
    outside `jit`; `.replace(y=...)` then gives the same plan other outcomes.

    Args:
        units: One region.
        neighbours: How many units to condition on. With n − 1 the likelihood is exact.
        seed: For the ordering.
    """
    rows = _conditioning_rows(units, neighbours, seed)
    return VecchiaUnits(
        units.coords, units.y, units.covariates, units.weights, units.clusters, rows
    )


def _conditioning_rows(units: Units, neighbours: int, seed: int = 0) -> np.ndarray:
    check_units(units, "units")
    check_count(neighbours, "neighbours")
    coords, weights = known(units.coords), known_weights(units)
    if coords is None or weights is None:
        raise TypeError("vecchia plans on the host, so call it outside jit and pass the result in.")
    counted = np.flatnonzero(weights)
    order = np.random.default_rng(seed).permutation(counted)
    earlier = _nearest_earlier(coords[order], neighbours)
    rows = np.full((len(coords), neighbours), -1, np.int32)
    rows[order] = np.where(earlier < 0, -1, order.astype(np.int32)[earlier])
    return rows


def joint_vecchia(regions: Sequence[Units], neighbours: int) -> list[Units]:
    """One plan for all the regions."""
    everyone = jax.tree.map(lambda *parts: np.concatenate(parts), *regions)
    pairs = zip(regions, by_part(_conditioning_rows(everyone, neighbours), regions), strict=True)
    return [JointVecchiaUnits(**vars(units), neighbours=own) for units, own in pairs]


def _nearest_earlier(points: np.ndarray, m: int) -> np.ndarray:
    """Search a tree over a slightly longer prefix, and keep the results that come earlier."""
    n = len(points)
    earlier = np.full((n, m), -1, np.int32)
    head = np.arange(min(n, m + 1))[:, None]
    earlier[: m + 1] = np.where(np.arange(m) < head, np.arange(m), -1)
    start = m + 1
    while start < n:
        stop = min(n, int(1.2 * start) + 1)
        tree = KDTree(points[:stop], balanced_tree=False)
        # The tree's own order keeps successive queries close together, and so in the cache.
        rows, k = tree.indices[tree.indices >= start], m + m // 4 + 3
        while len(rows):
            _, near = tree.query(points[rows], min(k, stop), workers=-1)
            is_earlier = near < rows[:, None]
            enough = is_earlier.sum(axis=1) >= m
            wanted = is_earlier & (np.cumsum(is_earlier, axis=1) <= m) & enough[:, None]
            earlier[rows[enough]] = near[wanted].reshape(-1, m)
            rows, k = rows[~enough], 2 * k
        start = stop
    return earlier


def _cholesky(matrices: Array) -> Array:
    """U with U'U = each of the matrices (m, m, batch), a row at a time."""
    size = len(matrices)

    def add_row(j: Array, upper: Array) -> Array:
        row = matrices[j] - _times(upper, upper[:, j])
        return upper.at[j].set(
            jnp.where(jnp.arange(size)[:, None] >= j, row * lax.rsqrt(row[j])[None], 0)
        )

    return loops.fori_loop(size, add_row, jnp.zeros_like(matrices))


def _solve(upper: Array, right: Array) -> Array:
    """(U'U)⁻¹b for vectors (m, batch)."""
    size = len(upper)

    def eliminate(j: Array, rest: Array, column: Array) -> Array:
        value = (rest[j] / upper[j, j])[None]
        return jnp.where(jnp.arange(size)[:, None] == j, value, rest - column * value)

    forward = loops.fori_loop(size, lambda j, x: eliminate(j, x, upper[j]), right)
    return loops.fori_loop(
        size, lambda k, x: eliminate(size - 1 - k, x, upper[:, size - 1 - k]), forward
    )


def _times(matrices: Array, vectors: Array) -> Array:
    return jnp.sum(matrices * vectors[:, None], axis=0)


def _conditionals(block: Block, rows: Array) -> tuple[Array, Array, Array, Array]:
    """Each unit's group of rows, with itself last; the weights (−b, 1); v; and the covariance."""
    groups = jnp.vstack([block.neighbours[rows].T, rows])  # type: ignore[index]
    present = (groups >= 0) & block.active[groups] & (block.active[rows] & (rows >= 0))[None]
    surface = jax.vmap(lambda x: block.kernel(x, x), 1, 2)(block.coords[groups])
    identity = jnp.eye(len(groups), dtype=surface.dtype)[..., None]
    cov = jnp.where(present[:, None] & present[None], surface, 0)
    cov += identity * jnp.where(present, block.noise[groups], 1)[None]

    # The last column of the inverse is (−b, 1)/v.
    upper, last = _cholesky(lax.stop_gradient(cov)), jnp.broadcast_to(identity[-1], groups.shape)
    last = loops.varying_like(last, cov)
    column = lax.custom_linear_solve(
        lambda x: _times(cov, x), last, lambda _, b: _solve(upper, b), symmetric=True
    )
    return groups, jnp.where(present, column / column[-1:], 0), 1 / column[-1], cov


class Conditionals(Pytree):
    """A block with neighbours. It stands in for the block's factor in the likelihood."""

    block: Block
    mesh: Any = dataclasses.field(metadata={"static": True})

    def gram_and_log_det(self, columns: Array) -> tuple[Array, Array]:
        """Z'K⁻¹Z and log |K| for the approximate K."""

        @jax.checkpoint
        def batch(rows: Array) -> tuple[Array, Array]:
            groups, weights, variances, _ = _conditionals(self.block, rows)
            whitened = jnp.sum(
                (weights * lax.rsqrt(variances)[None])[..., None] * columns[groups], 0
            )
            return whitened.T @ whitened, jnp.sum(jnp.log(variances))

        grams, log_dets = map_over(batch, self._batches(), self.mesh)
        return grams.sum(axis=0), log_dets.sum()

    def solve_and_inverse_diagonal(self, columns: Array) -> tuple[Array, Array]:
        """K⁻¹Z and the diagonal of K⁻¹, which is U'U for the sparse matrix U that whitens."""

        def batch(rows: Array) -> tuple[Array, Array]:
            groups, weights, variances, _ = _conditionals(self.block, rows)
            return groups, weights * lax.rsqrt(variances)[None]

        groups, root = map_over(batch, self._batches(), self.mesh)

        def product(column: Array) -> Array:
            whitened = jnp.sum(root * column[groups], axis=1, keepdims=True)
            return jnp.zeros_like(column).at[groups].add(root * whitened)

        diagonal = jnp.zeros_like(self.block.y).at[groups].add(root**2)
        return lax.map(product, columns.T).T, jnp.where(self.block.active, diagonal, 1)

    def _batches(self) -> Array:
        n, neighbours = self.block.neighbours.shape  # type: ignore[union-attr]
        size = min(n, max(16, _ENTRIES_AT_ONCE // (neighbours + 1) ** 2))
        rows = jnp.arange(-(-n // size) * size, dtype=jnp.int32).reshape(-1, size)
        return jnp.where(rows < n, rows, -1)


def information(stacks_at: Callable[[Array], Sequence[Block]], point: Array) -> Array:
    """An estimate of the Fisher information (Guinness 2021), to precondition the fit.

    The conditionals of a sample of the units give the part of the kernel and the noise. For the
    linear terms, each feature counts as one observation of a variance of 1 + Σ feature²/noise.
    """

    def moments(point: Array) -> tuple[Any, Any]:
        stacks, varying, fixed = stacks_at(point), [], []
        for stack in stacks:
            n = stack.y.shape[1]
            count = min(n, max(32, _INFORMATION_SAMPLE // len(stack.y)))
            rows = jnp.linspace(0, n - 1, count).round().astype(jnp.int32)
            _, weights, variances, cov = jax.vmap(_conditionals, (0, None))(stack, rows)
            varying.append(
                (weights * lax.stop_gradient(lax.rsqrt(variances))[:, None], jnp.log(variances))
            )
            fixed.append((cov, n / count))

        def strength(stack: Block, features: Array) -> Array:
            return jnp.sum(features**2 / lax.stop_gradient(stack.noise)[..., None], axis=1)

        own = [strength(stack, stack.own).ravel() for stack in stacks]
        shared = sum(strength(stack, stack.shared).sum(axis=0) for stack in stacks)
        return (varying, jnp.log1p(jnp.hstack([*own, shared]))), fixed

    (varying, linear), fixed = jax.jacfwd(moments, has_aux=True)(point)
    total = linear.T @ linear / 2
    for (d_weights, d_log), (cov, scale) in zip(varying, fixed, strict=True):
        through_means = jnp.einsum("sibp,sijb,sjbq->pq", d_weights, cov, d_weights)
        total += scale * (through_means + jnp.einsum("sbp,sbq->pq", d_log, d_log) / 2)
    return total
