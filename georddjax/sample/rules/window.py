"""Rows further from the border than the user's window."""

import numpy as np

from georddjax._support.inputs import MIN_UNITS
from georddjax._support.messages import counted, number, option
from georddjax.sample.sample import Sample


def within_window(sample: Sample, reason: str = "window") -> Sample:
    """Refuses a window that leaves too few units, and names one that would not."""
    if (window := sample.window) is None:
        return sample
    sides = [sample.distance[sample.region == side] for side in (0, 1)]
    counts, unit = [np.sum(side <= window) for side in sides], sample.layout.distance_unit
    if len(sample.regions) == 2 and min(counts) < MIN_UNITS <= min(map(len, sides)):
        least = max(np.sort(side)[MIN_UNITS - 1] for side in sides)
        raise ValueError(
            f"Too few units: a window of {number(window)} {unit} holds "
            f"{counted(counts[0], 'treated unit')} and {counted(counts[1], 'control unit')}, and "
            f"each side needs at least {MIN_UNITS}. Widen "
            + option("window")
            + f" well beyond {number(least)} {unit}."
        )
    return sample.leave_out(sample.distance > window, reason)
