"""The step that finds a few rows that steer the result, such as a missing value coded as −99."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from georddjax._support.messages import counted, number
from georddjax.gp.units import Units
from georddjax.report.text import cell

Estimates = Mapping[str, Any]  # by the name of the method, each with a "mean" and an "sd"
_NEIGHBOURS = 9
_FAR_OUT = 6  # robust standard deviations


def suspects(
    units: Units, signed: np.ndarray, is_treated: np.ndarray, pulls: Any = None
) -> np.ndarray:
    """The rows so unlike their neighbours that they could move an estimate by about its sd.

    No model is used, since such rows distort the fit until they look ordinary. The k-th unit from
    the border has at most about 1/k of the weight, so it must lie √k sds out to matter.
    `pulls` (n,), if known, are the sds by which each outcome moves an estimate per unit of it.
    """

    rank = 1 + np.searchsorted(np.sort(np.abs(signed)), np.abs(signed))
    close, limit = rank <= 50_000, np.maximum(_FAR_OUT, np.sqrt(rank))  # the rest weigh nothing
    groups = []
    for rows in (close & is_treated, close & ~is_treated):
        if (count := min(_NEIGHBOURS + 1, rows.sum())) > 2:
            near = KDTree(units.coords[rows]).query(units.coords[rows], count)[1]
            groups.append((rows, near[:, 1:]))

    def deviations(values: np.ndarray) -> np.ndarray:
        result = np.zeros_like(values)
        for rows, near in groups:
            centred = values[rows] - np.median(values[rows])
            # A whole patch of wild values must not vouch for itself, nor accuse its neighbours.
            tame = np.where(far_out(centred, limit[rows]), 0, centred)
            result[rows] = centred - np.median(tame[near], axis=1)
        return result

    residuals = deviations(units.y)
    if units.covariates is not None:
        clipped = np.clip(residuals[close], *np.quantile(residuals[close], [0.05, 0.95]))
        columns = units.covariates[close] - units.covariates[close].mean(axis=0)
        residuals = deviations(units.y - units.covariates @ np.linalg.lstsq(columns, clipped)[0])
    weighted = residuals * np.sqrt(units.weights)
    rows = far_out(weighted, limit)
    # Fitting again is costly, and needless if the rows neither pull hard nor inflate the noise.
    inflate = np.sum(weighted[rows] ** 2) > np.sum(weighted[~rows] ** 2) / 2
    return rows & (pulls is None or inflate or abs(pulls[rows] @ residuals[rows]) > 0.75)


def far_out(deviations: np.ndarray, limit: Any) -> np.ndarray:
    """Which deviations exceed `limit` robust standard deviations."""
    sizes = np.abs(deviations)
    # Rare events and counts leave most deviations at 0, which says nothing of their scale.
    seen = sizes[sizes > 1e-12 * sizes.max()]
    if len(seen) == 0:
        return np.zeros(len(sizes), bool)
    scale = np.quantile(seen, 0.75) / 1.15 if len(seen) > 20 else np.median(seen) / 0.67
    return sizes > limit * scale


def steering_note(
    odd_values: Sequence[pd.Series], found: Estimates, without: Callable[[], Estimates]
) -> list[str]:
    """A warning if the estimates `found` differ much from those without these values' rows."""
    odd = " ".join(_named(values) for values in odd_values if len(values))
    if not odd:
        return []
    odd = f"Warning: {odd}"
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


def _named(values: pd.Series) -> str:
    named = ", ".join(f"row {label} ({cell(value)})" for label, value in values.iloc[:12].items())
    more = " and more" if len(values) > 12 else ""
    rows = counted(len(values), "row")
    return f"{values.name!r} is far from its usual values in {rows}: {named}{more}."
