"""Units whose weight is so small beside the others' that the robust estimate takes it for 0."""

import numpy as np

from georddjax._support.inputs import MIN_UNITS, NEGLIGIBLE, weights_that_count
from georddjax.sample.sample import Sample


def without_negligible_weights(sample: Sample) -> Sample:
    """Every method then has the units of the robust estimate."""
    tiny = np.zeros(len(sample), bool)
    for rows in sample.masks:
        tiny[rows] = ~weights_that_count(sample.weights[rows])
    why = f"whose weight is under {NEGLIGIBLE:g} of the {MIN_UNITS}th largest on that side."
    return sample.leave_out(tiny, "negligible", why)
