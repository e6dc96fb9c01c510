"""The rules on time: which units and clusters last, and which periods can be compared."""

from dataclasses import replace

import numpy as np
import pandas as pd

from georddjax._support.messages import counted, listed, option, rule_switch
from georddjax.columns.lookup import plain_id, refuse_rows
from georddjax.geometry.cells import place_numbers, radii
from georddjax.identified import NotIdentified
from georddjax.sample.groups import group_means, has_both, numbered, offsets, varies_within
from georddjax.sample.sample import Sample

_USUAL = 5  # times the median move, up to which a move is one of those errors
_CHANCE = np.log(1e-6)
_COHORT = 0.8  # the share of the units that are there from the first period on
_MOST_PERIODS, _BINS = 60, 12  # more are grouped, into this many before the start and after it


# Ids that name another unit in each period, such as the row numbers of fresh samples.


def with_lasting_ids(sample: Sample) -> Sample:
    """Ignores the ids if most units would have moved across the map. Forced, it always does."""
    if sample.ids is None:
        return sample
    moves, name = unit_moves(sample), sample.options.unit_id
    repeated = np.bincount(sample.ids)[sample.ids] > 1
    is_panel = numbered(sample.ids, sample.time).max() + 1 == len(sample)  # or else it is refused
    across = is_panel and np.sum(moves > across_the_map(sample)) > repeated.sum() / 2
    if across or sample.forces("reused_ids"):
        why = " Most lie far apart from one period to another, so they were reused." * int(across)
        told = f"The ids in {name!r} were ignored, and the rows taken as repeated cross-sections."
        return replace(sample, ids=None).noted(told + why, "reused_ids")
    if not (far := moves > within_a_place(sample)).any():
        return sample
    return sample.warned(
        f"the rows of {counted(len(np.unique(sample.ids[far])), 'unit')} lie far apart, "
        f"{sample.first_of(far)}, and each unit was put at its mean location. If ids were reused, "
        "leave out " + option("unit_id") + ".",
        "reused_ids",
    )


def unit_moves(sample: Sample) -> np.ndarray:
    """Each row's distance from the mean location of its unit."""
    return np.abs(offsets(numbered(sample.ids), sample.coords))


def across_the_map(sample: Sample) -> float:
    """A move that no error of the coordinates explains: a quarter of a side's typical radius."""
    return min(float(np.median(radii(sample.coords[rows]))) for rows in sample.masks) / 4


def within_a_place(sample: Sample) -> float:
    """A move of about the units' spacing, were they spread evenly. Flats have none of their own."""
    return 8 * across_the_map(sample) / len(np.unique(np.asarray(sample.ids))) ** 0.5


# Units of a panel so near the border that errors in their coordinates carry them across it.


def without_straddlers(sample: Sample) -> Sample:
    """Their side is unknown. Forced, it leaves out every unit that changes side."""
    if sample.ids is None or not (crossing := varies_within(sample.ids, sample.region)).any():
        return sample
    if not sample.forces("straddlers"):
        moves = unit_moves(sample)
        furthest = pd.Series(moves).groupby(sample.ids).transform("max").to_numpy()
        limit = max(within_a_place(sample), _USUAL * float(np.median(moves)))
        nearest = pd.Series(sample.distance).groupby(sample.ids).transform("min").to_numpy()
        crossing &= (nearest < furthest) & (furthest <= limit)
    if not crossing.any() or _twice_in_a_period(sample).any():
        return sample
    why = f"of units that lie on both sides of the border in turn, {sample.first_of(crossing)}."
    return sample.leave_out(crossing, "straddlers", why)


def checked_units(sample: Sample) -> Sample:
    """Refuses ids that do not each name one unit, with one side and one cluster."""
    if sample.ids is None:
        return sample
    ids, unit = sample.column(sample.options.unit_id), f"A unit of {sample.options.unit_id!r}"
    refuse_rows(
        ids,
        _twice_in_a_period(sample),
        f"{unit} appears more than once in a period of {sample.options.period!r},",
        "If it names groups, such as counties, give it as "
        + option("cluster")
        + " and leave out "
        + option("unit_id")
        + ". Otherwise keep one row for each unit and period.",
        NotIdentified,
    )
    advice = "Correct those rows, or give them new ids."
    or_else = " To leave out those units, pass " + rule_switch("straddlers", True) + "."
    clusters = [
        ("cluster", x, f" A cluster of {name!r} must hold whole units.")
        for x, name in sample.named_clusters
    ]
    for what, values, more in [("side", sample.region, or_else), *clusters]:
        refuse_rows(
            ids,
            varies_within(sample.ids, values),
            f"{unit} changes {what},",
            advice + more,
            NotIdentified,
        )
    return sample


def _twice_in_a_period(sample: Sample) -> np.ndarray:
    visit = numbered(sample.ids, sample.time)
    return np.bincount(visit)[visit] > 1


# Ids that name another cluster in each period, as when each survey numbers its villages anew.


def with_lasting_clusters(sample: Sample) -> Sample:
    """A cluster that is compact in each period, but far away in the next, is several.

    Forced, every cluster of repeated cross-sections is new in each period.
    """
    if sample.period is None or sample.ids is not None or sample.clusters is None:
        return sample
    clusters, visit = numbered(sample.clusters), numbered(sample.clusters, sample.period)
    moved, why = np.ones(clusters.max() + 1, bool), ""
    if not sample.forces("reused_clusters"):
        crowded, within = np.bincount(visit)[visit] > 2, offsets(visit, sample.coords)
        if crowded.mean() < 0.5:
            return sample
        spread = np.sqrt(np.mean(np.abs(within[crowded]) ** 2))
        moves = np.abs(offsets(clusters, sample.coords) - within)
        moved = np.bincount(clusters, moves > max(3 * spread, across_the_map(sample) / 2)) > 0
        why = " They lie far apart from one period to another, so their ids were reused."
    if not moved.any():
        return sample
    renamed = sample.clusters + moved[clusters] * (1 + sample.period) * sample.members.shape[1]
    count = counted(moved.sum(), "cluster")
    told = f"Took {count} of {sample.options.cluster!r} for a new cluster in each period.{why}"
    return replace(sample, clusters=renamed).noted(told, "reused_clusters")


# Units whose rows end with their event, so that those that remain were chosen by their outcome.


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
            raise NotIdentified(
                f"Units' rows end with an event: each of the {beyond.sum():,} rows in which "
                f"{sample.options.outcome!r} reaches {y[beyond].mean():.3g} or so is its unit's "
                "last. Survivors would then pass for a change. Either keep each unit's rows to the "
                "end, with the outcome it had at the event, or leave out "
                + option("period")
                + " and analyse one row for each unit still at risk at the start. If the rows are "
                "right as they are, pass " + rule_switch("exits", False) + "."
            )
    return sample


# Times too many to show one by one, such as the dates of sales.


def in_few_periods(sample: Sample) -> Sample:
    """Periods of about equally many rows. Forced, it groups any number over 24."""
    if (time := sample.time) is None:
        return sample
    phases, count = (time[time < sample.start], time[time >= sample.start]), len(np.unique(time))
    if count <= (2 * _BINS if sample.forces("many_periods") else _MOST_PERIODS):
        return sample
    shares = np.arange(_BINS) / _BINS
    edges = np.unique([np.quantile(x, shares, method="lower") for x in phases if len(x)])
    return replace(sample, period=edges[np.searchsorted(edges, time, "right") - 1]).noted(
        f"The {count:,} values of {sample.options.period!r} were grouped into {len(edges)} "
        "periods, each named by its first.",
        "many_periods",
    )


# Periods that only one side has, in which the policy cannot be told from a general change.


def in_shared_periods(sample: Sample) -> Sample:
    """Refuses sides that share no period before the start, or none after it."""
    if (period := sample.period) is None or sample.calendar is None:
        return sample
    shared, after = varies_within(period, sample.region), period >= sample.start
    for when, span in {"before": ~after, "at or after": after}.items():
        if not shared[span].any():
            raise NotIdentified(
                f"The two sides share no period {when} the start, so the policy cannot be told "
                f"from a general change. If both have rows then, group {sample.options.period!r} "
                "into longer periods."
            )
    lone = listed(map(plain_id, sample.calendar.iloc[np.unique(period[~shared])]))
    return sample.leave_out(~shared, "lone_periods", f"in periods that only one side has: {lone}.")


# Where policies start at different times, the periods in which the control is treated too.


def while_they_differ(sample: Sample, times: np.ndarray, start: float, until: float) -> Sample:
    """The rows before the control's own start, `until`. `times` (N,) are those of the table."""
    if start == until:
        never = np.isinf(start)
        raise NotIdentified(
            "Neither side is ever treated." if never else "Both sides start at once."
        )
    if start <= np.nanmin(times):
        raise NotIdentified("One side is treated from the first period on.")
    calendar, own = pd.Series(sample.calendar), times[sample.row]
    since = calendar.index - calendar.index[np.asarray(sample.time)[0]] + own[0] - start
    calendar = calendar.set_axis(since.to_numpy().round(9))
    sample = replace(sample, calendar=calendar, start=int(np.sum(calendar.index < 0)))
    return sample.leave_out(own >= until, "staggered", "from the control's own start on.")


def own_changes(panel: Sample, phase: np.ndarray) -> np.ndarray:
    """(n,) whether each row's unit has rows both before (`phase` −1) and after (1)."""
    return (
        np.zeros(len(panel), bool) if panel.ids is None else has_both(panel.ids, phase)[panel.ids]
    )


def groups_across(panel: Sample, phase: np.ndarray) -> np.ndarray:
    """(n,) groups that each have rows before and after. It is −1 for a row with no counterpart.

    Rows of `phase` 0 take no part. Repeated cross-sections are pooled even if the rule is off.
    """
    own = (phase != 0) & own_changes(panel, phase)
    group, loose = np.where(own, 0 if panel.ids is None else panel.ids, -1), (phase != 0) & ~own
    if loose.any() and (panel.ids is None or panel.rules.get("pooling", True)):
        rows, phase = panel.take(loose), phase[loose]
        unit = np.arange(len(rows)) if rows.ids is None else numbered(rows.ids)
        coords, distance = ((group_means(unit) @ x)[unit] for x in (rows.coords, rows.distance))
        apart = rows.region  # no patch crosses the border, and none splits a unit
        if rows.clusters is not None:
            # A cluster that lasts is kept to itself. Any other, such as a village of one survey, is
            # paired whole with its neighbours, so that no shock enters two groups.
            part = numbered(rows.clusters, rows.region)
            lasts, means = has_both(part, phase)[part], group_means(part)
            coords = np.where(lasts[:, None], coords, (means @ coords)[part])
            distance = np.where(lasts, distance, (means @ distance)[part])
            apart = np.where(lasts, 2 + part, apart)
        patch = _patches(coords, distance, phase, numbered(apart))
        group[loose] = np.where(has_both(patch, phase)[patch], group.max() + 1 + patch, -1)
    group[group >= 0] = pd.factorize(group[group >= 0])[0]
    return group


def _patches(
    coords: np.ndarray, distance: np.ndarray, phase: np.ndarray, patch: np.ndarray
) -> np.ndarray:
    """Halve each patch, across its longer axis if possible, while both halves hold both phases."""
    rounding = 1e-10 * np.abs(coords).max()
    while True:
        means, offset = group_means(patch), offsets(patch, coords)
        # The way from the border decides the axis of a square patch, and which end is which.
        outward = means @ (offset * (distance - (means @ distance)[patch]))
        outward = np.exp(1j * (np.angle(outward) + 0.3))
        longer = np.sqrt(means @ offset**2 + 1e-4 * (means @ np.abs(offset) ** 2) * outward**2)
        upper = np.zeros(len(patch), bool)
        for axis in (1j * longer, longer):
            axis = np.exp(1j * np.angle(axis)) * np.sign((axis / outward).real + 1e-300)
            above = (offset / axis[patch]).real > rounding
            viable = has_both(2 * patch + above, phase, 2 * len(axis))
            upper = np.where(viable[2 * patch] & viable[2 * patch + 1], above, upper)
        if not upper.any():
            return patch
        patch = numbered(2 * patch + upper)
