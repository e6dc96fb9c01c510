"""Units that are alone in their level of a fixed effect (Correia 2015)."""

import numpy as np

from georddjax._support.messages import listed
from georddjax.sample.sample import Sample


def without_singletons(sample: Sample) -> Sample:
    """Their effect fits them exactly, so they tell nothing, and would only swell the counts."""
    if sample.effects is None:
        return sample
    kept, count = np.ones(len(sample), bool), None
    while count != (count := kept.sum()):  # leaving one out can leave another alone
        for levels in sample.effects.T:
            kept &= np.bincount(levels, kept)[levels] > 1
    why = f"alone in a level of {listed(sample.absorbed)} (singletons), which tell nothing."
    return sample.leave_out(~kept, "singletons", why)
