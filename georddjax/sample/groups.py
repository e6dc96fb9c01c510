"""Groups of rows, each of which has some before the start and some after it."""

import numpy as np
import pandas as pd
from scipy import sparse


def has_both(group: np.ndarray, phase: np.ndarray, count: int = 0) -> np.ndarray:
    """For each group, whether it has rows before (`phase` −1) and after (1)."""
    return (np.bincount(group, phase > 0, count) > 0) & (np.bincount(group, phase < 0, count) > 0)


def patches(coords: np.ndarray, phase: np.ndarray, patch: np.ndarray) -> np.ndarray:
    """Halve each patch, across its longer axis if possible, while both halves hold both phases."""
    rounding = 1e-12 * np.abs(coords).max()
    while True:
        count = patch.max() + 1
        sizes = np.maximum(np.bincount(patch), 1)
        offsets = coords - np.column_stack([np.bincount(patch, x) / sizes for x in coords.T])[patch]
        longer = np.argmax([np.bincount(patch, x**2) for x in offsets.T], axis=0)[patch]
        upper = np.zeros(len(patch), bool)
        for axis in (1 - longer, longer):
            above = offsets[np.arange(len(patch)), axis] > rounding
            viable = has_both(2 * patch + above, phase, 2 * count)
            upper = np.where(viable[2 * patch] & viable[2 * patch + 1], above, upper)
        if not upper.any():
            return patch
        patch = pd.factorize(2 * patch + upper)[0]


def group_means(group: np.ndarray, weights: np.ndarray) -> sparse.csr_array:
    """(groups, n): the matrix that takes each group's weighted mean."""
    rows = np.flatnonzero((group >= 0) & (weights > 0))
    shares = weights[rows] / np.bincount(group[rows], weights[rows])[group[rows]]
    return sparse.csr_array((shares, (group[rows], rows)), (group.max() + 1, len(group)))
