"""Ids that name another unit in each period, such as the row numbers of fresh samples."""

from dataclasses import replace

import numpy as np

from georddjax._support.messages import counted, option
from georddjax.geometry.places import radii
from georddjax.sample.groups import numbered, offsets
from georddjax.sample.sample import Sample


def with_lasting_ids(sample: Sample) -> Sample:
    """Ignores the ids if most units would have moved across the map. Forced, it always does."""
    if sample.ids is None:
        return sample
    moves, name = unit_moves(sample), sample.roles.unit_id
    repeated = np.bincount(sample.ids)[sample.ids] > 1
    is_panel = numbered(sample.ids, sample.time).max() + 1 == len(sample)  # or else it is refused
    across = is_panel and np.sum(moves > across_the_map(sample)) > repeated.sum() / 2
    if across or sample.forces("reused_ids"):
        why = " Most lie far apart from one period to another, so they were reused." * int(across)
        told = f"The ids in {name!r} were ignored, and the rows taken as repeated cross-sections."
        return replace(sample, ids=None).noted(told + why, "reused_ids")
    if not (far := moves > within_a_place(sample)).any():
        return sample
    return sample.warned(
        f"the rows of {counted(len(np.unique(sample.ids[far])), 'unit')} lie far apart, "
        f"{sample.first_of(far)}, and each unit was put at its mean location. If ids were reused, "
        "leave out " + option("unit_id") + ".",
        "reused_ids",
    )


def unit_moves(sample: Sample) -> np.ndarray:
    """Each row's distance from the mean location of its unit."""
    return np.abs(offsets(numbered(sample.ids), sample.coords))


def across_the_map(sample: Sample) -> float:
    """A move that no error of the coordinates explains: a quarter of a side's typical radius."""
    return min(float(np.median(radii(sample.coords[rows]))) for rows in sample.masks) / 4


def within_a_place(sample: Sample) -> float:
    """A move of about the units' spacing, were they spread evenly. Flats have none of their own."""
    return 8 * across_the_map(sample) / len(np.unique(np.asarray(sample.ids))) ** 0.5
