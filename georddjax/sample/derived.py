"""Samples that are made from others: each period's for an event study, and many sides as one."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from georddjax.identified import NotIdentified
from georddjax.sample.changes import changes
from georddjax.sample.effects import levels_by_name, with_effects
from georddjax.sample.groups import least
from georddjax.sample.rules.periods import groups_across
from georddjax.sample.rules.repeats import one_for_each
from georddjax.sample.sample import Response, Sample, arrays_of


def levels_in(sample: Sample, period: int) -> Sample:
    """The rows of one period."""
    return _merged_like(sample, sample.parts.take(np.asarray(sample.parts.period) == period))


def change_to(sample: Sample, periods: np.ndarray | int) -> Sample:
    """The changes from the other periods before the start to these."""
    panel, period = sample.parts, np.asarray(sample.parts.period)
    phase = np.where(np.isin(period, periods), 1, np.where(period < panel.start, -1, 0))
    if (group := groups_across(panel, phase)).max() < 0:
        raise NotIdentified("No other period before the start has rows to compare with these.")
    return _merged_like(sample, changes(panel, phase, group))


def _merged_like(headline: Sample, sample: Sample) -> Sample:
    if not headline.is_by_area:
        return sample
    area = headline.unit_of(np.arange(headline.members.shape[1]))
    return one_for_each(sample, least(sample.members, area))


def joined(sides: Sequence[Sample]) -> Sample:
    """A region for each of these samples, which is named after that of its first unit."""
    # Covariates that cancel in one border's changes may remain in another's.
    covariates = pd.concat([pd.DataFrame(x.covariates, columns=[*x.terms]) for x in sides])
    terms = {name: source for side in sides for name, source in side.terms.items()}
    # Effects that cancel there have one level.
    levels = [levels_by_name(side) for side in sides]
    effects = {
        name: np.concatenate(
            [own.get(name, np.full(len(x), -1)) for x, own in zip(sides, levels, strict=True)]
        )
        for name in dict.fromkeys(name for side in sides for name in side.absorbed)
    }
    return replace(
        with_effects(sides[0], effects),
        **_stacked(sides, but={"covariates", "region", "effects"}),
        response=replace(sides[0].response, **_stacked([side.response for side in sides])),
        region=np.repeat(np.arange(len(sides)), [*map(len, sides)]),
        regions=[side.regions[side.region[0]] for side in sides],
        covariates=covariates[[*terms]].fillna(0).to_numpy(float),
        terms=terms,
        members=sparse.vstack([side.members for side in sides], "csr"),
    )


def _stacked(records: Sequence[Sample | Response], but: Collection[str] = ()) -> dict:
    """Their arrays, end to end. One that some of them lack is None."""
    each = [*map(arrays_of, records)]
    return {
        name: np.concatenate([x[name] for x in each]) if all(name in x for x in each) else None
        for name in each[0].keys() - but
    }
