"""Regions padded to a few sizes with units of weight 0, since each new size compiles again."""

from collections.abc import Sequence
from typing import TypeVar

import jax
import numpy as np

from georddjax.gp.units import Units

Tree = TypeVar("Tree")


def subset(units: Tree, rows: np.ndarray) -> Tree:
    """Some of the rows of units, or of an array over them."""
    return jax.tree.map(lambda array: array[rows], units)


def padded_size(n: int) -> int:
    """Round up to one of a few sizes."""
    step = 64 if n <= 128 else max(128, 2 ** (n.bit_length() - 5))
    return -(-n // step) * step


def padded(units: Tree, size: int) -> Tree:
    """The same region with units of weight 0 added, or an array over its units with zeros."""

    def pad(array: np.ndarray) -> np.ndarray:
        return np.pad(array, [(0, size - len(array))] + [(0, 0)] * (array.ndim - 1))

    return jax.tree.map(pad, units)


def shared_sizes(counts: Sequence[int], power: int, worth: int) -> list[int]:
    """Sizes to pad to. Regions share one until they waste the work of a region of `worth`."""
    sizes, shared, waste = list(map(padded_size, counts)), 0, np.inf
    for index in np.argsort(sizes)[::-1]:
        waste += shared**power - sizes[index] ** power
        if waste > worth**power:
            shared, waste = sizes[index], 0
        sizes[index] = shared
    return sizes


def padded_regions(regions: Sequence[Units]) -> list[Units]:
    """Pad regions to a few sizes, for the exact likelihood."""
    # Fitting a region of about this size takes as long as compiling for it. Loops compile slower.
    worth = 1600 if len(regions) <= 2 else 2100
    return list(map(padded, regions, shared_sizes([len(units.y) for units in regions], 3, worth)))


def unpadded(values: Tree, regions: Sequence[Units], originals: Sequence[Units]) -> Tree:
    """Arrays over the units of padded regions in order, less the padding."""
    pairs = zip(regions, originals, strict=True)
    real = np.concatenate([np.arange(len(units.y)) < len(original.y) for units, original in pairs])
    return jax.tree.map(lambda array: array[real], values)
