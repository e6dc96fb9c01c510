"""Products with the matrix of distances, and with functions of it, a tile at a time."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.spatial.distance import cdist

from georddjax._support import loops
from georddjax._support.numerics import in_chunks, safe_sqrt, squared_distances

_TILE = 512


def on_sphere(lonlat: np.ndarray) -> np.ndarray:
    """(n, 3) points on the unit sphere."""
    lon, lat = np.radians(lonlat).T
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def _from_chords(chords: Any, spherical: bool) -> Any:
    if not spherical:
        return chords
    arrays = chords.__array_namespace__()
    return 2 * arrays.asin(arrays.minimum(chords / 2, 1))


def distances(a: Array, b: Array, spherical: bool) -> Array:
    """Euclidean distances, or great-circle distances between points on the unit sphere."""
    return _from_chords(safe_sqrt(squared_distances(a, b)), spherical)


def host_tiles(points: np.ndarray, spherical: bool) -> Iterator[tuple[slice, slice, np.ndarray]]:
    """Rows, columns and distances of each tile on or above the diagonal, in NumPy."""
    spans = [slice(start, start + _TILE) for start in range(0, len(points), _TILE)]
    for i, j in zip(*np.triu_indices(len(spans)), strict=True):
        yield spans[i], spans[j], _from_chords(cdist(points[spans[i]], points[spans[j]]), spherical)


def quadratic_forms(
    points: Array, spherical: bool, rows: Any, terms: Callable[[Array, Any, Any], Array]
) -> Array:
    """Symmetric matrices V'f(D)V, summed from the upper tiles of the distances D.

    `terms(tile, left, right)` gives one tile's share, where `left` and `right` are the matching
    slices of `rows`, a pytree of arrays over the points. It must vanish where they are 0.
    """
    tiles = jax.tree.map(lambda leaf: in_chunks(leaf, _TILE), (points, rows))
    count = len(tiles[0])

    @jax.checkpoint
    def share(pair: Array) -> Array:
        (a, left), (b, right) = (jax.tree.map(lambda x, i=i: x[i], tiles) for i in pair)
        return terms(distances(a, b, spherical), left, right) / jnp.where(pair[0] == pair[1], 2, 1)

    pairs, shape = np.column_stack(np.triu_indices(count)), jax.eval_shape(share, np.zeros(2, int))
    start = jnp.zeros(shape.shape, shape.dtype)
    half, _ = loops.scan(lambda total, pair: (total + share(pair), None), start, pairs)
    return half + half.swapaxes(-1, -2)
