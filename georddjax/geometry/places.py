"""Which units share a place, and which are next to each other."""

import numpy as np
import pandas as pd
from scipy.spatial import KDTree


def place_numbers(coords: np.ndarray) -> np.ndarray:
    """(n,) each unit's place, numbered in order of first appearance."""
    if np.all(np.diff(np.sort(coords[:, 0])) > 0):  # as is common, and far quicker to see
        return np.arange(len(coords))
    return pd.factorize(coords @ [1, 1j])[0]


def neighbouring_pairs(
    coords: np.ndarray, count: int = 1, most: int = 20_000
) -> tuple[np.ndarray, np.ndarray]:
    """Up to `most` rows, each paired with its `count` nearest other rows.

    Rows that are as near as the last of those count too, so a grid has no favoured direction.
    """
    rows, depth = spread_over(coords, most), min(2 * count + 5, len(coords))
    gaps, near = KDTree(coords).query(coords[rows], range(1, depth + 1))
    limit = (1 + 1e-6) * gaps[:, [min(count, depth - 1)]]
    own, column = np.nonzero((gaps <= limit) & (near != rows[:, None]))
    return rows[own], near[own, column]


def some_places(coords: np.ndarray, most: int) -> np.ndarray:
    """Up to `most` of the distinct places, the same ones however the map is turned or sorted."""
    places = pd.unique(coords @ [1, 1j])
    places = np.column_stack([places.real, places.imag])
    return places[spread_over(places, most)]


def spread_over(coords: np.ndarray, most: int) -> np.ndarray:
    """The positions of up to `most` rows, the same ones however the map is turned or sorted."""
    if len(coords) <= most:
        return np.arange(len(coords))
    outward = np.argsort(np.linalg.norm(coords - coords.mean(axis=0), axis=1))
    return outward[((np.arange(most) + 0.5) * len(coords) / most).astype(int)]


def radii(coords: np.ndarray) -> np.ndarray:
    """(n,) distances from the centre of the nearer half. Unlike a median, that turns with a map."""
    points, radius = coords @ [1, 1j], np.zeros(len(coords))
    for _ in range(4):
        radius = np.abs(points - points[radius <= (1 + 1e-6) * np.median(radius)].mean())
    return radius
