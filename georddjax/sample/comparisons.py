"""The parts of the border along which the fixed effects leave the two sides to be compared."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from georddjax._support.messages import listed
from georddjax.geometry.lines import sentinels
from georddjax.identified import AROUND, LEAST_COMPARED, compared_share, unexplained_side
from georddjax.sample.effects import within
from georddjax.sample.sample import Sample

_POINTS = 100  # at which the border is judged
_MOST_SEARCHED = 25_000  # units of a side, nearest the border first
_NEAR, _MOST = 0.1, 0.9  # without a map: this share of a side, of which most must be compared


def compared_units(sample: Sample) -> np.ndarray:
    """(n,) 1, but near 0 for a unit whose fixed effects and covariates give away its side."""
    if sample.effects is None and not sample.terms:
        return np.ones(len(sample))
    side = sample.is_treated - sample.is_treated.mean()
    left = within(sample, np.column_stack([side, sample.covariates]))
    left = unexplained_side(left[:, 1:], left[:, 0])[0] * left[:, 0].std()
    return compared_share(left, side)


def are_identified(sample: Sample, count: int = _POINTS) -> np.ndarray:
    """(count,) whether each of so many sentinels has units on both sides that are compared."""
    if (compared := compared_units(sample)).min() > LEAST_COMPARED:
        return np.ones(count, bool)
    points, shares = sentinels(sample.border, count), []
    for rows in sample.masks:
        near = _nearest(sample, rows, _MOST_SEARCHED)
        around = KDTree(sample.coords[near]).query(points, min(AROUND, len(near)))[1]
        shares.append(compared[near][around].mean(axis=1))
    return np.min(shares, axis=0) > LEAST_COMPARED


def noting_unidentified_stretches(sample: Sample) -> Sample:
    """With the share of the border that carries the estimate, and a note if that is not all."""
    if not (names := _groupings(sample)):
        return sample
    if sample.faced is None:
        compared = compared_units(sample)
        near = (_nearest(sample, x, max(int(_NEAR * x.sum()), AROUND)) for x in sample.masks)
        if (share := min(compared[rows].mean() for rows in near)) > _MOST:
            return sample
        where, cliff = f"for about {1 - share:.0%} of one side's nearest units", ""
    else:
        if (share := are_identified(sample).mean()) == 1:
            return sample
        if share == 0:
            return sample.warned(
                f"The fixed effects or categories of {listed(names)} end at the border all along "
                "it, and take up any jump there. The estimate rests on units far from the border, "
                "and the cliff says nothing. Leave them out, or give them as the clusters."
            )
        sample = replace(sample, identified_share=share)
        where, cliff = f"along about {1 - share:.0%} of it", ", and so is its cliff"
    return sample.noted(
        f"The fixed effects or categories of {listed(names)} end at the border {where}, and take "
        f"up any jump there. The robust estimate is for the rest{cliff}.",
        "",
    )


def _nearest(sample: Sample, rows: np.ndarray, count: int) -> np.ndarray:
    """The positions of those of the `rows` that are nearest the border, with any ties."""
    return np.flatnonzero(rows & (sample.distance <= np.sort(sample.distance[rows])[:count][-1]))


def _groupings(sample: Sample) -> list[Hashable]:
    """The names of the fixed effects, and of the covariates that are categories."""
    terms = zip(sample.terms.values(), sample.covariates.T, strict=True)
    has_levels = [name for name, x in terms if np.all((x == x.min()) | (x == x.max()))]
    return [*dict.fromkeys([*sample.absorbed, *has_levels])]
