"""The rules on outcomes that repeat: copies of a row, and values that were measured by area."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from georddjax._support.inputs import MIN_UNITS
from georddjax._support.messages import Notes, counted, option, rule_switch
from georddjax.geometry.cells import neighbouring_pairs, place_numbers
from georddjax.sample.effects import carried_over, levels_by_name
from georddjax.sample.groups import group_means, least, numbered, varies_within
from georddjax.sample.sample import Sample

_HARDLY = 0.15  # rows of one place differ under this share as often as those of neighbouring ones
_MOSTLY = 0.8  # of the rows have values of their own, unless those are rounded
_CHANCE = np.log(1e-6)
_FEWEST_PLACES = 3  # with fewer ties than this, a fit does not collapse
_AGREEMENT, _NEAR_CERTAINTY = 0.5, 0.75  # of neighbours: 0 is as by chance, and 1 is always
_FEWEST = 2 * MIN_UNITS  # rows or values that can be evidence
_MOST_OWN = 0.1  # the share of the rows that may have a value of their own
_LINKS = 12  # the neighbours through which a patch hangs together


# Rows that repeat another's place and outcome, as a county does that has a row for each pair.
#
# Copies would tell a model that the noise is 0. But voters at one address often agree, and so do
# rounded readings of one station, so ties alone are no evidence.


def agreements(coords: np.ndarray, value: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For pairs of neighbouring places: the least value at each, and the chance that they agree."""
    means = group_means(place_numbers(coords))
    shares = means @ sparse.csr_array((np.ones(len(value)), (np.arange(len(value)), value)))
    one, other = neighbouring_pairs(means @ coords)
    lowest = least(means, value)
    return lowest[one], lowest[other], shares[one].multiply(shares[other]).sum(axis=1)


def are_evenly_spaced(values: np.ndarray) -> bool:
    """Whether most gaps are the smallest, or like the next, as after rounding and a logarithm."""
    gaps = np.log(np.diff(values))
    like = np.abs(np.diff(gaps)) < 0.15
    return np.mean(np.r_[like, False] | np.r_[False, like] | (gaps < gaps.min() + 1e-3)) >= 0.5


# The layout of Dube, Lester and Reich (2010): a county has a row for each neighbour across the
# border, and each such pair has a fixed effect. Its rows repeat on purpose, so no rule merges them.


def pair_numbers(sample: Sample) -> np.ndarray | None:
    """(n,) each row's pair of places, if a set of fixed effects puts some place in several."""
    if sample.effects is None:
        return None
    place = place_numbers(sample.coords)
    if place.max() + 1 == len(sample):
        return None
    for levels in levels_by_name(sample).values():
        if numbered(levels, sample.region).max() < numbered(levels, sample.region, place).max():
            continue
        ends = pd.Series(place).groupby(levels)
        pair = numbered(ends.transform("min").to_numpy(), ends.transform("max").to_numpy())
        if varies_within(pair, sample.region).mean() > 0.5 and varies_within(place, pair).any():
            return pair
    return None


def in_pairs(sample: Sample, pair: np.ndarray) -> Sample:
    """With a unit of a panel for each of its pairs, and a word on the clusters that this needs."""
    place = place_numbers(sample.coords)
    if sample.ids is not None:
        by_unit = not varies_within(sample.ids, pair).any() or sample.second_clusters is not None
        sample = replace(
            sample if by_unit else _clustered_by_unit(sample), ids=numbered(sample.ids, pair)
        )
    told = (
        "Places repeat, once for each pair that has a fixed effect, and all their rows were kept."
    )
    if any(not varies_within(place, clusters).any() for clusters in sample.cluster_sets):
        return sample.noted(told, "copies")
    return sample.warned(
        told[0].lower() + told[1:] + " The interval is too narrow unless " + option("cluster")
        + " names the places, or groups of them.",
        "copies",
    )  # fmt: skip


def _clustered_by_unit(sample: Sample) -> Sample:
    """A unit now gives a change for each of its pairs, and those share its noise."""
    if sample.clusters is None:
        options = replace(sample.options, cluster=sample.options.unit_id)
        return replace(sample, clusters=sample.ids, options=options)
    if not varies_within(np.asarray(sample.ids), sample.clusters).any():
        return sample
    options = replace(sample.options, second_cluster=sample.options.unit_id)
    return replace(sample, second_clusters=sample.ids, options=options)


class _Ties(NamedTuple):
    within: float  # the chance that two rows of one place differ
    between: float  # the chance that two rows of neighbouring places do
    repeats: np.ndarray  # (n,) the rows whose place and value an earlier one has
    is_own: np.ndarray  # (n,) whether a row's value is found at no other place

    @property
    def are_suspect(self) -> bool:
        return self.within < _HARDLY * self.between


def without_copies(sample: Sample) -> Sample:
    """Each set of copies counts once. Forced, any rows that tie in place and outcome are copies."""
    place = numbered(place_numbers(sample.coords), sample.time)
    if place.max() + 1 == len(sample):
        return sample
    if not sample.forces("copies") and (pair := pair_numbers(sample)) is not None:
        sample, place = in_pairs(sample, pair), numbered(place, pair)
    others = () if sample.forces("copies") else (sample.weights, sample.uptake)
    tie = numbered(place, sample.region, sample.y, sample.ids, *others)
    if tie.max() + 1 == len(sample):
        return sample
    if sample.ids is not None or sample.forces("copies"):
        return _counted_once(sample, tie)
    shift = 0 if sample.time is None else np.outer(sample.time, [3 * np.ptp(sample.coords), 0])
    ties = _ties(sample.coords + shift, sample.y)  # each time has a map of its own, side by side
    count, own = ties.repeats.sum(), len(np.unique(place[ties.repeats & ties.is_own]))
    # Irregular values that no other place has cannot come from rounding or censoring. Others can,
    # but then some place would have rows that differ. Equal distances alone are not one place.
    by_value = own >= max(_FEWEST_PLACES, len(np.unique(place[ties.repeats])) / 2)
    by_value = by_value and not are_evenly_spaced(np.unique(sample.y))
    by_number = ties.within == 0 and count * np.log1p(-_HARDLY * ties.between) < _CHANCE
    is_widespread = ties.within < _HARDLY or np.bincount(tie).min() > 1
    if (by_value and is_widespread) or (by_number and sample.layout.is_located):
        return _counted_once(sample, tie)
    if ties.are_suspect and (1 - ties.between) ** count < np.exp(_CHANCE):
        return sample.warned(
            f"rows at one place hardly ever differ in {sample.options.outcome!r}. If they are "
            "copies, the interval is too narrow: pass " + rule_switch("copies", True) + ".",
            "copies",
        )
    columns = [sample.y, sample.weights, sample.uptake, *sample.covariates.T]
    notes = repeats_note(sample.layout.table.index[sample.row], place, columns, "copies")
    return replace(sample, notes=(*sample.notes, *notes)) if sample.layout.is_located else sample


def _counted_once(sample: Sample, tie: np.ndarray) -> Sample:
    # The copy that stays is that of the first cluster and segment, whatever the order of the rows.
    order = np.lexsort([x for x in (tie, sample.segments, *sample.cluster_sets) if x is not None])
    levels = levels_by_name(sample).values()
    equal = numbered(tie, sample.weights, sample.uptake, *sample.covariates.T, *levels)
    copied = np.zeros(len(sample), bool)
    copied[order] = pd.Series(equal[order]).duplicated()
    why = "that repeat the location and the outcome of an earlier row, and so count as one."
    sample, tie = sample.leave_out(copied, "copies", why), numbered(tie[~copied])
    if not (count := np.sum(np.bincount(tie)[tie] > 1)):
        return sample
    means = group_means(tie)
    return carried_over(sample, sample.merged(means), means).noted(
        f"Merged {counted(count, 'row')} that repeat a location and its outcome but differ in "
        "another column: each such location counts once, with the means of its rows.",
        "copies",
    )


def _ties(coords: np.ndarray, y: np.ndarray) -> _Ties:
    place, value = place_numbers(coords), numbered(y)
    crowd, both = np.bincount(place), numbered(place, value)
    alike = np.bincount(place, np.bincount(both)[both] - 1) / np.maximum(crowd * (crowd - 1), 1)
    within = 1 - alike[crowd > 1].mean() if np.sum(crowd > 1) >= _FEWEST_PLACES else 1.0
    between = 1 - agreements(coords, value)[2].mean() if within < _HARDLY else 0.0
    repeats = pd.Series(both).duplicated().to_numpy()
    return _Ties(within, between, repeats, ~varies_within(value, place))


def idle_ties(coords: np.ndarray, y: np.ndarray) -> np.ndarray:
    """(n,) real rows that only repeat their place's value, as the absence of a rare event does."""
    ties = _ties(coords, y)
    if not ties.are_suspect:
        return np.zeros(len(y), bool)
    return ties.repeats & (ties.is_own | ~varies_within(place_numbers(coords), y))


def repeats_note(
    labels: pd.Index, place: np.ndarray, columns: Sequence[np.ndarray | None], rule: str = ""
) -> Notes:
    """Counts the rows that equal an earlier one, in values that no other place has."""
    values, notes = numbered(*columns), Notes()
    is_own = ~varies_within(values, place)
    repeats = pd.Series(values).duplicated().to_numpy() & is_own
    if repeats.any() and is_own.mean() > _MOSTLY:
        notes.add(
            f"Found {counted(repeats.sum(), 'exact repeat')} of earlier rows, equal in location "
            f"and in every column used, first in row {labels[repeats][0]}. They were kept. If they "
            "are copies, remove them.",
            rule,
        )
    return notes


# An outcome that was measured by area, such as a district's mean, and then given to its units.
#
# Rounding and censoring also give neighbours equal values. But censoring ties only the extremes,
# and rounding leaves evenly spaced values that change from place to place by one step at a time.


def merged_by_area(sample: Sample) -> Sample:
    """One unit for each area. Forced, an area is any patch of neighbours that have one value."""
    if not sample.forces("areas") and pair_numbers(sample) is not None:
        return sample
    value, name = _ranks(sample.y), sample.response.name
    if areas := [way for way in sample.named_clusters if _is_constant_within(way[0], value)]:
        area, where = areas[0][0], f"within the clusters of {areas[0][1]!r}"
    elif sample.forces("areas") or (evidence := _evidence(sample, value)) == "sure":
        area, where = _patches(sample.coords, value), "across patches of neighbours"
    elif evidence or _levels_are_by_area(sample):
        return sample.warned(
            f"neighbours often have the same value of {sample.options.outcome!r}. If it was "
            "measured by area, the interval is too narrow: give one row for each area, name "
            "the areas as " + option("cluster") + ", or pass " + rule_switch("areas", True) + ".",
            "areas",
        )
    else:
        return sample
    merged = one_for_each(sample, area)
    if len(merged) == len(sample):
        return sample
    alone = " Each cluster is then one unit." * (merged.cluster_count < 1 <= sample.cluster_count)
    return replace(merged, is_by_area=True).noted(
        f"Merged {counted(sample.members.nnz, 'row')} into {counted(len(merged), 'area')}, each at "
        f"its centre: {name!r} has the same value {where}, so the rows are not separate "
        f"observations.{alone} If the outcome is known for each unit, use that.",
        "areas",
    )


def one_for_each(sample: Sample, area: np.ndarray) -> Sample:
    """The mean of each area's units on each side."""
    means = group_means(numbered(area, sample.region))
    merged = carried_over(sample, sample.merged(means), means).without_idle_clusters(3)
    return replace(merged, unmerged=sample.parts)


def _ranks(y: np.ndarray) -> np.ndarray:
    return np.unique(np.round((y - y.min()) / (np.ptp(y) or 1), 9), return_inverse=True)[1]


def _is_constant_within(clusters: np.ndarray, value: np.ndarray) -> bool:
    # The commonest value may be a rare event's 0, whose ties show nothing.
    group = numbered(clusters)
    if value.max() > group.max():  # more values than clusters
        return False
    telling = (np.bincount(group)[group] > 1) & (value != np.bincount(value).argmax())
    return telling.sum() >= _FEWEST and not varies_within(group, value).any()


def _evidence(sample: Sample, value: np.ndarray) -> Literal["sure", "unsure", ""]:
    """Of measurement by area, from neighbours' agreement: (observed − chance) / (1 − chance)."""
    counts = np.bincount(value)
    if len(counts) > 0.8 * len(value):
        return ""
    is_telling = np.arange(len(counts)) != counts.argmax()
    is_telling[[0, -1]] &= len(counts) < MIN_UNITS
    one, other, alike = agreements(sample.coords, value)
    if (telling := is_telling[one]).sum() < _FEWEST:
        return ""
    chance = np.mean(counts[one[telling]]) / len(value)
    agreement = (alike[telling].mean() - chance) / (1 - chance)
    if agreement < (_AGREEMENT if len(counts) > 2 else _NEAR_CERTAINTY):
        return ""
    if len(counts) > 2 and are_evenly_spaced(np.bincount(value, sample.y) / counts):
        steps = np.abs(one - other)[telling & is_telling[other]]
        return "unsure" if np.sum(steps > 1) > max(np.sum(steps == 1), MIN_UNITS) else ""
    few_own = np.sum(counts == 1) <= _MOST_OWN * len(value)
    return "sure" if len(counts) >= _FEWEST and few_own else "unsure"


def _levels_are_by_area(sample: Sample) -> bool:
    """If units are seen in different periods, their changes differ though their levels do not."""
    if (time := (panel := sample.parts).time) is None or panel.clusters is not None:
        return False
    fullest = panel.take(time == np.bincount(time).argmax())
    return _evidence(fullest, _ranks(fullest.y)) == "sure"


def _patches(coords: np.ndarray, value: np.ndarray) -> np.ndarray:
    """(n,) numbers for the connected sets of places that have one value."""
    node = numbered(place_numbers(coords), value)
    first = np.unique(node, return_index=True)[1]
    one, other = neighbouring_pairs(coords[first], _LINKS - 1, len(first))
    same = value[first][one] == value[first][other]
    graph = sparse.coo_array((np.ones(same.sum()), (one[same], other[same])), 2 * (len(first),))
    return connected_components(graph, directed=False)[1][node]
