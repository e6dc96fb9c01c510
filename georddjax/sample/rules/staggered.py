"""Where policies start at different times, the periods in which the control is treated too."""

from dataclasses import replace

import numpy as np

from georddjax.sample.sample import Sample


def while_they_differ(sample: Sample, times: np.ndarray, start: float, until: float) -> Sample:
    """The rows before the control's own start, `until`. `times` (N,) are those of the table."""
    if start == until:
        never = np.isinf(start)
        raise ValueError("Neither side is ever treated." if never else "Both sides start at once.")
    if start <= np.nanmin(times):
        raise ValueError("One side is treated from the first period on.")
    time, own = np.asarray(sample.time), times[sample.row]
    sample = replace(sample, start=int(time[own >= start].min(initial=time.max() + 1)))
    return sample.leave_out(own >= until, "staggered", "from the control's own start on.")
