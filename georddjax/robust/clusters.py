"""Clusters as columns over the cells. However many there are, they need no more than the cells."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from georddjax._support import loops
from georddjax._support.inputs import check_finite, check_shape, known
from georddjax._support.lapack import cholesky
from georddjax._support.numerics import ratio
from georddjax.gp.units import Units, known_weights
from georddjax.robust.strip import Clusters, Inversion, Strip

MOST_COLUMNS = 256  # above 512 cells, more clusters than this are left to `kin.py`
_BLOCK = 16_384  # clusters at a time, which bounds the memory
_WIDTHS = (32, 64, 128, 256)  # each one is compiled, if the ids are traced
Found = TypeVar("Found")


def numbered(sides: Sequence[Units]) -> Clusters | None:
    """The sides' clusters, if they are given as ids. A unit of weight 0 may have any id."""
    if not any(np.ndim(units.clusters) == 1 for units in sides):
        return None
    for units in sides:
        check_shape(units.clusters, "clusters, as ids on both sides,", len(units.y))
    first = _numbered(sides, [units.clusters for units in sides])
    others = [getattr(units, "second_clusters", None) for units in sides]
    return first if others[0] is None else first.replace(second=_numbered(sides, others))


def _numbered(sides: Sequence[Units], given: Sequence) -> Clusters:
    if any(known(ids) is None for ids in given):
        ids = jnp.concatenate(given)
        return Clusters(jnp.unique(ids, return_inverse=True, size=len(ids))[1], len(ids), False)
    for units, ids in zip(sides, given, strict=True):
        if (weights := known_weights(units)) is not None:
            check_finite(ids, "clusters", weights > 0)
    names, numbers = np.unique(np.concatenate(given), return_inverse=True)
    # Counts are rounded up, so that similar data share a compiled program.
    step = 2 ** max(3, len(names).bit_length() - 2)
    return Clusters(numbers.astype(np.int32), step * -(-len(names) // step))


def present(clusters: Clusters, counted: Array) -> Array:
    """(count,) whether each cluster has a unit that counts."""
    return jax.ops.segment_sum(counted, clusters.numbers, clusters.count) > 0


def members(strip: Strip, scale: Array) -> Array:
    """(cells, c) columns with the covariance of the cells' shocks, each row times `scale`."""
    if strip.clusters is None:
        columns = scale[:, None] * strip.means(strip.units.clusters)
        return columns if columns.shape[1] <= len(scale) else _root(columns @ columns.T)
    parts = [scale[:, None][:, :0]]
    if strip.route != Inversion.NEIGHBOURS_AND_CLUSTER:
        parts.append(_columns(strip, strip.clusters, scale))
    if strip.clusters.second is not None:
        loading = strip.means(vars(strip.units)["second_loading"][:, None])[:, 0]
        parts.append(_columns(strip, strip.clusters.second, scale * loading))
    return jnp.hstack(parts)


def _columns(strip: Strip, clusters: Clusters, scale: Array) -> Array:
    weights, ids, count = strip.units.weights, clusters.numbers, clusters.count
    if strip.route != Inversion.EXACT and count > MOST_COLUMNS:  # the others have weight 0
        ids = (jnp.cumsum(present(clusters, strip.counted), dtype=ids.dtype) - 1)[ids]
        count = MOST_COLUMNS
    shares = _Shares(weights * ratio(scale, strip.sums(weights))[strip.cell], strip.cell, ids)
    cells = len(scale)
    if count <= min(cells, _BLOCK):
        return shares.columns(cells, 0, count)
    if clusters.is_counted:
        return _from_covariance(cells, count, shares)
    # `narrowed` needs few clusters to fill only the first columns.
    ways = [
        partial(_from_covariance, cells, count),
        partial(_Shares.columns, cells=cells, first=0, width=cells),
    ]
    return loops.switch((ids.max() < cells).astype(jnp.int32), ways, shares)


class _Shares(NamedTuple):
    """What each unit adds to its cell's loading on its cluster's shock."""

    loading: Array
    cell: Array
    cluster: Array | np.ndarray

    def columns(self, cells: int, first: Array | int, width: int) -> Array:
        column = jnp.where(self.cluster >= first, self.cluster - first, width)
        empty = jnp.zeros((cells, width), self.loading.dtype)
        return empty.at[self.cell, column].add(self.loading, mode="drop")


def _from_covariance(cells: int, count: int, shares: _Shares) -> Array:
    width = min(count, _BLOCK)

    @jax.checkpoint
    def add_block(cov: Array, first: Array) -> tuple[Array, None]:
        columns = shares.columns(cells, first, width)
        return cov + columns @ columns.T, None

    firsts = jnp.arange(0, count, width, dtype=shares.cluster.dtype)
    return _root(loops.scan(add_block, jnp.zeros((cells, cells), shares.loading.dtype), firsts)[0])


def narrowed(step: Callable[..., Found], strip: Strip, members: Array, *others: object) -> Found:
    """`step(members, *others)`, without the columns that traced ids turn out not to need."""
    if strip.clusters is None or strip.clusters.is_counted or strip.clusters.second:
        return step(members, *others)
    widths = [*(x for x in _WIDTHS if x < members.shape[1]), members.shape[1]]

    def with_width(width: int, members: Array, *others: object) -> Found:
        return step(members[:, :width], *others)

    choice = jnp.sum(strip.clusters.numbers.max() >= np.array(widths[:-1]), dtype=jnp.int32)
    return loops.switch(choice, [partial(with_width, x) for x in widths], members, *others)


def _root(cov: Array) -> Array:
    jitter = 1e3 * jnp.finfo(cov.dtype).eps * jnp.trace(cov)
    return cholesky(cov + jitter * jnp.eye(len(cov), dtype=cov.dtype))
