"""Each method of the table, as a step from a sample to one row."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np
import shapely
from jax import Array
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from georddjax._support.blas import on_one_thread
from georddjax._support.compiler import program
from georddjax._support.inputs import as_scale, check_count, to_host, unexplained_side
from georddjax._support.messages import listed, message_of, number, option
from georddjax._support.notes import Notes
from georddjax.design.layout import SIDES
from georddjax.geometry.lines import pieces
from georddjax.geometry.offsets import nearest
from georddjax.gp.padding import padded, padded_size
from georddjax.local.bandwidths import Bandwidths
from georddjax.local.corrected import local_linear
from georddjax.local.honest import bias_aware
from georddjax.local.polynomial import TERMS, polynomial
from georddjax.local.running import LocalEffect, Running
from georddjax.sample.choosing import apply_rules
from georddjax.sample.groups import numbered
from georddjax.sample.identification import check_identified, clusters_by_side, effective_count
from georddjax.sample.sample import Sample
from georddjax.workflows.compare import doubts
from georddjax.workflows.estimate.arrays import units_of
from georddjax.workflows.estimate.headline import headline
from georddjax.workflows.estimate.jumps import FIVE

_FOR_A_QUARTIC, _TO_CHOOSE = 5, 6  # distances a side; the farthest has no weight in a kernel
_FEWEST_EFFECTIVE = 2.5
_MANY = 30  # degrees of freedom, from which the local methods' normal interval is taken


@dataclass(frozen=True)
class Tuning:
    """The options that belong to one method."""

    segments: Hashable
    degree: int
    polynomial: str
    conley: float | None
    curvature: float | None

    def __post_init__(self) -> None:
        check_count(self.degree, option("degree"), least=0, most=4)
        if self.polynomial not in TERMS:
            raise ValueError(
                option("polynomial") + f" is {self.polynomial!r}, but must be in {listed(TERMS)}."
            )
        if self.conley is not None:
            as_scale(self.conley, option("conley"), allow_zero=False)
        if self.curvature is not None:
            as_scale(self.curvature, option("curvature"))

    def owners(self) -> dict[str, str]:
        """The method of each option that was set."""
        usual = {"segments": None, "degree": 1, "polynomial": "distance", "conley": None}
        owners = {name: "polynomial" for name, x in usual.items() if getattr(self, name) != x}
        return owners if self.curvature is None else owners | {"curvature": "bias_aware"}


class Cell(NamedTuple):
    """What one row of the table is computed from."""

    read: Sample  # the group's rows, before any rule or window
    sample: Sample  # the units that the rules leave within the window
    window: float | None
    level: float
    tuning: Tuning
    notes: Notes  # receives what is to be said of this row


Fit = Callable[[Running, float], LocalEffect]  # from the data and the level


def _robust(cell: Cell) -> dict[str, float]:
    found = headline(cell.sample, cell.level, Notes())
    first_stage = {} if found.first_stage is None else {"first_stage": found.first_stage["mean"]}
    return {**found.effect, **first_stage, **_sides(cell.sample)}


def _local_linear(cell: Cell) -> dict[str, float]:
    data, widths = _running(cell.sample), Bandwidths(*[float(cell.window or 0)] * 2)
    if cell.window is None:
        _check_within(cell.sample, np.inf, _TO_CHOOSE)
        found = _run(local_linear, data, widths, cell.level).extras
        widths = Bandwidths(found["bandwidth"], found["bias_bandwidth"])
    _check_within(cell.sample, float(widths.bias), 3)
    used = _check_within(cell.sample, float(widths.main), 2)
    return _row(cell, used, data, lambda one, level: _run(local_linear, one, widths, level))


def _bias_aware(cell: Cell) -> dict[str, float]:
    if cell.sample.uptake is not None:
        raise ValueError(
            "The bias-aware interval cannot take " + option("fuzzy") + ", since it would need a "
            "bound on the curvature of the uptake too. Use it for the outcome's own jump."
        )
    data = _running(cell.sample)
    given: Array | float | None = cell.tuning.curvature
    if given is None:  # the rule of thumb reads all of each side
        whole = apply_rules(replace(cell.read, window=None)) if cell.window else cell.sample
        _check_within(whole, np.inf, _FOR_A_QUARTIC)
        if cell.window:
            given = _run(bias_aware, _running(whole), float(cell.window), -1.0, cell.level).extras[
                "curvature"
            ]

    def fit(one: Running, level: float) -> LocalEffect:
        curvature = -1.0 if given is None else float(given)
        return _run(bias_aware, one, float(cell.window or 0), curvature, level)

    width = cell.window or float(fit(data, cell.level).extras["bandwidth"])
    return _row(cell, _check_within(cell.sample, width, 2), data, fit)


def _check_within(sample: Sample, bandwidth: float, distances: int) -> Sample:
    """The units that a local line gives weight, if they can identify its jump."""
    if np.isnan(bandwidth):
        raise ValueError(
            "No bandwidth can be chosen, as the outcome hardly varies near the border, or a side "
            "has too few clusters there. Give a window."
        )
    used = sample.take(sample.distance < bandwidth)
    slopes = used.distance[:, None] * np.eye(2)[used.region]
    try:
        check_identified(used, distances, slopes)
    except ValueError as error:
        within = f" This is within the bandwidth, {number(bandwidth)}." * (len(used) < len(sample))
        raise ValueError(message_of(error) + within) from None
    return used


def _polynomial(cell: Cell) -> dict[str, float]:
    sample, tuning, data = cell.sample, cell.tuning, _running(cell.sample)
    if not sample.layout.is_located and (tuning.conley or tuning.polynomial == "coordinates"):
        raise ValueError("This needs the units' locations, and the design has only distances.")
    if tuning.conley and data.clusters is not None:
        raise ValueError("Give " + option("conley") + " or " + option("cluster") + ", not both.")
    segments = _segments(sample, tuning.segments)
    if not (shared := np.bincount(segments)[segments] > 1).all():
        cell.notes.add("Units alone in their segment (singletons) tell nothing, and do not count.")
    used, size = sample.take(shared), len(data.y)
    distances = tuning.degree + 1 if tuning.polynomial == "distance" else 1
    check_identified(used, distances, np.zeros((len(used), 0)))
    for doubt in doubts.on_the_cutoff(used, tuning.conley) if tuning.conley else ():
        cell.notes.warn(doubt)
    # Along its own axes, even a long and thin strip has powers that are far from collinear.
    axes = np.linalg.eigh(np.cov(used.coords.T))[1][:, ::-1]
    others = padded(((sample.coords - used.origin) @ axes, segments), size)
    static = {"degree": tuning.degree, "variable": tuning.polynomial}

    def fit(one: Running, level: float) -> LocalEffect:
        return _run(_polynomial_of, one, *others, level, tuning.conley, **static)

    return _row(cell, used, data.replace(weights=data.weights * padded(shared, size)), fit)


def _polynomial_of(
    data: Running,
    coords: Array,
    segments: Array,
    level: Array,
    cutoff: Array | None,
    degree: int,
    variable: str,
) -> LocalEffect:
    terms = TERMS[variable](data.x, coords, degree)
    return polynomial(data, terms, segments, level, None if cutoff is None else (coords, cutoff))


def _segments(sample: Sample, given: Hashable) -> np.ndarray:
    """(n,) numbers, from a column or from equal stretches of the border."""
    if given is None or sample.segments is not None:
        return numbered(sample.segments if given is not None else 0 * sample.region)
    found, count = nearest(sample.border, sample.coords), cast(int, given)
    lengths = shapely.length(pieces(sample.border))
    share = (found.along + np.cumsum([0, *lengths])[found.piece]) / lengths.sum()
    return numbered(np.minimum(share * count, count - 1).astype(int))


def _running(sample: Sample) -> Running:
    """The sample's units, padded."""
    # A control on the line itself must stay on the left.
    x = np.where(sample.region == 0, sample.distance, -np.maximum(sample.distance, 1e-300))
    units = units_of(sample, sample.room.covariates)
    covariates = sample.covariates if units.covariates is None else units.covariates
    arrays: tuple = x, units.y, units.weights / units.weights.mean(), covariates
    data = Running(*arrays).replace(clusters=units.clusters)
    return padded(data, padded_size(max(2 * sample.room.rows, len(x))))


def _run(function: Callable[..., LocalEffect], *arguments: object, **static: object) -> LocalEffect:
    return to_host(on_one_thread(program(function, **static), *arguments))


def _row(cell: Cell, used: Sample, data: Running, fit: Fit) -> dict[str, float]:
    """A classical estimate from the units `used`, with Student's t where the field takes it."""
    found = fit(data, cell.level)
    _check_error(cell, used, found)
    effective = _effective(used, data, found)
    freedom, level = _freedom(used, found), cell.level
    if freedom < np.inf:  # the normal interval at this level is Student's at the user's
        level = min(2 * ndtr(stdtrit(freedom, (1 + level) / 2)) - 1, 1 - 1e-15)
        found = fit(data, level)
    if used.uptake is not None:
        found = _per_uptake(cell, data, found, lambda one: fit(one, level))
        _check_error(cell, used, found)
    row = {name: float(getattr(found, name)) for name in FIVE}
    if freedom < np.inf:
        z = -ndtri(row["p_value"] / 2) if row["p_value"] > 1e-300 else abs(row["mean"]) / row["sd"]
        row["p_value"] = 2 * stdtr(freedom, -z)
    for doubt in doubts.on_the_units(used, effective):
        cell.notes.warn(doubt)
    extras = {
        name: float(x) for name, x in found.extras.items() if name not in ("freedom", "pulls")
    }
    return row | extras | _sides(used)


def _effective(used: Sample, data: Running, found: LocalEffect) -> float:
    """The `effective_count`. Residuals cannot show the noise of one unit or cluster alone."""
    if "pulls" in found.extras:
        pulls = np.asarray(found.extras["pulls"])[np.flatnonzero(data.weights)]
    else:
        pulls = unexplained_side(used.covariates, used.is_treated)[0]
    count = effective_count(used, pulls)
    if count < _FEWEST_EFFECTIVE or (
        used.clusters is not None and min(clusters_by_side(used)) == 1
    ):
        raise ValueError(
            "One or two units or clusters alone tell the jump from the other terms, so its error "
            "cannot be judged. Use segments, covariates and clusters of which several span the "
            "border, or several lie on each side."
        )
    return count


def _freedom(used: Sample, found: LocalEffect) -> float:
    """For Student's t. Where they are many, only clustered least squares still takes it."""
    if used.clusters is not None and "freedom" in found.extras:
        return used.cluster_count - 1
    left = (
        used.cluster_count - 1 if used.cluster_count else found.extras.get("freedom", len(used) - 4)
    )
    return float(left) if left < _MANY else np.inf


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


def _sides(used: Sample) -> dict[str, float]:
    row, weights = dict[str, float](), used.weights if used.sizes is None else used.sizes
    for side, rows in zip(SIDES, used.masks, strict=True):
        row[f"n_{side}"] = int(rows.sum())
        row[f"mean_{side}"] = float(np.average(used.y[rows], weights=weights[rows]))
    return row


METHODS: dict[str, Callable[[Cell], dict[str, float]]] = {
    "robust": _robust,
    "local_linear": _local_linear,
    "bias_aware": _bias_aware,
    "polynomial": _polynomial,
}
