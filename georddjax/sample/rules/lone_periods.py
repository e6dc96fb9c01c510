"""Periods that only one side has, in which the policy cannot be told from a general change."""

import numpy as np

from georddjax._support.messages import listed
from georddjax.columns.lookup import plain_id
from georddjax.sample.groups import varies_within
from georddjax.sample.sample import Sample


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
