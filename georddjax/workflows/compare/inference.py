"""From a classical fit to a row of the table: its errors judged, and its interval made."""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from georddjax.gp.units import padded
from georddjax.identified import unexplained_side
from georddjax.local.running import LocalEffect, Running
from georddjax.sample.effects import effect_count
from georddjax.sample.identification import clusters_by_side, effective_count
from georddjax.sample.sample import Sample
from georddjax.workflows.compare import doubts
from georddjax.workflows.compare.cells import Cell
from georddjax.workflows.estimate.classical import student_row, variance_notes
from georddjax.workflows.estimate.jumps import FIVE
from georddjax.workflows.estimate.sides import side_columns

_FEWEST_EFFECTIVE = 2.5
# A local parabola's weights at the border are so uneven that a seventh of its units carry it.
_FEW_FOR_A_PARABOLA, _EFFECTIVE_SHARE = 100, 1 / 7
_MANY = 30  # degrees of freedom, from which the normal interval is usual
_NOT_SHOWN = ("freedom", "pulls", "is_one_way")
Fit = Callable[[Running, float], LocalEffect]  # from the data and the level


def classical_row(cell: Cell, used: Sample, data: Running, fit: Fit) -> dict[str, float]:
    """A classical estimate from the units `used`, with Student's t where the field takes it."""
    found = fit(data, cell.level)
    _check_error(cell, used, found)
    effective = _effective(cell, used, found)
    is_least_squares = "freedom" in found.extras  # whose row needs no second fit
    freedom, level = np.inf if is_least_squares else _freedom(used, found), cell.level
    if freedom < np.inf:  # the normal interval at this level is Student's at the user's
        level = min(2 * ndtr(stdtrit(freedom, (1 + level) / 2)) - 1, 1 - 1e-15)
        found = fit(data, level)
    if used.uptake is not None:
        found = _per_uptake(cell, data, found, lambda one: fit(one, level))
        _check_error(cell, used, found)
    row = {name: float(getattr(found, name)) for name in FIVE}
    if is_least_squares and (used.cluster_sets or used.absorbed or found.extras["freedom"] < _MANY):
        row = student_row(found, level)
    elif freedom < np.inf:
        z = -ndtri(row["p_value"] / 2) if row["p_value"] > 1e-300 else abs(row["mean"]) / row["sd"]
        row["p_value"] = 2 * stdtr(freedom, -z)
    cell.notes.extend(variance_notes(found))
    for doubt in doubts.on_the_units(
        used, effective, is_least_squares and bool(cell.tuning.bootstrap)
    ):
        cell.notes.warn(doubt)
    extras = {name: float(x) for name, x in found.extras.items() if name not in _NOT_SHOWN}
    return row | extras | side_columns(used)


def _effective(cell: Cell, used: Sample, found: LocalEffect) -> float:
    """The `effective_count`. Residuals cannot show the noise of one unit or cluster alone."""
    if "pulls" in found.extras:
        count = effective_count(cell.sample, np.asarray(found.extras["pulls"])[: len(cell.sample)])
    else:
        count = effective_count(used, unexplained_side(used.covariates, used.is_treated)[0])
    has_lone_cluster = used.clusters is not None and min(clusters_by_side(used)) == 1
    if count < _FEWEST_EFFECTIVE or has_lone_cluster:
        raise ValueError(
            "One or two units or clusters alone tell the jump from the other terms, so its error "
            "cannot be judged. Use segments, covariates and clusters of which several span the "
            "border, or several lie on each side."
        )
    return count


def _freedom(used: Sample, found: LocalEffect) -> float:
    """For a local method's Student's t, or infinite where they are many."""
    units = len(used) - effect_count(used)
    clusters = np.inf if used.clusters is None else doubts.fewer_clusters(used)[0] - 1
    if "corrected_mean" in found.extras and units < _FEW_FOR_A_PARABOLA:
        return min(max(_EFFECTIVE_SHARE * units, 4), clusters)
    left = units - 4 if used.clusters is None else clusters  # two lines have four coefficients
    return left if left < _MANY else np.inf


def _check_error(cell: Cell, used: Sample, found: LocalEffect) -> None:
    """Refuse a standard error that is missing, or is only rounding."""
    if not np.isfinite(found.mean):
        raise ValueError(
            "This method's terms explain the side, so the jump cannot be told from them."
        )
    scale = used.y.std() / (np.ptp(np.asarray(used.uptake)) if "first_stage" in found.extras else 1)
    # Clusters' sums of residuals can vanish though the residuals do not.
    least = 1e-7 if used.clusters is None else 1e-3 / len(used) ** 0.5
    if found.sd > least * scale and np.isfinite(found.upper):
        return
    if cell.tuning.conley and np.isnan(found.sd) and found.extras.get("freedom", 0) > 0:
        raise ValueError(
            "Conley's variance is negative, as it can be where neighbours' errors alternate. Try "
            "another cutoff."
        )
    whole = "units" if used.clusters is None else f"clusters of {used.roles.cluster!r}"
    raise ValueError(
        f"There are too few {whole} here to judge the noise by, or the fit passes through them "
        "all. Widen the window, or use fewer terms."
    )


def _per_uptake(
    cell: Cell, data: Running, reduced: LocalEffect, method: Callable[[Running], LocalEffect]
) -> LocalEffect:
    """In a fuzzy design the ratio of the jumps, whose error is that of y − ratio × uptake."""
    uptake = np.asarray(cell.sample.uptake)
    uptake = padded(uptake - uptake.mean(), len(data.y))
    stage = method(data.replace(y=uptake))
    if not abs(stage.mean) > 1e-10 * np.ptp(uptake):
        raise ValueError("Uptake does not jump here, so its effect cannot be found.")
    for doubt in doubts.on_the_first_stage(float(stage.mean), float(stage.sd)):
        cell.notes.warn(doubt)
    mean = reduced.mean / stage.mean
    net = method(data.replace(y=data.y - mean * uptake))
    lower, upper = sorted(mean + end / stage.mean for end in (net.lower, net.upper))
    sd, centre = net.sd / abs(stage.mean), (lower + upper) / 2
    extras = net.extras | {"first_stage": stage.mean}
    extras |= {"corrected_mean": centre} if "corrected_mean" in extras else {}
    return LocalEffect(mean, sd, lower, upper, 2 * ndtr(-abs(centre) / (sd or np.nan)), extras)
