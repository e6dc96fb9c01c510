"""An outcome that was measured by area, such as a district's mean, and then given to its units.

Rounding and censoring also give neighbours equal values. But censoring ties only the extremes, and
rounding leaves evenly spaced values that change from place to place by one step at a time.
"""

from dataclasses import replace
from typing import Literal

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from georddjax._support.inputs import MIN_UNITS
from georddjax._support.messages import counted, option, switch
from georddjax.geometry.places import neighbouring_pairs, place_numbers
from georddjax.sample.effects import carried_over
from georddjax.sample.groups import group_means, numbered, varies_within
from georddjax.sample.rules.copies import agreements, are_evenly_spaced, pair_numbers
from georddjax.sample.sample import Sample

_AGREEMENT, _NEAR_CERTAINTY = 0.5, 0.75  # of neighbours: 0 is as by chance, and 1 is always
_FEWEST = 2 * MIN_UNITS  # rows or values that can be evidence
_MOST_OWN = 0.1  # the share of the rows that may have a value of their own
_LINKS = 12  # the neighbours through which a patch hangs together


def merged_by_area(sample: Sample) -> Sample:
    """One unit for each area. Forced, an area is any patch of neighbours that have one value."""
    if not sample.forces("areas") and pair_numbers(sample) is not None:
        return sample
    value, name = _ranks(sample.y), sample.title()
    ways = zip(sample.cluster_sets, sample.roles.clusters, strict=False)
    if areas := [way for way in ways if _is_constant_within(way[0], value)]:
        area, where = areas[0][0], f"within the clusters of {areas[0][1]!r}"
    elif sample.forces("areas") or (evidence := _evidence(sample, value)) == "sure":
        area, where = _patches(sample.coords, value), "across patches of neighbours"
    elif evidence or _levels_are_by_area(sample):
        return sample.warned(
            f"neighbours often have the same value of {sample.roles.outcome!r}. If it was measured "
            "by area, the interval is too narrow: give one row for each area, name the areas as "
            + option("cluster")
            + ", or pass "
            + switch("areas", True)
            + ".",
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
