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
from jax import Array

from georddjax._support.devices import map_over
from georddjax._support.numerics import kernel_product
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
