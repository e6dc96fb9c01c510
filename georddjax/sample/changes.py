"""Rows in several periods as one change for each place, which is then an outcome like any other.

A unit that is seen before and after gives its own change. Other rows are pooled with their nearest
neighbours until each group has both. Whatever lasts at a place drops out, and what is left needs no
model of time: however the periods are correlated, the changes are a surface plus noise.
"""

from collections.abc import Collection, Hashable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from georddjax._support.messages import counted, listed
from georddjax.columns.encoding import is_constant
from georddjax.design.layout import SIDES
from georddjax.families import FAMILIES
from georddjax.identified import NotIdentified, unexplained_side
from georddjax.sample.effects import (
    carried_over,
    coefficients,
    indicators,
    levels_by_name,
    noting_cancelled,
    with_effects,
)
from georddjax.sample.groups import group_means, least, numbered, varies_within
from georddjax.sample.identification import ConstantOutcome
from georddjax.sample.rules.periods import groups_across, own_changes
from georddjax.sample.rules.repeats import one_for_each
from georddjax.sample.sample import Response, Sample, arrays_of

_FEWEST_FOR_A_SCALE = 5


def as_changes(panel: Sample) -> Sample:
    """The changes across the start, with notes on how they came about."""
    if panel.time is None:
        return panel
    phase = np.where(panel.time < panel.start, -1, 1)
    for side, rows in zip(SIDES, panel.masks, strict=True):
        if np.ptp(phase[rows]) == 0:
            when = "before" if phase[rows][0] > 0 else "at or after"
            raise NotIdentified(
                f"The {side} side has no row {when} the start, so it has no change."
            )
    group = groups_across(panel, phase)
    if (lone := group < 0).all():
        raise NotIdentified(
            "No unit has rows both before and after the start, so none has a change."
        )
    if lone.any():
        why = f"with no counterpart across the start, {panel.first_of(lone)}."
        panel, phase, group = panel.leave_out(lone, "unpaired", why), phase[~lone], group[~lone]
    changed = changes(panel, phase, group)
    if is_constant(changed.y):
        raise ConstantOutcome(
            f"The {changed.response.name} is the same everywhere, so it cannot jump."
        )
    if panel.uptake is not None and np.ptp(np.asarray(changed.uptake)) < 1e-7 * np.ptp(
        panel.uptake
    ):
        raise NotIdentified(
            f"The {changed.first_stage.response.name} is the same everywhere, so the policy does "
            "not shift it. Give the uptake in each period, which is usually 0 before the start."
        )
    if (loose := ~own_changes(panel, phase)).any():
        changed = changed.noted(
            f"Pooled {counted(loose.sum(), 'row')} of units that are not seen both before and "
            f"after with their neighbours, into {counted(len(set(group[loose])), 'group')}.",
            "pooling",
        )
    if panel.clusters is not None and changed.clusters is None:
        changed = changed.noted("Each cluster gives one change, which allows for its shock.", "")
    if even := [name for name in panel.options.covariates if name not in changed.terms.values()]:
        told = f"These covariates cancel in each change, and so drop out: {listed(even)}."
        changed = changed.noted(told, "")
    return noting_cancelled(panel, changed)


def changes(panel: Sample, phase: np.ndarray, group: np.ndarray) -> Sample:
    """A unit for each group, whose values are those after (`phase` 1) less those before (−1)."""
    after, before = (group_means(group, panel.weights * (phase == x)) for x in (1, -1))
    merged = panel.merged(between := (after + before) / 2)
    uptake = np.zeros(len(panel)) if panel.uptake is None else panel.uptake
    columns = np.column_stack([panel.y, uptake, panel.covariates])
    columns = without_period_effects(
        columns, panel.weights, group, _finest_shared(panel), phase, panel.is_treated
    )
    contrast = after - _growth(panel, merged, after, before) * before
    change, moved = contrast @ columns[:, 0], (after - before) @ columns
    if np.ptp(change) <= 1e-9 * np.ptp(panel.y):  # what is left is rounding
        change[:] = change[0]
    variances = _variances(panel, contrast, columns[:, 0], phase, group, change)
    changed = replace(
        _with_covariates(merged, moved[:, 2:], between @ columns[:, 2:]),
        estimand_weights=_weights_in_a_period(panel, group),
        uptake=None if panel.uptake is None else moved[:, 1],
        unmerged=panel,
    ).with_response(
        name=f"change in {panel.response.name}",
        values=change,
        weights=np.median(variances) / variances,
        levels=after @ panel.y,
    )
    return carried_over(panel, changed, after - before).without_idle_clusters(2)


def _weights_in_a_period(panel: Sample, group: np.ndarray) -> np.ndarray:
    """Each group's total weight. A unit of a panel counts once, however often it is seen."""
    used = panel.take(group >= 0)
    if used.ids is None:
        seen = np.full(len(used), len(np.unique(np.asarray(used.period))))
    else:
        seen = np.bincount(units := numbered(used.ids))[units]
    return np.bincount(group[group >= 0], used.estimand_weights / seen)


def _finest_shared(panel: Sample) -> np.ndarray:
    """Each row's own time if both sides have nearly all of those, and otherwise its period."""
    time = numbered(panel.time)
    is_fine = varies_within(time, panel.region).mean() > 0.9 and np.bincount(time)[time].mean() >= 8
    return time if is_fine else numbered(panel.period)


def _growth(
    panel: Sample, groups: Sample, after: sparse.csr_array, before: sparse.csr_array
) -> float:
    """The factor by which the difference grows if the odds or rate ratio lasts.

    Both sides' odds or rates are taken to grow as those of the controls near the border do.
    """
    if panel.response.family is None or panel.response.sizes is None or len(groups.masks) < 2:
        return 1.0
    law, sizes = FAMILIES[panel.response.family], panel.response.sizes
    events = panel.y * sizes
    smallest = 1.0 if panel.response.is_counted else events[events > 0].min()

    def level(means: sparse.csr_array, side: np.ndarray) -> float:
        near = groups.distance <= (1 + 1e-9) * np.quantile(groups.distance[side], 1 / 3)
        rows = means[side & near].nonzero()[1]
        return law.overall(panel.y[rows], sizes[rows] / smallest)

    treated, control = groups.masks
    now, then, base = level(after, control), level(before, control), level(before, treated)
    growth = now / then * (1 - then / law.largest) / (1 - now / law.largest)
    return growth / np.prod(1 + (growth - 1) * np.array([then, base]) / law.largest)


def _variances(
    panel: Sample,
    contrast: sparse.csr_array,
    y: np.ndarray,
    phase: np.ndarray,
    group: np.ndarray,
    change: np.ndarray,
) -> np.ndarray:
    """The changes' relative noise, if a unit's own follows a first-order autoregression."""
    loadings, used = contrast.sum(axis=0) / np.sqrt(panel.weights), group >= 0
    if panel.ids is None:
        return np.bincount(group[used], loadings[used] ** 2)
    units, time = numbered(panel.ids), np.unique(np.asarray(panel.time), return_inverse=True)[1]
    each = serial_variances(loadings, units, time, persistence(panel.y, panel.weights, units, time))
    group_of = np.full(len(each), -1)
    group_of[units[used]] = group[used]
    variances = np.bincount(group_of[group_of >= 0], each[group_of >= 0])
    # Different units also differ for good, which a unit's own change is free of.
    mixed, squares = np.bincount(group_of[group_of >= 0]) > 1, (change - change.mean()) ** 2
    if mixed.any() and np.any(squares[~mixed]):
        ratios, measured = squares / variances, mixed.sum() >= _FEWEST_FOR_A_SCALE
        spread = y[used & (phase > 0)].var() + y[used & (phase < 0)].var()
        scale = ratios[mixed].mean() if measured else spread * panel.weights.mean()
        variances[mixed] *= max(1, scale / ratios[~mixed].mean())
    return variances


def _with_covariates(groups: Sample, changes: np.ndarray, levels: np.ndarray) -> Sample:
    """Each covariate's change, and if it mostly lasts its level, whose effect may have changed.

    A level that gives away the side, as a district does, is left to cancel.
    """
    columns, terms = [np.zeros((len(levels), 0))], dict[str, Hashable]()
    for source in dict.fromkeys(groups.terms.values()):
        own = np.array([x == source for x in groups.terms.values()])
        lasts = changes[:, own].var(axis=0).sum() < levels[:, own].var(axis=0).sum() / 4
        together = np.hstack([*columns, levels[:, own]])
        left = unexplained_side(together, groups.is_treated)[0].var() if lasts else 0
        enters = bool(left > (0.1 if own.sum() > 1 else 1e-6))
        for values, prefix in ((changes, "change in " * enters), (levels, ""))[: 1 + enters]:
            varies = own & (np.ptp(values, axis=0) > 1e-7)
            columns.append(values[:, varies])
            terms |= {prefix + name: source for name in np.compress(varies, [*groups.terms])}
    return replace(groups, covariates=np.hstack(columns), terms=terms)


def without_period_effects(
    columns: np.ndarray,
    weights: np.ndarray,
    group: np.ndarray,
    period: np.ndarray,
    phase: np.ndarray,
    is_treated: np.ndarray,
) -> np.ndarray:
    """(n, k) columns less what is common to each row's period, but for its mean over the phase.

    Otherwise groups that are seen in different periods would differ by the general trend. The
    regression has a level for each group, and a term for the policy, so that no period takes it up.
    """
    weights = weights * (group >= 0)
    policy = sparse.csr_array(1.0 * (is_treated & (phase > 0))[:, None])
    periods = indicators(period)
    design = sparse.csr_array(sparse.hstack([periods, policy, indicators(group)]))
    effects = (
        periods @ coefficients(design, columns - columns.mean(axis=0), weights)[: periods.shape[1]]
    )
    for same in (phase > 0, phase < 0):
        effects[same] -= np.average(effects[same], 0, weights[same])
    return columns - effects


def persistence(y: np.ndarray, weights: np.ndarray, units: np.ndarray, time: np.ndarray) -> float:
    """The autoregression's φ: squared steps over two periods are 1 + φ times those over one."""
    rows = pd.DataFrame({"y": y, "noise": 1 / weights, "unit": units, "time": time})
    squares = []
    for lag in (1, 2):
        pairs = rows.merge(rows.assign(time=time + lag), on=["unit", "time"])
        steps = pairs["y_x"] - pairs["y_y"]
        steps -= steps.groupby(pairs["time"]).transform("mean")
        squares.append((steps**2 / (pairs["noise_x"] + pairs["noise_y"])).mean())
    known = squares[0] > 0 and squares[1] > 0
    return float(np.clip(squares[1] / squares[0] - 1, 0, 0.9)) if known else 0.0


def serial_variances(
    loadings: np.ndarray, units: np.ndarray, time: np.ndarray, phi: float
) -> np.ndarray:
    """For each unit, the variance of its rows' noise times their loadings, if it follows φ."""
    total, carried, last = np.zeros((3, units.max() + 1))
    order = np.argsort(time, kind="stable")
    for rows in np.split(order, 1 + np.flatnonzero(np.diff(time[order]))):
        unit, now, own = units[rows], time[rows[0]], loadings[rows]
        earlier = carried[unit] * phi ** (now - last[unit])
        total[unit] += own * (own + 2 * earlier)
        carried[unit], last[unit] = earlier + own, now
    return total


# Samples that are made from others: each period's for an event study, and many sides as one.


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


def as_regions(sides: Sequence[Sample]) -> Sample:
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
