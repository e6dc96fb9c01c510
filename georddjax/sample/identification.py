"""What the units that have a weight can identify, and along which parts of the border.

Every method asks here before it estimates.
"""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from georddjax._support.inputs import MIN_UNITS
from georddjax._support.messages import counted, listed, option
from georddjax.columns.encoding import is_constant
from georddjax.design.layout import SIDES
from georddjax.geometry.lines import sentinels
from georddjax.identified import (
    AROUND,
    LEAST_COMPARED,
    NotIdentified,
    check_covariates,
    compared_share,
    unexplained_side,
)
from georddjax.sample.effects import effect_count, within
from georddjax.sample.groups import numbered
from georddjax.sample.sample import Sample

MIN_CLUSTERS = 5
_POINTS = 100  # at which the border is judged
_MOST_SEARCHED = 25_000  # units of a side, nearest the border first
_NEAR, _MOST = 0.1, 0.9  # without a map: this share of a side, of which most must be compared


class ConstantOutcome(NotIdentified):
    """The outcome has one value among the units that are used."""


def check_identified(sample: Sample, distances: int = 1, terms: np.ndarray | None = None) -> None:
    """Raises `NotIdentified` if the units with weight cannot show a jump.

    Args:
        sample: The units. Those of weight 0 do not count.
        distances: The number of distinct distances that the method needs on each side.
        terms: (n, k) the method's own regressors. If given, they and the covariates must leave the
            side unexplained.
    """
    used = sample.weights > 0
    for index, side in enumerate(SIDES):
        own = sample.distance.compress(used & (sample.region == index))
        if len(own) < MIN_UNITS:
            raise NotIdentified(
                f"Too few units: the {side} side has {len(own)} here, and needs {MIN_UNITS}."
            )
        # The first few units mostly settle it, and counting them all is slow.
        if len(set(own[:100])) < distances and (count := len(pd.unique(own))) < distances:
            raise NotIdentified(
                f"Too few distances: the {side} side's units lie at {counted(count, 'distance')} "
                f"here, and this method needs {distances}. Give a window that holds more, or use a "
                "polynomial of low degree."
            )
    if is_constant(sample.y[used]):
        raise ConstantOutcome(
            f"Outcome {sample.response.name!r} is constant here, so it cannot jump."
        )
    for clusters, name in sample.named_clusters:
        _check_clusters(sample, name, clusters)
    _check_each_covariate(sample)
    if sample.effects is not None:
        _check_effects(
            sample, sample.covariates if terms is None else np.hstack([terms, sample.covariates])
        )
    if terms is not None and sample.terms:
        check_covariates(np.hstack([terms, sample.covariates])[used], sample.is_treated[used])


def _check_each_covariate(sample: Sample) -> None:
    for name, values in zip(sample.terms, sample.covariates.T, strict=True):
        if np.ptp(values) > 0 and not any(np.ptp(values.compress(rows)) for rows in sample.masks):
            raise NotIdentified(
                f"Covariate {name!r} only tells the sides apart, so its effect cannot be told "
                "from the jump. Leave it out."
            )


def _check_effects(sample: Sample, terms: np.ndarray) -> None:
    used, names = sample.weights > 0, listed(sample.absorbed)
    if used.sum() < (count := effect_count(sample)) + terms.shape[1] + MIN_UNITS:
        raise NotIdentified(
            f"Too few units: {used.sum():,} cannot carry an estimate beside {count + 1:,} fixed "
            f"effects of {names}. Use coarser groups, or widen the window."
        )
    # Each column lies together in memory, which makes the sums over it several times faster.
    columns = np.array([sample.is_treated, sample.y - sample.y.mean(), *terms.T]).T
    left = within(sample, columns)
    if not used.all():
        left, columns = left[used], columns[used]
    left[:, left.std(axis=0) < 1e-7 * columns.std(axis=0)] = 0  # only rounding is left
    if unexplained_side(left[:, 2:], left[:, 0])[0].var() * left[:, 0].var() < 1e-9:
        beside = ", with the other terms," if left[:, 0].any() else ""
        raise NotIdentified(
            f"The fixed effects of {names}{beside} determine the side, so they cannot be told "
            "from the jump. Absorb groups that span the border, or give these as "
            + option("cluster")
            + "."
        )
    if not left[:, 1].any():
        raise ConstantOutcome(
            f"Outcome {sample.response.name!r} is constant within the fixed effects of {names}, so "
            "it cannot jump."
        )


def clusters_by_side(sample: Sample) -> list[int]:
    """How many clusters have units with weight on each side, in the way that has fewer."""
    return np.min([_by_side(sample, x) for x in sample.cluster_sets], axis=0).tolist()


def _by_side(sample: Sample, clusters: np.ndarray) -> list[int]:
    return [len(pd.unique(clusters.compress((sample.weights > 0) & rows))) for rows in sample.masks]


def _check_clusters(sample: Sample, name: Hashable, clusters: np.ndarray) -> None:
    count = len(pd.unique(clusters[sample.weights > 0]))
    if count == 2 and _by_side(sample, clusters) == [1, 1]:
        raise NotIdentified(
            f"Each side is one cluster in {name!r}, so their shocks cannot be told from the jump. "
            "Name a column of smaller groups, such as villages or schools."
        )
    if count < MIN_CLUSTERS:
        raise NotIdentified(
            f"Too few clusters: {name!r} has {counted(count, 'cluster')} here, and at least "
            f"{MIN_CLUSTERS} are needed to estimate their variance. Name smaller groups."
        )


def effective_count(sample: Sample, unit_weights: np.ndarray) -> float:
    """How many equal units, or clusters, carry an estimate with these weights on its outcomes.

    It is 1 if one of them gives all of the variance, and their number if all give the same.
    """
    ways = [np.bincount(numbered(x), unit_weights**2) for x in sample.cluster_sets] or [
        unit_weights**2
    ]
    return min(float(shares.sum() ** 2 / np.sum(shares**2)) for shares in ways)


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
    if sample.used_border is None:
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
