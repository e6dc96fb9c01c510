"""Units that are alone in their level of a fixed effect (Correia 2015)."""

import numpy as np

from georddjax._support.messages import listed
from georddjax.sample.groups import numbered
from georddjax.sample.sample import Sample


def without_singletons(sample: Sample) -> Sample:
    """Their effect fits them exactly, so they tell nothing, and would only swell the counts."""
    if sample.effects is None:
        return sample
    why = f"alone in a level of the effects of {listed(sample.absorbed)}, which fit them exactly."
    return sample.leave_out(are_singletons(sample.effects), "singletons", why)


def are_singletons(effects: np.ndarray) -> np.ndarray:
    """(n,) for (n, k) levels. Leaving one out can leave another alone."""
    sets, kept, count = [*map(numbered, effects.T)], np.ones(len(effects), bool), None
    while count != (count := kept.sum()):
        for levels in sets:
            kept &= np.bincount(levels, kept)[levels] > 1
    return ~kept
