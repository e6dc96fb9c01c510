"""The outcome against the signed distance to the border, as tables to draw."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from georddjax.analysis.sample import BorderSample
from georddjax.geometry.offsets import nearest
from georddjax.gp.units import Units, is_located
from georddjax.report.scene import Profile

_BINS = 15  # on a side
_DEGREE = 4


def carrying_units(sides: list[Units], unit_weights: np.ndarray) -> np.ndarray:
    """(m, 2): the fewest units, or cells, that hold 95% of an estimate's variance from noise."""
    weights = np.concatenate([units.weights for units in sides])
    counted = np.concatenate(list(map(is_located, sides)))
    shares = unit_weights[counted] ** 2 / weights[counted]
    order = np.argsort(-shares)
    count = 1 + np.searchsorted(np.cumsum(shares[order]), 0.95 * shares.sum())
    return np.vstack([units.coords for units in sides])[counted][order[:count]]


def profiles(sample: BorderSample, jumps: Sequence[Any], focus: np.ndarray) -> dict[Any, Profile]:
    """Those of the outcome and any uptake, by name, to twice the distance of the `focus`."""
    reach = 2 * float(np.quantile(nearest(sample.border, focus).distance, 0.9))
    given = sample.variables
    drawn: Any = zip(("outcome", "fuzzy"), (given.y, given.uptake), jumps, strict=False)
    return {given.title(role): _profile(sample, y, jump["mean"], reach) for role, y, jump in drawn}


def _profile(sample: BorderSample, values: np.ndarray, jump: float, reach: float) -> Profile:
    """Bins of equal count within `reach`, and a curve for each side, the given jump apart.

    Both are adjusted to the mean covariates. The curves only guide the eye: unlike the estimate,
    they ignore where along the border a unit lies.
    """
    signed = sample.signed_distances
    for rows in sample.masks:  # a side may begin far from the border
        reach = max(reach, np.sort(np.abs(signed[rows]))[:200][-1])
    near = np.abs(signed) <= reach
    x, y, treated = signed[near], values[near], sample.region[near] == 0
    w, covariates = sample.variables.weights[near], sample.variables.covariates[near]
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
    fitted = np.linalg.lstsq(root[:, None] * columns, root * (y - jump * treated))[0]
    shape, effects = np.split(fitted, [smooth(x).shape[1]])
    y = y - covariates @ effects

    bins, curves = [], []
    for side, rows in enumerate((treated, ~treated)):
        order = np.flatnonzero(rows)[np.argsort(x[rows])]
        for group in np.array_split(order, np.clip(len(order) // 5, 1, _BINS)):
            centre, mean = (np.average(v[group], weights=w[group]) for v in (x, y))
            error = np.linalg.norm(w[group] * (y[group] - mean)) / w[group].sum()
            bins.append({"side": side, "distance": centre, "mean": mean, "error": error})
        at = np.linspace(0, x[order][-1 if side == 0 else 0], 60)
        height = smooth(at) @ shape + jump * (side == 0)
        curves.append(pd.DataFrame({"side": side, "distance": at, "height": height}))
    return Profile(pd.DataFrame(bins), pd.concat(curves), jump)
