"""Steps 1 to 3, 5 and 7 of Müller and Watson (2024, appendix): what the locations decide."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from numpy.typing import ArrayLike
from scipy.spatial.distance import cdist

from georddjax._support import loops
from georddjax._support.inputs import Converted, check_count, check_probability, checked
from georddjax._support.numerics import in_chunks, safe_sqrt, squared_distances
from georddjax._support.pytree import Pytree

_TILE = 512
_BINS = 2**15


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


class Basis(Pytree):
    """The smoothest patterns over a set of locations.

    Attributes:
        eigenvalues: (q,) the largest of the demeaned Lévy–Brownian covariance.
        vectors: (n, q) their eigenvectors, each with mean square 1.
        c: The rate at which the kernel exp(−c distance / diameter) has the mean ρ̄ over all pairs.
        diameter: The largest distance between two locations; in radians on the sphere.
        points: (n, d) the locations, centred, or on the unit sphere.
        spherical: Whether distances are along great circles.
    """

    eigenvalues: Converted[ArrayLike, Array]
    vectors: Converted[ArrayLike, Array]
    c: Converted[ArrayLike, Array]
    diameter: Converted[ArrayLike, Array]
    points: Converted[ArrayLike, Array]
    spherical: bool = dataclasses.field(metadata={"static": True})


def spatial_basis(
    coords: ArrayLike, q: int = 15, rho_bar: float = 0.015, lonlat: bool = False
) -> Basis:
    """Prepare a set of locations, once for any number of regressions. Memory is linear in n.

    Args:
        coords: (n, d) planar coordinates, or (n, 2) longitude and latitude in degrees.
        q: The number of patterns that the test looks for.
        rho_bar: The mean correlation between the errors of two units that the test allows for.
        lonlat: Whether to use great-circle distances.
    """
    check_count(q, "q")
    check_probability(rho_bar, "rho_bar")
    coords = np.asarray(checked(coords, "coords", "n", 2 if lonlat else "d"), float)
    if len(coords) == 0:
        raise ValueError("coords is empty.")
    if lonlat and np.any(np.abs(coords).max(axis=0) > [360, 90]):
        raise ValueError(
            "Latitudes must lie within ±90° and longitudes within ±360°, but reach "
            f"{np.abs(coords[:, 1]).max():g} and {np.abs(coords[:, 0]).max():g}. The columns are "
            "(longitude, latitude). For planar coordinates, pass lonlat=False."
        )
    points = on_sphere(coords) if lonlat else coords - coords.mean(axis=0)
    _check_repeats(points, q, rho_bar)
    diameter, c = _diameter_and_rate(points, bool(lonlat), rho_bar)
    values, vectors = _leading_eigenpairs(points, bool(lonlat), q)
    n = len(points)
    return Basis(values / diameter, vectors * n**0.5, c, diameter, points, bool(lonlat))


def _check_repeats(points: np.ndarray, q: int, rho_bar: float) -> None:
    n, (_, counts) = len(points), np.unique(points, axis=0, return_counts=True)
    if len(counts) <= q:
        raise ValueError(
            f"q = {q} needs at least {q + 1} distinct locations, but there are {len(counts)}. "
            "Lower q."
        )
    floor = np.sum(counts * (counts - 1.0)) / (n * (n - 1))
    if rho_bar <= floor:
        raise ValueError(
            f"rho_bar = {rho_bar:g} cannot be reached: a share {floor:.3g} of all pairs are at "
            "the same location, and have correlation 1. Raise rho_bar above that, or average the "
            "units at repeated locations."
        )


def _diameter_and_rate(points: np.ndarray, spherical: bool, rho_bar: float) -> tuple[float, float]:
    """One pass bins all distances finely. The mean kernel is then cheap to evaluate for any c."""
    n, diameter = len(points), 0.0
    bound = np.linalg.norm(np.ptp(points, axis=0)) * (np.pi / 2 if spherical else 1)
    counts, sums = np.zeros(_BINS + 1), np.zeros(_BINS + 1)
    for rows, columns, tile in host_tiles(points, spherical):
        pairs = tile[np.triu_indices(len(tile), 1)] if rows == columns else tile.ravel()
        bins = np.sqrt(pairs * (_BINS**2 / bound)).astype(int)  # narrowest near 0, for large c
        counts += np.bincount(bins, minlength=_BINS + 1)
        sums += np.bincount(bins, pairs, _BINS + 1)
        diameter = max(diameter, tile.max())
    means = sums / np.maximum(counts, 1) / diameter

    def excess(log_c: float) -> float:
        return counts @ np.exp(-np.exp(log_c) * means) / (n * (n - 1) / 2) - rho_bar

    if excess(18) > 0:
        raise ValueError(
            f"rho_bar = {rho_bar:g} cannot be reached: many locations nearly coincide. Raise it."
        )
    return diameter, float(np.exp(scipy.optimize.brentq(excess, -40, 18, xtol=1e-13)))


def _leading_eigenpairs(points: np.ndarray, spherical: bool, q: int) -> tuple[np.ndarray, ...]:
    """Of −½ MDM, with D the distances and M the demeaning matrix, by a block Krylov iteration."""
    n = len(points)

    def product(block: np.ndarray) -> np.ndarray:
        block, result = block - block.mean(axis=0), np.zeros_like(block)
        for rows, columns, tile in host_tiles(points, spherical):
            result[rows] += tile @ block[columns]
            if rows != columns:
                result[columns] += tile.T @ block[rows]
        return (result.mean(axis=0) - result) / 2

    # The answer does not depend on the start, which only must not miss a direction.
    width = min(n, 2 * q + 10)
    space, image = np.zeros((n, 0)), np.zeros((n, 0))
    new = np.random.default_rng(0).normal(size=(n, width))
    for _ in range(30):
        for _ in range(2):  # once more restores orthogonality lost to rounding
            # NumPy's routines only: SciPy has BLAS threads of its own, and the two would fight.
            new, sizes, _ = np.linalg.svd(new - space @ (space.T @ new), full_matrices=False)
            new = new[:, sizes > 1e-10 * sizes[0]]
        space, image = np.hstack([space, new]), np.hstack([image, product(new)])
        values, mix = np.linalg.eigh(space.T @ image)
        values, mix = values[::-1][:width], mix[:, ::-1][:, :width]
        new = image @ mix - space @ mix * values
        if np.linalg.norm(new[:, :q], axis=0).max() <= 1e-7 * values[q - 1] + 1e-13 * values[0]:
            return values[:q], space @ mix[:, :q]
    raise RuntimeError("The eigenvectors did not converge. Try a smaller q.")
