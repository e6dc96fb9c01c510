"""Which units share a place, and which are next to each other."""

import numpy as np
import pandas as pd
from scipy.spatial import KDTree


def place_numbers(coords: np.ndarray) -> np.ndarray:
    """(n,) each unit's place, numbered in order of first appearance."""
    return pd.factorize(coords @ [1, 1j])[0]


def neighbouring_pairs(coords: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Up to 20,000 rows, and the row of the nearest other unit to each."""
    rows = np.arange(0, len(coords), 1 + len(coords) // 20_000)
    first, second = KDTree(coords).query(coords[rows], 2)[1].T
    return rows, np.where(first == rows, second, first)


def some_places(coords: np.ndarray, most: int) -> np.ndarray:
    """Up to `most` of the distinct places, the same ones however the map is turned or sorted."""
    places = pd.unique(coords @ [1, 1j])
    if len(places) > most:
        outward = np.argsort(np.abs(places - places.mean()))
        places = places[outward[((np.arange(most) + 0.5) * len(places) / most).astype(int)]]
    return np.column_stack([places.real, places.imag])
