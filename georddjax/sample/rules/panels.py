"""The rules on units and clusters that are followed over time."""

from dataclasses import replace

import numpy as np
import pandas as pd

from georddjax._support.messages import counted, option, switch
from georddjax.columns.lookup import refuse_rows
from georddjax.geometry.places import place_numbers, radii
from georddjax.sample.groups import numbered, offsets, varies_within
from georddjax.sample.sample import Sample

_USUAL = 5  # times the median move, up to which a move is one of those errors
_CHANCE = np.log(1e-6)
_COHORT = 0.8  # the share of the units that are there from the first period on


# Ids that name another unit in each period, such as the row numbers of fresh samples.


def with_lasting_ids(sample: Sample) -> Sample:
    """Ignores the ids if most units would have moved across the map. Forced, it always does."""
    if sample.ids is None:
        return sample
    moves, name = unit_moves(sample), sample.roles.unit_id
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
    ids, unit = sample.column(sample.roles.unit_id), f"A unit of {sample.roles.unit_id!r}"
    refuse_rows(
        ids,
        _twice_in_a_period(sample),
        f"{unit} appears more than once in a period of {sample.roles.period!r},",
        "If it names groups, such as counties, give it as "
        + option("cluster")
        + " and leave out "
        + option("unit_id")
        + ". Otherwise keep one row for each unit and period.",
    )
    advice = "Correct those rows, or give them new ids."
    or_else = " To leave out those units, pass " + switch("straddlers", True) + "."
    ways = zip(sample.cluster_sets, sample.roles.clusters, strict=False)
    clusters = [
        ("cluster", x, f" A cluster of {name!r} must hold whole units.") for x, name in ways
    ]
    for what, values, more in [("side", sample.region, or_else), *clusters]:
        refuse_rows(
            ids, varies_within(sample.ids, values), f"{unit} changes {what},", advice + more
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
    told = f"Took {count} of {sample.roles.cluster!r} for a new cluster in each period.{why}"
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
