"""What the units that have a weight can identify. Every method asks here before it estimates."""

import numpy as np
import pandas as pd

from georddjax._support.inputs import MIN_UNITS, check_covariates
from georddjax._support.messages import counted
from georddjax.columns.encoding import is_constant
from georddjax.design.layout import SIDES
from georddjax.sample.groups import numbered
from georddjax.sample.sample import Sample

MIN_CLUSTERS = 5


class ConstantOutcome(ValueError):
    """The outcome has one value among the units that are used."""


def check_identified(sample: Sample, distances: int = 1, terms: np.ndarray | None = None) -> None:
    """Raises a ValueError that names the cause, if the units with weight cannot show a jump.

    Args:
        sample: The units. Those of weight 0 do not count.
        distances: The number of distinct distances that the method needs on each side.
        terms: (n, k) the method's own regressors. If given, they and the covariates must leave the
            side unexplained.
    """
    used = sample.weights > 0
    for index, side in enumerate(SIDES):
        own = sample.distance[used & (sample.region == index)]
        if len(own) < MIN_UNITS:
            raise ValueError(
                f"Too few units: the {side} side has {len(own)} here, and needs {MIN_UNITS}."
            )
        if distances > 1 and (count := len(pd.unique(own))) < distances:
            raise ValueError(
                f"Too few distances: the {side} side's units lie at {counted(count, 'distance')} "
                f"here, and this method needs {distances}. Give a window that holds more, or use a "
                "polynomial of low degree."
            )
    if is_constant(sample.y[used]):
        raise ConstantOutcome(f"Outcome {sample.title()!r} is constant here, so it cannot jump.")
    if sample.clusters is not None:
        _check_clusters(sample, used)
    if terms is not None and sample.terms:
        check_covariates(np.hstack([terms, sample.covariates])[used], sample.is_treated[used])


def clusters_by_side(sample: Sample) -> list[int]:
    """How many clusters have units with weight on each side."""
    clusters, used = np.asarray(sample.clusters), sample.weights > 0
    return [len(pd.unique(clusters[used & rows])) for rows in sample.masks]


def _check_clusters(sample: Sample, used: np.ndarray) -> None:
    name, count = sample.roles.cluster, len(pd.unique(np.asarray(sample.clusters)[used]))
    if count == 2 and clusters_by_side(sample) == [1, 1]:
        raise ValueError(
            f"Each side is one cluster in {name!r}, so their shocks cannot be told from the jump. "
            "Name a column of smaller groups, such as villages or schools."
        )
    if count < MIN_CLUSTERS:
        raise ValueError(
            f"Too few clusters: {name!r} has {counted(count, 'cluster')} here, and at least "
            f"{MIN_CLUSTERS} are needed to estimate their variance. Name smaller groups."
        )


def effective_count(sample: Sample, pulls: np.ndarray) -> float:
    """How many equal units, or clusters, carry an estimate with these weights on its outcomes.

    It is 1 if one of them gives all of the variance, and their number if all give the same.
    """
    shares = (
        pulls**2 if sample.clusters is None else np.bincount(numbered(sample.clusters), pulls**2)
    )
    return float(shares.sum() ** 2 / np.sum(shares**2))
