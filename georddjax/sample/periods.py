"""The samples of an event study, which are the headline's own rows, period by period."""

import numpy as np

from georddjax.sample.changes import changes
from georddjax.sample.groups import least
from georddjax.sample.rules.areas import one_for_each
from georddjax.sample.rules.pooling import groups_across
from georddjax.sample.sample import Sample


def levels_in(sample: Sample, period: int) -> Sample:
    """The rows of one period."""
    return _merged_like(sample, sample.parts.take(np.asarray(sample.parts.period) == period))


def change_to(sample: Sample, periods: np.ndarray | int) -> Sample | None:
    """The changes from the other periods before the start to these, if there are any."""
    panel, period = sample.parts, np.asarray(sample.parts.period)
    phase = np.where(np.isin(period, periods), 1, np.where(period < panel.start, -1, 0))
    group = groups_across(panel, phase)
    return _merged_like(sample, changes(panel, phase, group)) if group.max() >= 0 else None


def _merged_like(headline: Sample, sample: Sample) -> Sample:
    if not headline.is_by_area:
        return sample
    area = headline.unit_of(np.arange(headline.members.shape[1]))
    return one_for_each(sample, least(sample.members, area))
