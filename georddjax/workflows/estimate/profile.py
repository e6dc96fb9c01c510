"""What the figures show of a sample: its map, and its outcome against the distance."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from georddjax.report.scene import Profile, Scene
from georddjax.sample.sample import Sample

_BINS = 15  # on a side
_DEGREE = 4
_MOST_SHOWN = 50_000


def scene_of(sample: Sample) -> Scene:
    """What a map of the sample shows."""
    units, layout = (sample.coords, sample.y, sample.region), sample.layout
    scene = Scene(
        *units, sample.names, sample.shapes, sample.title(), layout.plane.unit, sample.faced
    )
    return scene._replace(distance_unit=layout.distance_unit, is_located=layout.is_located)


def profiles(sample: Sample, jumps: Sequence[pd.Series]) -> dict[Hashable, Profile]:
    """Those of the outcome and any uptake, by name, with these `jumps`."""
    drawn = zip(("outcome", "fuzzy"), (sample.y, sample.uptake), jumps, strict=False)
    return {sample.title(role): _profile(sample, np.asarray(y), jump) for role, y, jump in drawn}


def shown_reach(sample: Sample) -> float:
    """How far from the border figures go: the whole window, or as far as most units lie."""
    if sample.window is not None:
        return float(sample.distance.max())
    # Many units show the outcome well near the border, and a side may begin far from it.
    usual = min(np.quantile(sample.distance, 0.9), np.sort(sample.distance)[:_MOST_SHOWN][-1])
    return float(max(usual, *(np.sort(sample.distance[rows])[:200][-1] for rows in sample.masks)))


def _profile(sample: Sample, values: np.ndarray, jump: pd.Series) -> Profile:
    """Bins of equal count within `shown_reach`, and a curve for each side, the given jump apart.

    Both are adjusted to the mean covariates. The curves only guide the eye: unlike the estimate,
    they ignore where along the border a unit lies.
    """
    signed, reach = sample.signed_distances, shown_reach(sample)
    near = np.abs(signed) <= reach
    x, y, treated = signed[near], values[near], sample.region[near] == 0
    w, covariates = sample.weights[near], sample.covariates[near]
    covariates = covariates - np.average(covariates, 0, w)

    degrees = [
        min(_DEGREE, 1 + rows.sum() // 60, len(np.unique(x[rows])) - 1)
        for rows in (treated, ~treated)
    ]

    def smooth(at: np.ndarray) -> np.ndarray:
        """A common level, and each side's own powers of the distance."""
        sides = np.maximum([at, -at], 0) / (reach or 1)
        powers = [d**k for d, most in zip(sides, degrees, strict=True) for k in range(1, most + 1)]
        return np.column_stack([np.ones_like(at), *powers])

    columns, root = np.hstack([smooth(x), covariates]), np.sqrt(w)
    fitted = np.linalg.lstsq(root[:, None] * columns, root * (y - jump["mean"] * treated))[0]
    shape, effects = np.split(fitted, [smooth(x).shape[1]])
    y = y - covariates @ effects

    bins, curves = [], []
    for side, rows in enumerate((treated, ~treated)):
        order = np.flatnonzero(rows)[np.argsort(x[rows])]
        for group in np.array_split(order, np.clip(len(order) // 5, 1, _BINS)):
            centre, mean = (np.average(v[group], weights=w[group]) for v in (x, y))
            error = np.linalg.norm(w[group] * (y[group] - mean)) / w[group].sum()
            bins.append({"side": side, "distance": centre, "mean": mean, "error": error})
        # A polynomial says nothing beyond the bins, nor across a gap at the border.
        centres = sorted((one["distance"] for one in bins if one["side"] == side), key=abs)
        nearest = x[order][0 if side == 0 else -1]
        has_gap = abs(nearest) > abs(centres[-1] - centres[0]) / len(centres)
        at = np.linspace(nearest if has_gap else 0, centres[-1], 60)
        height = smooth(at) @ shape + jump["mean"] * (side == 0)
        curves.append(pd.DataFrame({"side": side, "distance": at, "height": height}))
    return Profile(pd.DataFrame(bins), pd.concat(curves), jump, float(shape[0]))
