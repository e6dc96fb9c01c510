"""Raster cells that were read for another window or another border than the one analysed."""

import numpy as np
from scipy.spatial import KDTree

from georddjax._support.messages import length, option
from georddjax.design.layout import RASTER_NOTES, RASTER_WINDOW
from georddjax.geometry.lines import sentinels
from georddjax.sample.sample import Sample

_PROBES = 500
_BESIDE = 4  # spacings between cells, which even a random subset of them seldom leaves empty
_LEAST_COVERED = 0.75  # of the border


def noting_unread_cells(sample: Sample) -> Sample:
    """With a warning if the window or the border reaches beyond the cells that there are."""
    about, unit = sample.layout.table.attrs, sample.layout.distance_unit
    if RASTER_NOTES not in about or (border := sample.whole_border) is None:
        return sample
    read, read_in = about.get(RASTER_WINDOW, (np.inf, unit))
    if read_in == unit and sample.window is not None and sample.window > read:
        sample = sample.warned(
            f"the raster was read only within {length(read, unit)} of a border, so a window of "
            f"{length(sample.window, unit)} lacks the cells beyond that. Give raster_units the "
            "widest window that you will use.",
        )
    if (share := _covered(sample, sentinels(border, _PROBES))) < _LEAST_COVERED:
        sample = sample.warned(
            f"only about {share:.0%} of the border has cells of the raster beside it on both "
            "sides, so the estimate speaks for that part. If that is unexpected, check that the "
            "cells were read with this design's "
            + (option("treated") + " and " + option("control"))
            + ", and that the raster is not one tile of several, which gdalbuildvrt would join.",
        )
    return sample


def _covered(sample: Sample, probes: np.ndarray) -> float:
    """The share of points on the border that have a unit near them on each side."""
    coords, is_treated = sample.distinct_units()
    is_covered = np.ones(len(probes), bool)
    for side in (coords[is_treated], coords[~is_treated]):
        tree = KDTree(side, balanced_tree=False, compact_nodes=False)
        spacing = np.median(tree.query(side[:: 1 + len(side) // _PROBES], [2])[0])
        gaps = tree.query(probes)[0]
        is_covered &= gaps <= gaps.min() + _BESIDE * spacing  # the least gap is any donut hole
    return float(is_covered.mean())
