"""A sample as the arrays that the pure functions take: as it is, or padded to a few sizes."""

from dataclasses import replace
from itertools import compress
from typing import NotRequired, TypedDict

import numpy as np

from georddjax._support.inputs import independent_columns
from georddjax.gp.units import Tree, Units, padded, padded_size, subset
from georddjax.identified import DENSITY
from georddjax.robust.arguments import checked_sides, is_family
from georddjax.robust.prior import RobustPrior
from georddjax.robust.stretches import nearness
from georddjax.robust.strip import Sides, typical_distance
from georddjax.sample.identification import compared_units
from georddjax.sample.sample import Sample
from georddjax.workflows.estimate.groupings import with_groupings

_SIZES = (128, 512, 2048, 8192)  # few, since the cost hardly depends on them
_ALIKE = 0.8  # sides this near in size get one, and then share a program with the shifted borders


class RobustArrays(TypedDict):
    """Arguments of `robust_late`. The last five are there only if the analysis set them."""

    treated: Units
    control: Units
    distances: tuple[np.ndarray, np.ndarray]
    uptake: NotRequired[tuple[np.ndarray, np.ndarray]]
    family: NotRequired[str]
    level: NotRequired[float]
    prior: NotRequired[RobustPrior]
    estimand: NotRequired[str]


def robust_arrays(sample: Sample, level: float) -> RobustArrays:
    """For the user: copies without padding, with the map's coordinates and the outcome's level."""

    def split(values: Tree) -> tuple[Tree, Tree]:
        return subset(values, sample.is_treated), subset(values, ~sample.is_treated)

    units, uptake = robust_units(sample, padded=False)
    y = sample.y if sample.effects is None else units.y + sample.y.mean()
    treated, control = split(units.replace(coords=sample.coords, y=y))
    arrays = RobustArrays(treated=treated, control=control, distances=split(sample.distance))
    if uptake is not None:
        arrays["uptake"] = split(uptake)
    if sample.family is not None:
        arrays["family"] = sample.family
    if level != 0.95:
        arrays["level"] = level
    if sample.roles.prior:
        arrays["prior"] = prior_of(sample)
    if sample.roles.estimand != DENSITY:
        arrays["estimand"] = sample.roles.estimand
    return arrays


def prior_of(sample: Sample) -> RobustPrior:
    """The one that the user asked for."""
    return RobustPrior(**sample.roles.prior)


def units_of(sample: Sample, width: int = 0) -> Units:
    """With centred coordinates and outcome, clusters as ids, and at least `width` covariates."""
    covariates = np.pad(sample.covariates, ((0, 0), (0, max(width - len(sample.terms), 0))))
    if sample.family:  # a rate depends on the covariates: take their average
        covariates = covariates - covariates.mean(axis=0)
    ids = None if sample.clusters is None else np.unique(sample.clusters, return_inverse=True)[1]
    centred = sample.coords - sample.origin, sample.y - sample.y.mean()
    return Units(*centred, covariates if covariates.size else None, sample.weights, ids)


def robust_units(sample: Sample, padded: bool = True) -> tuple[Units, np.ndarray | None]:
    """`units_of` with the fixed effects and all clusters, and any uptake to match.

    Redundant covariates are left out, since their flat priors would magnify rounding. If `padded`,
    zeros take their place, and fill the sample's room.
    """
    kept = independent_columns(sample.covariates)
    width = max(len(sample.terms), sample.room.covariates) * padded
    terms = dict(compress(sample.terms.items(), kept))
    sample = replace(sample, covariates=sample.covariates[:, kept], terms=terms)
    return with_groupings(sample, units_of(sample, width), padded)


def by_side(values: np.ndarray | Units, is_treated: np.ndarray, least: int = 0) -> list:
    """The treated rows of `values` and the others, each padded with zeros to `least` or more."""
    masks = (is_treated, ~is_treated)
    counts = [int(max(least, rows.sum())) for rows in masks]
    common = next((size for size in _SIZES if size >= max(counts)), None)
    if common is None and min(counts) > _ALIKE * max(counts):
        common = padded_size(max(counts))
    return [
        padded(subset(values, rows), common or padded_size(count))
        for rows, count in zip(masks, counts, strict=True)
    ]


def paired(sample: Sample, values: np.ndarray | Units) -> list:
    """`by_side` for values over a sample's units."""
    return by_side(values, sample.is_treated, sample.room.rows)


def sides_of(sample: Sample, units: Units | None = None) -> Sides:
    """As the robust functions take them. Raises a ValueError if they cannot carry an estimate.

    `units` are its `robust_units`, if those are at hand.
    """
    treated, control = paired(sample, units or robust_units(sample)[0])
    distances, prior = paired(sample, sample.distance), prior_of(sample)
    # The family's range was checked on the user's column. These values are centred, and may be
    # changes, a covariate or the uptake.
    sides = checked_sides(treated, control, distances, prior, estimand=sample.roles.estimand)
    sides = sides.replace(has_family=is_family(sample.family))
    if sides.clusters is None or sample.room.clusters < sample.cluster_count:
        return sides
    return sides.replace(clusters=sides.clusters.replace(count=sample.room.clusters))


def at_the_border(sample: Sample, typical: float | None = None) -> np.ndarray:
    """(n,) each unit's weight in the "density" estimand. `typical` is by default its own."""
    counted = 1.0 * (sample.weights > 0)
    running = sample.distance / (typical or typical_distance(sample.distance, counted, np))
    return counted * sample.estimand_weights * nearness(running, np) * compared_units(sample)


def by_unit(sample: Sample, values: np.ndarray) -> np.ndarray:
    """Values over the rows of `sides_of`, treated first, in the order of the sample's units."""
    rows = np.concatenate(paired(sample, 1 + np.arange(len(sample))))  # padding is 0
    return np.bincount(rows, np.where(rows > 0, values, 0))[1:]
