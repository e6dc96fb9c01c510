"""Rows that repeat another's place and outcome, as a county does that has a row for each pair.

Copies would tell a model that the noise is 0. But voters at one address often agree, and so do
rounded readings of one station, so ties alone are no evidence.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from georddjax._support.messages import Notes, counted, option, switch
from georddjax.geometry.places import neighbouring_pairs, place_numbers
from georddjax.sample.effects import carried_over, levels_by_name
from georddjax.sample.groups import group_means, least, numbered, varies_within
from georddjax.sample.sample import Sample

_HARDLY = 0.15  # rows of one place differ under this share as often as those of neighbouring ones
_MOSTLY = 0.8  # of the rows have values of their own, unless those are rounded
_CHANCE = np.log(1e-6)
_FEWEST_PLACES = 3  # with fewer ties than this, a fit does not collapse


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
        roles = replace(sample.roles, cluster=sample.roles.unit_id)
        return replace(sample, clusters=sample.ids, roles=roles)
    if not varies_within(np.asarray(sample.ids), sample.clusters).any():
        return sample
    roles = replace(sample.roles, second_cluster=sample.roles.unit_id)
    return replace(sample, second_clusters=sample.ids, roles=roles)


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
    found = _ties(sample.coords + shift, sample.y)  # each time has a map of its own, side by side
    count, own = found.repeats.sum(), len(np.unique(place[found.repeats & found.is_own]))
    # Irregular values that no other place has cannot come from rounding or censoring. Others can,
    # but then some place would have rows that differ. Equal distances alone are not one place.
    by_value = own >= max(_FEWEST_PLACES, len(np.unique(place[found.repeats])) / 2)
    by_value = by_value and not are_evenly_spaced(np.unique(sample.y))
    by_number = found.within == 0 and count * np.log1p(-_HARDLY * found.between) < _CHANCE
    is_widespread = found.within < _HARDLY or np.bincount(tie).min() > 1
    if (by_value and is_widespread) or (by_number and sample.layout.is_located):
        return _counted_once(sample, tie)
    if found.are_suspect and (1 - found.between) ** count < np.exp(_CHANCE):
        return sample.warned(
            f"rows at one place hardly ever differ in {sample.roles.outcome!r}. If they are "
            "copies, the interval is too narrow: pass " + switch("copies", True) + ".",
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
    found = _ties(coords, y)
    if not found.are_suspect:
        return np.zeros(len(y), bool)
    return found.repeats & (found.is_own | ~varies_within(place_numbers(coords), y))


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
