"""The step that finds a few rows that steer the result, such as a missing value coded as −99."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from scipy.stats import rankdata

from georddjax._support.messages import counted, number
from georddjax.gp.units import Units

Estimates = Mapping[str, Any]  # by the name of the method, each with a "mean" and an "sd"
_NEIGHBOURS = 9
_FAR_OUT = 6  # robust standard deviations


def suspects(units: Units, signed: np.ndarray, is_treated: np.ndarray) -> np.ndarray:
    """The rows so unlike their neighbours that they could move an estimate by about its sd.

    No model is used, since such rows distort the fit until they look ordinary. The k-th unit from
    the border has at most about 1/k of the weight, so it must lie √k sds out to matter.
    """

    def deviations(values: np.ndarray) -> np.ndarray:
        result = np.zeros_like(values)
        for rows, near in groups:
            result[rows] = values[rows] - np.median(values[rows][near], axis=1)
        return result

    # Beyond this many units from the border, a row has next to no weight.
    rank = rankdata(np.abs(signed), "min")
    close = rank <= 50_000
    groups = []
    for rows in (close & is_treated, close & ~is_treated):
        if (count := min(_NEIGHBOURS + 1, rows.sum())) > 2:
            near = KDTree(units.coords[rows]).query(units.coords[rows], count)[1]
            groups.append((rows, near[:, 1:]))
    residuals = deviations(units.y)
    if units.covariates is not None:
        tame = np.clip(residuals, *np.quantile(residuals[close], [0.05, 0.95]))
        columns = units.covariates[close] - units.covariates[close].mean(axis=0)
        residuals = deviations(
            units.y - units.covariates @ np.linalg.lstsq(columns, tame[close])[0]
        )
    sizes = np.abs(residuals) * np.sqrt(units.weights)
    # Rare events and counts leave most deviations at 0, which says nothing of their scale.
    seen = sizes[sizes > 1e-9 * np.median(np.abs(units.y))]
    scale = np.quantile(seen, 0.75) / 1.15 if len(seen) else np.inf
    return sizes > scale * np.maximum(_FAR_OUT, np.sqrt(rank))


def steering_note(
    values: pd.Series, rows: np.ndarray, found: Estimates, without: Callable[[], Estimates]
) -> list[str]:
    """A warning if the estimates `found` differ much from those without the `rows` of `values`."""
    if not rows.any():
        return []
    named = [f"row {label} ({number(value)})" for label, value in values[rows][:8].items()]
    odd = (
        f"Warning: {values.name!r} is far from that of nearby units in {counted(rows.sum(), 'row')}"
        f": {', '.join(named)}{' and more' if rows.sum() > 8 else ''}."
    )
    advice = "If these are errors or codes for missing values, remove them."
    try:
        clean = without()
    except (ValueError, RuntimeError):
        return [f"{odd} No estimate can be made without them. {advice}"]
    changes = [(found[name], row) for name, row in clean.items() if name in found]
    if not any(abs(a["mean"] - b["mean"]) > b["sd"] or a["sd"] > 1.5 * b["sd"] for a, b in changes):
        return []
    told = [f"{name} is {number(x['mean'])} (sd {number(x['sd'])})" for name, x in clean.items()]
    return [f"{odd} They steer the result: without them, {' and '.join(told)}. {advice}"]
