"""The layout of Dube, Lester and Reich (2010): a county has a row for each neighbour across the
border, and each such pair has a fixed effect. Its rows repeat on purpose, so no rule merges them.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from georddjax._support.messages import option
from georddjax.geometry.places import place_numbers
from georddjax.sample.effects import levels_by_name
from georddjax.sample.groups import numbered, varies_within
from georddjax.sample.sample import Sample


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
