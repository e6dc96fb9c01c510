"""The check for a few rows that steer the result, such as a missing value coded as −99."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from georddjax._support.inputs import FILL_VALUES
from georddjax._support.messages import Notes, counted, number, rounded
from georddjax.gp.units import Units, subset
from georddjax.identified import DENSITY, NotIdentified
from georddjax.methods.arrays import units_of
from georddjax.methods.method import Method, Row
from georddjax.sample.sample import Sample

ByMethod = Mapping[str, Row]  # by the name of the method, each with a "mean" and an "sd"
_CLOSEST = (5_000, 50_000)  # units: those that mostly suffice, and all that weigh anything
_NEIGHBOURS = 9
_FAR_OUT = 6  # robust standard deviations
_LARGE = 5  # times the median weight, at which a few rows are much of a weighted mean
_HEAVY = 100  # times the median weight, at which an ordinary value can seem far out


def odd_values(
    sample: Sample, leverages: Sequence[np.ndarray | None] = (None, None)
) -> tuple[np.ndarray, list[pd.Series]]:
    """The rows whose outcome, uptake or numeric covariate might steer; and those values.

    `leverages` are those of `suspects`, for the outcome and for any uptake.
    """
    options, units = sample.options, units_of(replace(sample, clusters=None))
    located = sample.distance, sample.is_treated
    rows = {options.outcome: suspects(units, *located, leverages[0])}
    if sample.uptake is not None:
        uptake = units.replace(y=sample.uptake, covariates=None)
        rows[options.fuzzy] = suspects(uptake, *located, leverages[1])
    for (term, name), values in zip(sample.terms.items(), sample.covariates.T, strict=True):
        if term == str(name):  # one number that outweighs all others undoes the adjustment
            rows[name] = far_out(values - np.median(values), max(6, len(values) ** 0.5))
    shown = {name: sample.column(name) for name in rows}
    if sample.response.levels is not None:
        shown[options.outcome] = pd.Series(
            sample.y, shown[options.outcome].index, name=sample.response.name
        )
    return np.any([*rows.values()], axis=0), [shown[name][mask] for name, mask in rows.items()]


def outlier_notes(method: Method, sample: Sample, effect: Row | None = None) -> Notes:
    """A warning if a few odd rows steer the `effect`, which is estimated if it is not given."""
    rows, values = odd_values(sample)
    if not rows.any():
        return Notes()
    estimates = {method.name: method.effect(sample, Notes()) if effect is None else effect}
    is_heavy = np.median(sample.weights[rows]) > _HEAVY * np.median(sample.weights)
    advice = " Or check their weights, which far exceed the others'." * int(is_heavy)
    sizes = sample.estimand_weights
    if sample.options.estimand == DENSITY and np.median(sizes[rows]) > _LARGE * np.median(sizes):
        advice += " If they are right, they steer since the estimand is a mean by the weights."
    return steering_note(
        values,
        estimates,
        lambda: {method.name: method.effect(sample.without_weight(rows), Notes())},
        advice,
    )


def suspects(
    units: Units, distance: np.ndarray, is_treated: np.ndarray, leverages: np.ndarray | None = None
) -> np.ndarray:
    """The rows so unlike their neighbours that they could move an estimate by about its sd.

    No model is used, since such rows distort the fit until they look ordinary. The k-th unit from
    the border has at most about 1/k of the weight, so it must lie √k sds out to matter.
    `leverages` (n,), if known, are the sds by which each outcome moves an estimate per unit of it.
    """
    ordered, odd = np.sort(distance), np.zeros(len(distance), bool)
    y = units.y - units.y.min()
    if np.isclose(y.max(), 1) and np.all(np.isclose(y, 0) | np.isclose(y, 1)):
        return odd  # a yes is no stray value
    for count in _CLOSEST:
        close = distance <= ordered[:count][-1]
        near, sides = subset((units, is_treated), np.flatnonzero(close))
        limit = np.maximum(_FAR_OUT, np.sqrt(1 + np.searchsorted(ordered, distance[close])))
        residuals, slopes = _unlike_neighbours(near, sides, limit)
        weighted = residuals * np.sqrt(near.weights)
        # No residual exceeds the range. If that is not far out, no further unit can be.
        adjusted = units.y if units.covariates is None else units.y - units.covariates @ slopes
        most = np.ptp(adjusted) * units.weights.max() ** 0.5
        if close.all() or not far_out(np.append(weighted, most), count**0.5)[-1]:
            break
    rows = far_out(weighted, limit)
    # Fitting again is costly, and needless if the rows neither pull hard nor inflate the noise.
    inflate = np.sum(weighted[rows] ** 2) > np.sum(weighted[~rows] ** 2) / 2
    odd[close] = rows
    return odd & (leverages is None or inflate or abs(leverages[odd] @ residuals[rows]) > 0.75)


def _unlike_neighbours(
    units: Units, is_treated: np.ndarray, limit: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(n,) each adjusted outcome less its neighbours' median; and the covariates' slopes."""
    groups = []
    for rows in (is_treated, ~is_treated):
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
    if units.covariates is None:
        return residuals, np.zeros(0)
    clipped = np.clip(residuals, *np.quantile(residuals, [0.05, 0.95]))
    slopes = np.linalg.lstsq(units.covariates - units.covariates.mean(axis=0), clipped)[0]
    return deviations(units.y - units.covariates @ slopes), slopes


def far_out(deviations: np.ndarray, limit: np.ndarray | float) -> np.ndarray:
    """Which deviations exceed `limit` robust standard deviations."""
    sizes = np.abs(deviations)
    # Rare events and counts leave most deviations at 0, which says nothing of their scale.
    seen = sizes[sizes > 1e-12 * sizes.max(where=sizes < FILL_VALUES, initial=0)]
    if len(seen) == 0:
        return np.zeros(len(sizes), bool)
    scale = np.quantile(seen, 0.75) / 1.15 if len(seen) > 20 else np.median(seen) / 0.67
    return sizes > limit * scale


def steering_note(
    values: Sequence[pd.Series],
    estimates: ByMethod,
    without: Callable[[], ByMethod],
    more: str = "",
) -> Notes:
    """A warning if the `estimates` differ much from those without these values' rows."""
    odd, notes = " ".join(_named(one) for one in values if len(one)), Notes()
    advice = "If these are errors or codes for missing values, remove them." + more
    try:
        clean = without() if odd else {}
    except (NotIdentified, RuntimeError):
        clean = {}
        notes.warn(f"{odd} No estimate can be made without them. {advice}")
    changes = [(estimates[name], row) for name, row in clean.items() if name in estimates]
    if any(abs(a["mean"] - b["mean"]) > b["sd"] or a["sd"] > 1.5 * b["sd"] for a, b in changes):
        told = " and ".join(
            f"{name} is {rounded(x['mean'], x['sd'])} (sd {rounded(x['sd'], x['sd'])})"
            for name, x in clean.items()
        )
        notes.warn(f"{odd} They steer the result: without them, {told}. {advice}")
    return notes


def _named(values: pd.Series) -> str:
    shown = (
        values.iloc[:12].astype(object).map(lambda x: number(x) if isinstance(x, float) else str(x))
    )
    named = ", ".join(f"row {label} ({value})" for label, value in shown.items())
    more = " and more" if len(values) > 12 else ""
    rows = counted(len(values), "row")
    return f"{values.name!r} is far from its usual values in {rows}: {named}{more}."
