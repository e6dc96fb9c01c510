"""Where policies start at different times, the periods in which the control is treated too."""

from dataclasses import replace

import numpy as np
import pandas as pd

from georddjax.sample.sample import Sample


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
