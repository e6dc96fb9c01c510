"""The few sizes to which known arrays are padded, so that similar data share compiled programs.

A padded row has weight 0 and a padded column is 0, so neither changes a result.
"""

import jax
import numpy as np

from georddjax._support.pytree import Tree

# The least size of each axis. That of the rows leaves a round number of them a tenth to spare.
ROWS, COVARIATES, CLUSTERS = 1408, 8, 32
_DOUBLED = 16  # up to this multiple of the least size, padding costs less time than compiling


def padded_count(count: int, least: int) -> int:
    """The next of `least` times 1, 2, 4, 8 or 16, and beyond those of four sizes to a doubling."""
    multiple = max(-(-int(count) // least), 1)
    step = least * 2 ** ((multiple - 1).bit_length() - 3 * (multiple > _DOUBLED))
    return step * -(-least * multiple // step)


def padded_shape(rows: int, covariates: int, table_rows: int = 0) -> tuple[int, int]:
    """The rows and covariates for a part of a table, whose other parts then share its programs."""
    size = padded_count(max(rows, min(table_rows, _DOUBLED * ROWS)), ROWS)
    return size, covariates if size > _DOUBLED * ROWS else padded_count(covariates, COVARIATES)


def padded(arrays: Tree, size: int, axis: int = 0) -> Tree:
    """Each array filled up with zeros, which gives a region more units of weight 0."""

    def pad(array: np.ndarray) -> np.ndarray:
        more = [(0, (size - length) * (index == axis)) for index, length in enumerate(array.shape)]
        return (jax.numpy if isinstance(array, jax.core.Tracer) else np).pad(array, more)

    return jax.tree.map(pad, arrays)
