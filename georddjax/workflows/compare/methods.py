"""Each method of the table, as a step from a sample to one row."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from numbers import Integral
from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely
from jax import Array
from scipy.special import ndtr

from georddjax._support.blas import on_one_thread
from georddjax._support.compiler import program
from georddjax._support.inputs import MIN_UNITS, as_scale, check_count, to_host
from georddjax._support.messages import counted, listed, option
from georddjax._support.notes import Notes
from georddjax.columns.lookup import column, id_texts
from georddjax.design.layout import SIDES
from georddjax.geometry.lines import pieces
from georddjax.geometry.offsets import nearest
from georddjax.gp.padding import padded, padded_size
from georddjax.local.bandwidths import Bandwidths
from georddjax.local.corrected import local_linear
from georddjax.local.honest import bias_aware
from georddjax.local.polynomial import TERMS, polynomial
from georddjax.local.running import LocalEffect, Running
from georddjax.sample.groups import least, numbered
from georddjax.sample.sample import Sample
from georddjax.workflows.estimate.arrays import units_of
from georddjax.workflows.estimate.headline import headline
from georddjax.workflows.estimate.jumps import FIVE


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

    sample: Sample  # for the robust estimate, within the window; otherwise all the units
    window: float | None
    level: float
    tuning: Tuning


def _robust(cell: Cell) -> dict[str, float]:
    sample = cell.sample
    found = headline(sample, cell.level, Notes())
    return {**found.effect, **_sides(sample, np.ones(len(sample.distance), bool))}


def _local_linear(cell: Cell) -> dict[str, float]:
    data, width = _running(cell), float(cell.window or 0)
    first = _run(local_linear, data, Bandwidths(width, width), cell.level)
    chosen = Bandwidths(first.extras["bandwidth"], first.extras["bias_bandwidth"])
    found = _per_uptake(cell, data, first, lambda one: _run(local_linear, one, chosen, cell.level))
    return _row(cell.sample, found, cell.sample.distance < chosen.main)


def _bias_aware(cell: Cell) -> dict[str, float]:
    if cell.sample.uptake is not None:
        raise ValueError(
            "The bias-aware interval cannot take " + option("fuzzy") + ", since it would need a "
            "bound on the curvature of the uptake too. Use it for the outcome's own jump."
        )
    curvature = -1.0 if cell.tuning.curvature is None else float(cell.tuning.curvature)
    found = _run(bias_aware, _running(cell), float(cell.window or 0), curvature, cell.level)
    return _row(cell.sample, found, cell.sample.distance < found.extras["bandwidth"])


def _polynomial(cell: Cell) -> dict[str, float]:
    sample, tuning, data = cell.sample, cell.tuning, _running(cell)
    if not sample.layout.is_located and (tuning.conley or tuning.polynomial == "coordinates"):
        raise ValueError("This needs the units' locations, and the design has only distances.")
    if tuning.conley and data.clusters is not None:
        raise ValueError("Give " + option("conley") + " or " + option("cluster") + ", not both.")
    near, size = sample.distance <= (cell.window or np.inf), len(data.y)
    coords = padded(sample.coords - sample.coords[near].mean(axis=0), size)
    data = data.replace(weights=data.weights * padded(near, size))
    others = coords, padded(_segments(sample, tuning.segments), size), cell.level, tuning.conley

    def fit(one: Running) -> LocalEffect:
        return _run(_polynomial_of, one, *others, degree=tuning.degree, variable=tuning.polynomial)

    return _row(sample, _per_uptake(cell, data, fit(data), fit), near)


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
    if given is None:
        return np.zeros(len(sample.distance), int)
    if isinstance(given, Integral) and given not in sample.layout.table.columns:
        found = nearest(sample.border, sample.coords)
        lengths = shapely.length(pieces(sample.border))
        share = (found.along + np.cumsum([0, *lengths])[found.piece]) / lengths.sum()
        return pd.factorize(np.minimum(share * int(given), int(given) - 1).astype(int))[0]
    ids = id_texts(column(sample.layout.table, given, "segments"))
    return numbered(least(sample.members, pd.factorize(ids, sort=True)[0]))


def _running(cell: Cell) -> Running:
    """The sample's rows, padded. Raises a ValueError if the window holds too few."""
    sample = cell.sample
    near = sample.distance < (cell.window or np.inf)
    for side, rows in zip(SIDES, sample.masks, strict=True):
        count, values = np.sum(near & rows), len(np.unique(sample.distance[near & rows]))
        if count < MIN_UNITS or values < 3:
            raise ValueError(
                f"Too few units: the {side} side has {count} in the window, at "
                f"{counted(values, 'distance')}, and needs {MIN_UNITS} at 3 distances."
            )
    # A control on the line itself must stay on the left.
    x = np.where(sample.region == 0, sample.distance, -np.maximum(sample.distance, 1e-300))
    units = units_of(sample, sample.room.covariates)
    covariates = sample.covariates if units.covariates is None else units.covariates
    arrays: tuple = x, units.y, units.weights / units.weights.mean(), covariates
    data = Running(*arrays).replace(clusters=units.clusters)
    return padded(data, padded_size(max(2 * sample.room.rows, len(x))))


def _run(function: Callable[..., LocalEffect], *arguments: object, **static: object) -> LocalEffect:
    return to_host(on_one_thread(program(function, **static), *arguments))


def _per_uptake(
    cell: Cell, data: Running, reduced: LocalEffect, method: Callable[[Running], LocalEffect]
) -> LocalEffect:
    """In a fuzzy design the ratio of the jumps, whose error is that of y − ratio × uptake."""
    if (uptake := cell.sample.uptake) is None:
        return reduced
    uptake = padded(uptake - uptake.mean(), len(data.y))
    first_stage = method(data.replace(y=uptake)).mean
    if not abs(first_stage) > 1e-10 * np.ptp(uptake):
        raise ValueError("Uptake does not jump here, so its effect cannot be found.")
    mean = reduced.mean / first_stage
    net = method(data.replace(y=data.y - mean * uptake))
    lower, upper = sorted(mean + end / first_stage for end in (net.lower, net.upper))
    sd, centre = net.sd / abs(first_stage), (lower + upper) / 2
    extras = net.extras | ({"corrected_mean": centre} if net.extras else {})
    return LocalEffect(mean, sd, lower, upper, 2 * ndtr(-abs(centre) / sd), extras)


def _row(sample: Sample, found: LocalEffect, used: np.ndarray) -> dict[str, float]:
    row = {name: getattr(found, name) for name in FIVE} | found.extras
    if not np.isfinite([*row.values()]).all() or row["sd"] == 0:
        raise ValueError(
            "Too few units lie near the border for this method, or its terms explain the side."
        )
    return {name: float(x) for name, x in row.items()} | _sides(sample, used)


def _sides(sample: Sample, used: np.ndarray) -> dict[str, float]:
    row = dict[str, float]()
    for side, rows in zip(SIDES, sample.masks, strict=True):
        weights = (sample.weights if sample.sizes is None else sample.sizes)[rows & used]
        row[f"n_{side}"] = len(weights)
        row[f"mean_{side}"] = float(np.average(sample.y[rows & used], weights=weights))
    return row


METHODS: dict[str, Callable[[Cell], dict[str, float]]] = {
    "robust": _robust,
    "local_linear": _local_linear,
    "bias_aware": _bias_aware,
    "polynomial": _polynomial,
}
