"""Ids that name another cluster in each period, as when each survey numbers its villages anew."""

from dataclasses import replace

import numpy as np

from georddjax._support.messages import counted
from georddjax.sample.groups import numbered, offsets
from georddjax.sample.rules.reused_ids import across_the_map
from georddjax.sample.sample import Sample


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
