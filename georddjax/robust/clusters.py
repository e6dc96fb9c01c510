"""Clusters as columns over the cells. However many there are, they need no more than the cells."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from georddjax._support import loops
from georddjax._support.inputs import check_finite, check_shape, known
from georddjax._support.lapack import cholesky
from georddjax._support.numerics import ratio
from georddjax.gp.units import Units, known_weights
from georddjax.robust.strip import Clusters, Route, Strip

MOST_COLUMNS = 256  # above 512 cells, more clusters than this are left to `kin.py`
_BLOCK = 16_384  # clusters at a time, which bounds the memory


def numbered(sides: Sequence[Units]) -> Clusters | None:
    """The sides' clusters, if they are given as ids. A unit of weight 0 may have any id."""
    if not any(np.ndim(units.clusters) == 1 for units in sides):
        return None
    for units in sides:
        check_shape(units.clusters, "clusters, as ids on both sides,", len(units.y))
    if any(known(units.clusters) is None for units in sides):
        ids = jnp.concatenate([units.clusters for units in sides])
        return Clusters(jnp.unique(ids, return_inverse=True, size=len(ids))[1], len(ids))
    for units in sides:
        if (weights := known_weights(units)) is not None:
            check_finite(units.clusters, "clusters", weights > 0)
    names, numbers = np.unique(np.concatenate([u.clusters for u in sides]), return_inverse=True)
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
    if strip.route == Route.NEIGHBOURS_AND_CLUSTER:
        return scale[:, None][:, :0]
    weights, ids, count = strip.units.weights, strip.clusters.numbers, strip.clusters.count
    if strip.route == Route.NEIGHBOURS and count > MOST_COLUMNS:  # the others have weight 0
        ids = (jnp.cumsum(present(strip.clusters, strip.counted), dtype=ids.dtype) - 1)[ids]
        count = MOST_COLUMNS
    shares = weights * ratio(scale, strip.sums(weights))[strip.cell]
    width = min(count, _BLOCK)

    def block(first: Array | int) -> Array:
        column = jnp.where(ids >= first, ids - first, width)
        empty = jnp.zeros((len(scale), width), scale.dtype)
        return empty.at[strip.cell, column].add(shares, mode="drop")

    if width == count <= len(scale):
        return block(0)

    @jax.checkpoint
    def add_block(cov: Array, first: Array) -> tuple[Array, None]:
        columns = block(first)
        return cov + columns @ columns.T, None

    firsts = jnp.arange(0, count, width, dtype=ids.dtype)
    return _root(loops.scan(add_block, jnp.zeros(2 * scale.shape, scale.dtype), firsts)[0])


def _root(cov: Array) -> Array:
    jitter = 1e3 * jnp.finfo(cov.dtype).eps * jnp.trace(cov)
    return cholesky(cov + jitter * jnp.eye(len(cov), dtype=cov.dtype))
