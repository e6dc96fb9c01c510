"""When a classical interval can be computed, but rests on too little to be believed."""

from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist

from georddjax._support.messages import number, option
from georddjax.geometry.places import some_places
from georddjax.identified import unexplained_side
from georddjax.sample.identification import clusters_by_side
from georddjax.sample.sample import Sample
from georddjax.workflows.estimate.classical import WEAK_F

_FEW_CLUSTERS = _FEW_UNITS = 10  # on a side
_FEW_EFFECTIVE, _FEW_EVENTS = 4, 20
_FEW_FOR_STUDENT = 30  # clusters
_UNITS_PER_COVARIATE = 8
_WIDE, _NARROW = 1 / 3, 0.1  # the share of pairs within Conley's cutoff, and of places with any


def on_the_units(used: Sample, effective: float, is_bootstrapped: bool) -> Iterator[str]:
    """For the units that have weight in an estimate, of which so many `effective` ones carry it."""
    if any(0 < 2 * np.ptp(own) < own.min() for own in map(used.distance.compress, used.masks)):
        yield "a side's units all lie far from the border, so the fit is extrapolated far."
    if used.counts.min() < _FEW_UNITS:
        yield f"a side has under {_FEW_UNITS} units, so the interval may be too narrow."
    if used.clusters is not None and min(clusters_by_side(used)) < _FEW_CLUSTERS:
        remedy = "the bootstrap" if is_bootstrapped else "Student's t"
        yield (
            f"a side has under {_FEW_CLUSTERS} clusters of {fewer_clusters(used)[1]!r}, so the "
            f"interval may be too narrow, even with {remedy}."
        )
    elif effective < _FEW_EFFECTIVE:
        yield (
            f"in effect under {_FEW_EFFECTIVE} units or clusters tell the jump from the other "
            "terms, so the interval may be far too narrow."
        )
    most = len(used) / _UNITS_PER_COVARIATE
    if len(used.terms) > most and unexplained_side(used.covariates, used.is_treated)[1] > most:
        yield (
            f"there are under {_UNITS_PER_COVARIATE} units for each covariate or level of one, so "
            "those fit much of the noise, and the interval may be far too narrow."
        )
    if np.sum(used.y != np.median(used.y)) < min(_FEW_EVENTS, len(used) / 2):
        yield (
            f"under {_FEW_EVENTS} units have an event, or differ from the usual outcome, so the "
            "interval may be too narrow."
        )


def on_the_bootstrap(used: Sample) -> Iterator[str]:
    """For clustered least squares without it."""
    if used.clusters is not None and used.uptake is None:
        count, name = fewer_clusters(used)
        if count < _FEW_FOR_STUDENT:
            yield (
                f"With under {_FEW_FOR_STUDENT} clusters of {name!r}, the wild cluster bootstrap "
                "is more reliable than Student's t. Ask for it with " + option("bootstrap") + "."
            )


def fewer_clusters(used: Sample) -> tuple[int, Hashable]:
    """The number of clusters in the way that has fewer, and the name of its column."""
    counts = [len(pd.unique(clusters)) for clusters in used.cluster_sets]
    return min(counts), used.roles.clusters[int(np.argmin(counts))]


def on_the_first_stage(jump: float, sd: float) -> Iterator[str]:
    """A ratio's interval by the delta method needs a clear denominator."""
    if jump**2 < WEAK_F * sd**2:
        yield (
            f"the first stage is weak (F < {WEAK_F}), so the interval for the ratio may be far too "
            "narrow. The robust interval stays valid."
        )


def on_the_cutoff(used: Sample, cutoff: float) -> Iterator[str]:
    """Scores sum to 0, so Conley's variance vanishes as the cutoff comes to span the data."""
    named = f"Conley's cutoff of {number(cutoff)} {used.layout.plane.unit}"
    places, some = (some_places(used.coords, most) for most in (len(used), 1000))
    if np.mean(pdist(some) < cutoff) > _WIDE:
        yield (
            f"{named} joins over a third of all pairs of units, which shrinks the standard error. "
            "It should be small beside the region."
        )
    elif np.mean(KDTree(places).query(some, [2])[0] < cutoff) < _NARROW:
        yield (
            f"{named} reaches hardly any neighbour, so it allows for no spatial correlation. It is "
            "in the map's unit of length."
        )
