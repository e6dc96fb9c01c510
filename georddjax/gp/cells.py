"""Cells: groups of units that enter a model through their weighted mean.

The mean of a cell's outcomes is an observation like any other. Its noise variance is σ² over the
total weight, and its covariance with anything is the kernel averaged over the cell. That average
is taken over a few nodes, each at the centroid of a part of the cell.
"""

import dataclasses
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from georddjax._support import loops
from georddjax._support.compiler import jit
from georddjax._support.inputs import cast, check_shape, default, working_dtype
from georddjax._support.numerics import ratio
from georddjax.gp.units import OptionalRows, Units, check_units, completed, from_above
from georddjax.kernels import Covariance, Kernel


class Cells(Units):
    """`Units` that are the means of cells. Build them with `merge`.

    Attributes:
        nodes: (n, q (d + 1)) for each of a cell's q nodes, its location and its share of the cell.
    """

    nodes: OptionalRows = default(None)


class Plan(Protocol):
    """What `merge` reads of a `geometry.plan_cells`."""

    @property
    def node(self) -> np.ndarray: ...

    @property
    def cells(self) -> int: ...

    @property
    def nodes(self) -> int: ...


class _AveragedKernel(Kernel):
    """A kernel between cells and points, which it tells apart by their number of columns."""

    kernel: Covariance
    dimension: int = dataclasses.field(metadata={"static": True})

    def __call__(self, a: Array, b: Array) -> Array:
        left, right = self._nodes(a), self._nodes(b)

        @jax.checkpoint
        def term(pair: Array) -> Array:
            i, j = left[pair // len(right)], right[pair % len(right)]
            return jnp.outer(i[:, -1], j[:, -1]) * self.kernel(i[:, :-1], j[:, :-1])

        zero, pairs = jnp.zeros((len(a), len(b)), a.dtype), jnp.arange(len(left) * len(right))
        return loops.scan(lambda total, pair: (total + term(pair), None), zero, pairs)[0]

    def _nodes(self, rows: Array) -> Array:
        if rows.shape[1] == self.dimension:
            rows = jnp.hstack([rows, jnp.ones_like(rows[:, :1])])
        return rows.reshape(len(rows), -1, self.dimension + 1).swapaxes(0, 1)


def kernel_for(kernel: Any, units: Units) -> Any:
    """The kernel that applies to these units' `locations`."""
    averaged = isinstance(units, Cells) and kernel is not None
    return _AveragedKernel(kernel, units.coords.shape[-1]) if averaged else kernel


def locations(units: Units) -> Array:
    """What the kernel needs to know of each unit."""
    return units.nodes if isinstance(units, Cells) else units.coords


def merge(units: Units, plan: Plan) -> Units:
    """Merge units into the cells of `geometry.plan_cells`.

    The result takes the place of the units in `cliff`, `late_at` and the rest, whose
    estimates stay linear in the outcomes and are calibrated for the weights that they really use.
    """
    check_units(units, "units")
    if not hasattr(plan, "node"):
        raise TypeError("plan must come from georddjax.geometry.plan_cells.")
    check_shape(plan.node, "plan.node (one entry for each unit)", len(units.y))
    return merge_checked(cast(units, working_dtype(units.coords, units.y)), plan)


@jit
def merge_checked(units: Units, plan: Plan) -> Cells:
    """`merge`, for arguments that are already checked."""
    full = completed(*from_above([units]))

    def sums(values: Array) -> Array:
        total = jax.ops.segment_sum(
            full.weights[:, None] * values, plan.node, plan.cells * plan.nodes
        )
        return total.reshape(plan.cells, plan.nodes, values.shape[1])

    node_weights, node_coords = sums(jnp.ones_like(full.y)[:, None]), sums(full.coords)
    weights = node_weights.sum(axis=1)
    shares = ratio(node_weights, weights[:, None])

    def means(values: Array) -> Array:
        return ratio(sums(values).sum(axis=1), weights)

    return Cells(
        coords=ratio(node_coords.sum(axis=1), weights),
        y=means(full.y[:, None])[:, 0],
        covariates=None if units.covariates is None else means(full.covariates),
        clusters=None if units.clusters is None else means(full.clusters),
        weights=jax.ops.segment_sum(completed(units).weights, plan.node // plan.nodes, plan.cells),
        nodes=jnp.dstack([ratio(node_coords, node_weights), shares]).reshape(plan.cells, -1),
    )
