"""What maps and binned plots show of a sample."""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from shapely import Geometry

from georddjax._support.inputs import MIN_UNITS, as_scale, check_count
from georddjax._support.messages import counted, number
from georddjax.design.layout import SIDES
from georddjax.sample.effects import within
from georddjax.sample.sample import Sample

_BINS = 15  # on a side
_DEGREE = 4
_MOST_SHOWN = 50_000
_ROUNDING = 1e-8  # of a column that fixed effects explain, relative to the others


class Scene(NamedTuple):
    """Units, regions and a border, in one plane."""

    coords: np.ndarray  # (n, 2)
    y: np.ndarray  # (n,)
    region: np.ndarray  # (n,) positions in `names`
    names: Sequence[str]
    shapes: Sequence[Geometry]  # a polygon for each name, or none at all
    outcome: Hashable
    unit: str  # of length
    border: Geometry | None = None
    focus: np.ndarray | None = None  # (m, 2) points that the frame must hold, besides the border
    distance_unit: str = ""  # of distances to the border
    is_located: bool = True  # or else `coords` are the signed distances, and 0
    identified_share: float = 1  # of the border, which carries the estimate


class Profile(NamedTuple):
    """A variable against the signed distance to the border. `side` 0 is the treated one."""

    bins: pd.DataFrame  # side, distance, mean, error
    curves: pd.DataFrame  # side, distance, height
    jump: pd.Series
    base: float  # the controls' height at the border


class Along(NamedTuple):
    """One method's view along the border."""

    method: str
    cliff: pd.DataFrame
    average: float
    placebo: pd.DataFrame | None


class Overview(NamedTuple):
    """All that the main figure of one border shows."""

    scene: Scene
    profiles: Mapping[Hashable, Profile]
    method: str  # that gave the profiles' jumps
    level: float
    along: Along | None = None


def scene_of(sample: Sample) -> Scene:
    """What a map of the sample shows."""
    layout = sample.layout
    return Scene(
        sample.coords,
        sample.y,
        sample.region,
        sample.names,
        sample.shapes,
        sample.response.name,
        layout.plane.unit,
        sample.used_border,
        distance_unit=layout.distance_unit,
        is_located=layout.is_located,
        identified_share=sample.identified_share,
    )


def profiles(sample: Sample, jumps: Sequence[pd.Series]) -> dict[Hashable, Profile]:
    """Those of the outcome and any uptake, by name, with these `jumps`."""
    drawn = [sample] if sample.uptake is None else [sample, sample.first_stage]
    return {x.response.name: sample_profile(x, jump) for x, jump in zip(drawn, jumps, strict=False)}


def shown_reach(sample: Sample) -> float:
    """How far from the border figures go: the whole window, or as far as most units lie."""
    if sample.window is not None:
        return float(sample.distance.max())
    # Many units show the outcome well near the border, and a side may begin far from it.
    usual = min(np.quantile(sample.distance, 0.9), np.sort(sample.distance)[:_MOST_SHOWN][-1])
    return float(max(usual, *(np.sort(sample.distance[rows])[:200][-1] for rows in sample.masks)))


def sample_profile(
    sample: Sample,
    jump: pd.Series,
    bins: int | None = None,
    window: float | None = None,
) -> Profile:
    """That of the units within the `window` or `shown_reach`, with the sample's effects."""
    if window is not None and np.ndim(window := as_scale(window, "window", allow_zero=False)):
        raise ValueError("window must be one distance, which holds for both sides.")
    near = sample.take(sample.distance <= (window or shown_reach(sample)))
    if window is not None and near.counts.min() < MIN_UNITS:
        raise ValueError(
            f"Within a window of {number(window)} the {SIDES[near.counts.argmin()]} side has "
            f"{counted(near.counts.min(), 'unit')}, and the plot needs {MIN_UNITS}. Widen it. It "
            f"is in {sample.layout.distance_unit}."
        )
    return _profile(near, jump, bins)


def _profile(sample: Sample, jump: pd.Series, bins: int | None) -> Profile:
    """So many `bins` of equal count on each side, and a curve for each, the given jump apart.

    Both are adjusted to the mean covariates and the mean fixed effect. The curves only guide the
    eye: unlike the estimate, they ignore where along the border a unit lies.
    """
    x, y, w, treated = sample.signed_distances, sample.y, sample.weights, sample.is_treated
    reach = np.abs(x).max()
    if bins is not None:
        check_count(bins, "bins", most=int(sample.counts.min()))
    degrees = [
        min(_DEGREE, 1 + int(rows.sum()) // 60, len(np.unique(x[rows])) - 1)
        for rows in (treated, ~treated)
    ]

    def smooth(at: np.ndarray) -> np.ndarray:
        """Each side's own powers of the distance."""
        sides = np.maximum([at, -at], 0) / (reach or 1)
        powers = [d**k for d, most in zip(sides, degrees, strict=True) for k in range(1, most + 1)]
        return np.reshape(powers, (len(powers), len(at))).T

    level, root = y - jump["mean"] * treated, np.sqrt(w)[:, None]
    columns = np.column_stack([level, smooth(x), sample.covariates])
    left = within(sample, columns - np.average(columns, 0, w))
    fitted = np.linalg.lstsq(root * left[:, 1:], root[:, 0] * left[:, 0], _ROUNDING)[0]
    shape, residuals = fitted[: sum(degrees)], left[:, 0] - left[:, 1:] @ fitted
    base = float(np.average(level - smooth(x) @ shape, weights=w))
    y = base + jump["mean"] * treated + smooth(x) @ shape + residuals

    means, curves = [], []
    for side, rows in enumerate((treated, ~treated)):
        order = np.flatnonzero(rows)[np.argsort(x[rows])]
        for group in np.array_split(order, bins or np.clip(len(order) // 5, 1, _BINS)):
            centre, mean = (np.average(v[group], weights=w[group]) for v in (x, y))
            error = np.linalg.norm(w[group] * (y[group] - mean)) / w[group].sum()
            means.append({"side": side, "distance": centre, "mean": mean, "error": error})
        # A polynomial says nothing beyond the bins, nor across a gap at the border.
        centres = sorted((one["distance"] for one in means if one["side"] == side), key=abs)
        nearest = x[order][0 if side == 0 else -1]
        has_gap = abs(nearest) > abs(centres[-1] - centres[0]) / len(centres)
        at = np.linspace(nearest if has_gap else 0, centres[-1], 60)
        height = base + smooth(at) @ shape + jump["mean"] * (side == 0)
        curves.append(pd.DataFrame({"side": side, "distance": at, "height": height}))
    return Profile(pd.DataFrame(means), pd.concat(curves), jump, base)
