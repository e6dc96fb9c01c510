"""The parts of the border along which the fixed effects leave the two sides to be compared."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from georddjax._support.inputs import AROUND, LEAST_COMPARED, compared_share, unexplained_side
from georddjax._support.messages import length, listed
from georddjax.geometry.lines import sentinels
from georddjax.sample.effects import within
from georddjax.sample.sample import Sample

_POINTS = 200  # at which the border is judged


def compared_units(sample: Sample) -> np.ndarray:
    """(n,) 1, but near 0 for a unit whose fixed effects and covariates give away its side."""
    if sample.effects is None and not sample.terms:
        return np.ones(len(sample))
    side = sample.is_treated - sample.is_treated.mean()
    left = within(sample, np.column_stack([side, sample.covariates]))
    left = unexplained_side(left[:, 1:], left[:, 0])[0] * left[:, 0].std()
    return compared_share(left, side)


def are_identified(sample: Sample, count: int = _POINTS) -> np.ndarray:
    """(count,) whether the data can show a jump at each of so many sentinels."""
    if not _groupings(sample):
        return np.ones(count, bool)
    near = np.flatnonzero(sample.distance <= np.sort(sample.distance)[:50_000][-1])
    ranks = np.arange(min(AROUND, len(near))) + 1
    around = KDTree(sample.coords[near]).query(sentinels(sample.border, count), ranks)[1]
    return compared_units(sample)[near][around].mean(axis=1) > LEAST_COMPARED


def noting_unidentified_stretches(sample: Sample) -> Sample:
    """With the length of border that carries the estimate, and a note if that is not all of it."""
    if sample.faced is None or (share := are_identified(sample).mean()) in (0, 1):
        return sample
    whole, unit = sample.border.length, sample.layout.plane.unit
    return replace(sample, identified_share=share).noted(
        f"The fixed effects or categories of {listed(_groupings(sample))} end at the border along "
        f"about {length((1 - share) * whole, unit)} of its {length(whole, unit)}, and take up any "
        "jump there. The estimate is for the rest, and the robust cliff has no values there.",
        "unidentified",
    )


def _groupings(sample: Sample) -> list[Hashable]:
    """The names of the fixed effects, and of the covariates that are categories."""
    terms = zip(sample.terms.values(), sample.covariates.T, strict=True)
    has_levels = [name for name, x in terms if np.all((x == x.min()) | (x == x.max()))]
    return [*dict.fromkeys([*sample.absorbed, *has_levels])]
