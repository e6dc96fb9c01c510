"""Evidence on why rows have equal outcomes."""

import numpy as np
from scipy import sparse

from georddjax.geometry.places import neighbouring_pairs, place_numbers
from georddjax.sample.groups import group_means, least


def agreements(coords: np.ndarray, value: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For pairs of neighbouring places: the least value at each, and the chance that they agree."""
    means = group_means(place_numbers(coords))
    shares = means @ sparse.csr_array((np.ones(len(value)), (np.arange(len(value)), value)))
    one, other = neighbouring_pairs(means @ coords)
    lowest = least(means, value)
    return lowest[one], lowest[other], shares[one].multiply(shares[other]).sum(axis=1)


def are_evenly_spaced(values: np.ndarray) -> bool:
    """Whether most gaps are the smallest, or like the next, as after rounding and a logarithm."""
    gaps = np.log(np.diff(values))
    like = np.abs(np.diff(gaps)) < 0.15
    return np.mean(np.r_[like, False] | np.r_[False, like] | (gaps < gaps.min() + 1e-3)) >= 0.5
