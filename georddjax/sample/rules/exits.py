"""Units whose rows end with their event, so that those that remain were chosen by their outcome."""

import numpy as np
import pandas as pd

from georddjax._support.messages import option, switch
from georddjax.geometry.places import place_numbers
from georddjax.sample.groups import numbered
from georddjax.sample.sample import Sample

_CHANCE = np.log(1e-6)
_COHORT = 0.8  # the share of the units that are there from the first period on


def unless_rows_end_with_events(sample: Sample) -> Sample:
    """Refuses them. Forced, it does so if even one extreme value is always a unit's last."""
    if (period := sample.period) is None:
        return sample
    unit = place_numbers(sample.coords) if sample.ids is None else sample.ids
    if numbered(unit, sample.time).max() + 1 < len(sample):  # a building is not one unit
        return sample
    first, last = (pd.Series(period).groupby(unit).transform(x).to_numpy() for x in ("min", "max"))
    # Homes that sell once may well be dearer. Outside a cohort, only units seen before can tell.
    is_cohort = np.mean(first[period == first] == period.min()) >= _COHORT
    at_risk = (period < period.max()) & (is_cohort | (period > first))
    leaves, y = (last == period)[at_risk], sample.y[at_risk]
    if leaves.all() or not leaves.any():
        return sample
    wave, stays = numbered(period, sample.region)[at_risk], sample.y[period < last]
    chance = (np.bincount(wave, leaves) / np.maximum(np.bincount(wave), 1))[wave]
    for beyond in (y > stays.max(), y < stays.min()):
        if np.log(chance[beyond]).sum() < (0 if sample.forces("exits") else _CHANCE):
            raise ValueError(
                f"Units' rows end with an event: each of the {beyond.sum():,} rows in which "
                f"{sample.roles.outcome!r} reaches {y[beyond].mean():.3g} or so is its unit's "
                "last. Survivors would then pass for a change. Either keep each unit's rows to the "
                "end, with the outcome it had at the event, or leave out "
                + option("period")
                + " and analyse one row for each unit still at risk at the start. If the rows are "
                "right as they are, pass " + switch("exits", False) + "."
            )
    return sample
