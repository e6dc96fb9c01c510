"""Arithmetic on groups of rows."""

import numpy as np
import pandas as pd
from scipy import sparse


def numbered(*columns: np.ndarray | None) -> np.ndarray:
    """(n,) a number from 0 for each distinct row of the columns. None stands for no column."""
    first, *others = (pd.factorize(x)[0] for x in columns if x is not None)
    for codes in others:
        first = pd.factorize(first * (codes.max() + 1) + codes)[0]
    return first


def has_both(group: np.ndarray, phase: np.ndarray, count: int = 0) -> np.ndarray:
    """For each group, whether it has rows before (`phase` −1) and after (1)."""
    return (np.bincount(group, phase > 0, count) > 0) & (np.bincount(group, phase < 0, count) > 0)


def varies_within(group: np.ndarray, values: np.ndarray) -> np.ndarray:
    """(n,) whether each row's group has more than one value."""
    return pd.Series(values).groupby(group).transform("nunique").to_numpy() > 1


def group_means(group: np.ndarray, weights: np.ndarray | None = None) -> sparse.csr_array:
    """(groups, n): the matrix that takes each group's weighted mean. Group −1 is left out."""
    weights = np.ones(len(group)) if weights is None else weights
    rows = np.flatnonzero((group >= 0) & (weights > 0))
    shares = weights[rows] / np.bincount(group[rows], weights[rows])[group[rows]]
    return sparse.csr_array((shares, (group[rows], rows)), (group.max() + 1, len(group)))


def offsets(group: np.ndarray, coords: np.ndarray) -> np.ndarray:
    """(n,) each row's place relative to the centre of its group, as x + iy."""
    points = coords @ [1, 1j]
    return points - (group_means(group) @ points)[group]


def least(means: sparse.csr_array, values: np.ndarray) -> np.ndarray:
    """For each row of `means`, the least of the values that it averages."""
    return np.minimum.reduceat(values[means.indices], means.indptr[:-1])
