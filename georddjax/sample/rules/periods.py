"""The rules on which periods can be compared."""

from dataclasses import replace

import numpy as np
import pandas as pd

from georddjax._support.messages import listed
from georddjax.columns.lookup import plain_id
from georddjax.sample.groups import varies_within
from georddjax.sample.sample import Sample

_MOST_PERIODS, _BINS = 60, 12  # more are grouped, into this many before the start and after it


# Times too many to show one by one, such as the dates of sales.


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


# Periods that only one side has, in which the policy cannot be told from a general change.


def in_shared_periods(sample: Sample) -> Sample:
    """Refuses sides that share no period before the start, or none after it."""
    if (period := sample.period) is None or sample.calendar is None:
        return sample
    shared, after = varies_within(period, sample.region), period >= sample.start
    for when, span in {"before": ~after, "at or after": after}.items():
        if not shared[span].any():
            raise ValueError(
                f"The two sides share no period {when} the start, so the policy cannot be told "
                f"from a general change. If both have rows then, group {sample.roles.period!r} "
                "into longer periods."
            )
    lone = listed(map(plain_id, sample.calendar.iloc[np.unique(period[~shared])]))
    return sample.leave_out(~shared, "lone_periods", f"in periods that only one side has: {lone}.")


# Where policies start at different times, the periods in which the control is treated too.


def while_they_differ(sample: Sample, times: np.ndarray, start: float, until: float) -> Sample:
    """The rows before the control's own start, `until`. `times` (N,) are those of the table."""
    if start == until:
        never = np.isinf(start)
        raise ValueError("Neither side is ever treated." if never else "Both sides start at once.")
    if start <= np.nanmin(times):
        raise ValueError("One side is treated from the first period on.")
    calendar, own = pd.Series(sample.calendar), times[sample.row]
    since = calendar.index - calendar.index[np.asarray(sample.time)[0]] + own[0] - start
    calendar = calendar.set_axis(since.to_numpy().round(9))
    sample = replace(sample, calendar=calendar, start=int(np.sum(calendar.index < 0)))
    return sample.leave_out(own >= until, "staggered", "from the control's own start on.")
