"""Times too many to show one by one, such as the dates of sales."""

from dataclasses import replace

import numpy as np

from georddjax.sample.sample import Sample

_MOST_PERIODS, _BINS = 60, 12  # more are grouped, into this many before the start and after it


def in_few_periods(sample: Sample) -> Sample:
    """Periods of about equally many rows. Forced, it groups any number over 24."""
    if (time := sample.time) is None:
        return sample
    phases, count = (time[time < sample.start], time[time >= sample.start]), len(np.unique(time))
    if count <= (2 * _BINS if sample.forces("many_periods") else _MOST_PERIODS):
        return sample
    shares = np.arange(_BINS) / _BINS
    edges = np.unique([np.quantile(x, shares, method="lower") for x in phases if len(x)])
    return replace(sample, period=edges[np.searchsorted(edges, time, "right") - 1]).noted(
        f"The {count:,} values of {sample.roles.period!r} were grouped into {len(edges)} periods, "
        "each named by its first.",
        "many_periods",
    )
