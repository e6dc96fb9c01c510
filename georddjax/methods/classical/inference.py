"""What the classical methods share: their options, their arrays, and from a fit to a row."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from georddjax._support.compiler import program
from georddjax._support.inputs import as_scale, check_count, to_host
from georddjax._support.machine import on_one_thread
from georddjax._support.messages import Note, Notes, listed, number, option
from georddjax._support.padding import padded, padded_shape
from georddjax.geometry.cells import place_numbers, some_places
from georddjax.identified import NotIdentified, unexplained_side
from georddjax.local.least_squares import TERMS
from georddjax.local.running import Conley, LocalEffect, Running
from georddjax.methods.arrays import units_of
from georddjax.methods.method import BY_UNIT, FIVE, WEAK_F, Method, Row, Value, ratio_of_jumps
from georddjax.options import Options
from georddjax.sample.effects import effect_count
from georddjax.sample.groups import numbered
from georddjax.sample.identification import check_identified, clusters_by_side, effective_count
from georddjax.sample.sample import Sample

_FEW_CLUSTERS = _FEW_UNITS = 10  # on a side
_FEW_EFFECTIVE, _FEW_EVENTS = 4, 20
_FEW_FOR_STUDENT = 30  # clusters
_UNITS_PER_COVARIATE = 8
_MOST_JOINED = 0.5  # the share of pairs within Conley's cutoff
_NARROW = 0.1  # the share of places with any neighbour within it
_FEWEST_EFFECTIVE = 2.5
# A local parabola's weights at the border are so uneven that a seventh of its units carry it.
_FEW_FOR_A_PARABOLA, _EFFECTIVE_SHARE = 100, 1 / 7
_MANY = 30  # degrees of freedom, from which the normal interval is usual
_NOT_SHOWN = ("degrees_of_freedom", "regression_weights", "is_one_way")
_SLOPES = {"triangular": 1.0, "uniform": 0.0}  # of Conley's kernels
_REPEATS = 0.05  # the share of rows that repeat a location, from which a note says so
Fitter = Callable[[Running, float], LocalEffect]  # from the data and the level
_FEWEST_DRAWS, _MOST_DRAWS = 19, 1_000_000  # with fewer, no p-value is as low as 0.05


def running_of(sample: Sample, more_effects: np.ndarray | None = None) -> Running:
    """The sample's units, padded. `more_effects` (n,) are one more set of fixed effects."""
    # A control on the line itself must stay on the left.
    x = np.where(sample.region == 0, sample.distance, -np.maximum(sample.distance, 1e-300))
    units = units_of(replace(sample, clusters=None))
    covariates = sample.covariates if units.covariates is None else units.covariates
    ways = [numbered(clusters) for clusters in sample.cluster_sets]
    groupings = [*ways, numbered(*ways)] if len(ways) == 2 else ways
    sets = [*(() if sample.effects is None else sample.effects.T), more_effects]
    levels = [numbered(one) for one in sets if one is not None]
    arrays: tuple = x, units.y, units.weights / units.weights.mean(), covariates, *groupings
    data = Running(*arrays).replace(effects=np.column_stack(levels) if levels else None)
    rows, width = padded_shape(len(x), covariates.shape[1], sample.table_rows)
    return padded(data.replace(covariates=padded(covariates, width, 1)), rows)


def along_own_axes(sample: Sample, size: int) -> np.ndarray:
    """The padded coordinates, in which even a thin strip has powers that are far from collinear."""
    if not sample.layout.is_located:
        raise NotIdentified("This needs the units' locations, and the design has only distances.")
    axes = np.linalg.eigh(np.cov(sample.coords.T))[1][:, ::-1]
    return padded((sample.coords - sample.origin) @ axes, size)


def compiled(function: Callable[..., Value], *arguments: object, **static: object) -> Value:
    """A pure function, compiled, with its result on the host."""
    # JAX compiles once for a Python float, and again for a NumPy one.
    arguments = jax.tree.map(lambda x: np.float64(x) if isinstance(x, float) else x, arguments)
    return to_host(on_one_thread(program(function, **static), *arguments))


def as_fields(fit: LocalEffect) -> dict[str, Any]:
    """The five fields of a fit, and what is particular to its method."""
    return {name: getattr(fit, name) for name in FIVE} | fit.extras


def with_students_t(fit: dict[str, Any], level: float) -> dict[str, Any]:
    """A fit by least squares, with the interval and p-value of its `degrees_of_freedom`."""
    mean, sd, degrees = fit["mean"], fit["sd"], fit["degrees_of_freedom"]
    half = float(stdtrit(degrees, (1 + level) / 2)) * sd
    p_value = float(2 * stdtr(degrees, -abs(mean) / (sd or np.nan)))
    return fit | {"lower": mean - half, "upper": mean + half, "p_value": p_value}


def on_the_variance(fit: dict[str, Any]) -> Iterator[str]:
    """If the two-way variance had to be replaced."""
    if fit.get("is_one_way"):
        yield (
            "the two-way variance is negative, as it can be with few clusters, so the larger of "
            "the two one-way variances stands in for it."
        )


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


def _on_repeated_places(used: Sample) -> Iterator[str]:
    if place_numbers(used.coords).max() + 1 < (1 - _REPEATS) * len(used):
        yield (
            "Many rows share a location with another, and the classical errors take them as "
            "independent. If they are one unit seen again, or share a building, name that in "
            + option("cluster")
            + "."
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
    return min(counts), used.options.clusters[int(np.argmin(counts))]


def on_the_first_stage(jump: float, sd: float) -> Iterator[str]:
    """A ratio's interval by the delta method needs a clear denominator."""
    if jump**2 < WEAK_F * sd**2:
        yield (
            f"the first stage is weak (F < {WEAK_F}), so the interval for the ratio may be far too "
            "narrow. The robust interval stays valid."
        )


def on_the_cutoff(sample: Sample, unit_weights: np.ndarray, tuning: "Tuning") -> Iterator[str]:
    """Scores sum to 0, so Conley's variance vanishes as the cutoff comes to span the estimate.

    One over the kernel's mean, over pairs drawn by their squared weights, is like a count of
    clusters.
    """
    cutoff, slope = float(tuning.conley or 0), _SLOPES[tuning.conley_kernel]
    named = f"Conley's cutoff of {number(cutoff)} {sample.layout.plane.unit}"
    shares = np.cumsum(unit_weights[: len(sample)] ** 2)
    drawn = np.searchsorted(shares, shares[-1] * (np.arange(1000) + 0.5) / 1000)
    apart = pdist(sample.coords[drawn])[pdist(drawn[:, None]) > 0] / cutoff
    joined = np.sum((apart <= 1) * (1 - slope * apart)) / max(len(apart), 1)
    places, some = (some_places(sample.coords, most) for most in (len(sample), 1000))
    if joined > _MOST_JOINED and not slope:
        raise NotIdentified(
            f"{named} joins most of the units that carry this estimate, so its variance is near 0 "
            "whatever the data. Use a smaller cutoff, or a wider window."
        )
    if joined > 1 / _FEW_CLUSTERS:
        yield (
            f"{named} leaves in effect under {_FEW_CLUSTERS} independent parts of the map, so the "
            "interval may be far too narrow. It should be small beside the region."
        )
    elif np.mean(KDTree(places).query(some, [2])[0] < cutoff) < _NARROW:
        yield (
            f"{named} reaches hardly any neighbour, so it allows for no spatial correlation. It is "
            "in the map's unit of length."
        )


@dataclass(frozen=True)
class Tuning:
    """The options of the classical methods."""

    segments: Hashable = None
    degree: int = 1
    polynomial: str = "distance"
    conley: float | None = None
    conley_kernel: str = "triangular"
    curvature: float | None = None
    bootstrap: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        check_count(self.degree, option("degree"), least=0, most=4)
        if self.polynomial not in TERMS:
            raise ValueError(
                option("polynomial") + f" is {self.polynomial!r}, but must be in {listed(TERMS)}."
            )
        if self.conley is not None:
            as_scale(self.conley, option("conley"), allow_zero=False)
        elif self.conley_kernel == "uniform":
            raise ValueError(
                option("conley_kernel") + " goes with a cutoff in " + option("conley") + "."
            )
        if self.conley_kernel not in [*_SLOPES]:
            raise ValueError(option("conley_kernel") + f" must be in {listed(_SLOPES)}.")
        if self.curvature is not None:
            as_scale(self.curvature, option("curvature"))
        if self.bootstrap is not None:
            check_count(self.bootstrap, option("bootstrap"), _FEWEST_DRAWS, _MOST_DRAWS)
        check_count(self.seed, option("seed"), least=0, most=2**32 - 1)

    def check(self, methods: Sequence[str], options: Options) -> None:
        """Refuse an option without its method, or a bootstrap without clusters to draw for."""
        if self.bootstrap is not None and not options.clusters:
            raise ValueError(
                option("bootstrap")
                + " draws a weight for each cluster, so it needs "
                + option("cluster")
                + "."
            )
        for name in (x.name for x in fields(self) if getattr(self, x.name) != x.default):
            owners = ["bias_aware"] if name == "curvature" else ["polynomial"]
            owners += ["local_linear", "bias_aware"] * name.startswith("conley")
            if name != "seed" and not set(owners) & set(methods):
                named = " or ".join(map(repr, owners))
                raise ValueError(
                    option(name) + f" belongs to the method {named}. Add that, or leave it out."
                )


@dataclass(frozen=True, eq=False)
class Classical(Method):
    """A regression on the distance. A local one takes the sample's window for its bandwidth."""

    tuning: Tuning
    unwindowed: Sample | None = None  # the rows before any rule or window, for a rule of thumb

    def jump(self, sample: Sample) -> Row:
        check_identified(sample)
        row = self.effect(replace(sample, uptake=None).take(sample.weights > 0), Notes())
        return {name: row[name] for name in (*FIVE, "corrected_mean", "bandwidth") if name in row}

    def running(self, sample: Sample, more_effects: np.ndarray | None = None) -> Running:
        """`running_of` the sample, with any of Conley's errors."""
        data, cutoff = running_of(sample, more_effects), self.tuning.conley
        if cutoff is None:
            return data
        if sample.clusters is not None:
            raise NotIdentified(
                "Give " + option("conley") + " or " + option("cluster") + ", not both."
            )
        given: tuple = (
            along_own_axes(sample, len(data.y)),
            float(cutoff),
            _SLOPES[self.tuning.conley_kernel],
        )
        return data.replace(conley=Conley(*given))

    def row(
        self, sample: Sample, used: Sample, data: Running, fitter: Fitter, notes: Notes
    ) -> dict[str, Any]:
        """The estimate from the units `used`, with Student's t where the field takes it."""
        fit, level = as_fields(fitter(data, self.level)), self.level
        if self.tuning.conley and np.isfinite(fit["mean"]):
            notes.warn_of(*on_the_cutoff(sample, fit["unit_weights"], self.tuning))
        self._check_error(used, fit)
        effective = _effective(sample, used, fit)
        is_least_squares = "degrees_of_freedom" in fit  # whose row needs no second fit
        degrees = np.inf if is_least_squares else _degrees_of_freedom(used, fit)
        if degrees < np.inf:  # the normal interval at this level is Student's at the user's
            level = min(2 * float(ndtr(stdtrit(degrees, (1 + level) / 2))) - 1, 1 - 1e-15)
            fit = as_fields(fitter(data, level))
        if used.uptake is not None:
            fit = _per_uptake(sample, data, fit, lambda one: as_fields(fitter(one, level)), notes)
            self._check_error(used, fit)
        if is_least_squares and (
            used.cluster_sets or used.absorbed or fit["degrees_of_freedom"] < _MANY
        ):
            fit = with_students_t(fit, level)
        elif degrees < np.inf:
            z = (
                -ndtri(fit["p_value"] / 2)
                if fit["p_value"] > 1e-300
                else abs(fit["mean"]) / fit["sd"]
            )
            fit["p_value"] = 2 * stdtr(degrees, -z)
        is_bootstrapped = is_least_squares and bool(self.tuning.bootstrap)
        notes.warn_of(*on_the_variance(fit), *on_the_units(used, effective, is_bootstrapped))
        if used.clusters is None and used.layout.is_located and not self.tuning.conley:
            notes.extend(map(Note, _on_repeated_places(used)))
        shown = {name: x for name, x in fit.items() if name not in _NOT_SHOWN}
        by_unit = {x: shown[x][: len(sample)] / fit.get("first_stage", 1) for x in BY_UNIT}
        return shown | by_unit | used.side_columns()

    def _check_error(self, used: Sample, fit: dict[str, Any]) -> None:
        """Refuse a standard error that is missing, or is only rounding."""
        if not np.isfinite(fit["mean"]):
            raise NotIdentified(
                "This method's terms explain the side, so the jump cannot be told from them."
            )
        scale = used.y.std() / (np.ptp(np.asarray(used.uptake)) if "first_stage" in fit else 1)
        # Clusters' sums of residuals can vanish though the residuals do not.
        least = 1e-7 if used.clusters is None else 1e-3 / len(used) ** 0.5
        if fit["sd"] > least * scale and np.isfinite(fit["upper"]):
            return
        if self.tuning.conley and np.isnan(fit["sd"]) and fit.get("degrees_of_freedom", 1) > 0:
            raise NotIdentified(
                "Conley's variance is negative, as it can be where neighbours' errors alternate. "
                "Try another cutoff."
            )
        whole = "units" if used.clusters is None else f"clusters of {used.options.cluster!r}"
        raise NotIdentified(
            f"There are too few {whole} here to judge the noise by, or the fit passes through them "
            "all. Widen the window, or use fewer terms. A variable that follows from the side has "
            "no noise in any window."
        )


def _effective(sample: Sample, used: Sample, fit: dict[str, Any]) -> float:
    """The `effective_count`. Residuals cannot show the noise of one unit or cluster alone."""
    if "regression_weights" in fit:
        count = effective_count(sample, np.asarray(fit["regression_weights"])[: len(sample)])
    else:
        count = effective_count(used, unexplained_side(used.covariates, used.is_treated)[0])
    has_lone_cluster = used.clusters is not None and min(clusters_by_side(used)) == 1
    if count < _FEWEST_EFFECTIVE or has_lone_cluster:
        raise NotIdentified(
            "One or two units or clusters alone tell the jump from the other terms, so its error "
            "cannot be judged. Use segments, covariates and clusters of which several span the "
            "border, or several lie on each side."
        )
    return count


def _degrees_of_freedom(used: Sample, fit: dict[str, Any]) -> float:
    """For a local method's Student's t, or infinite where they are many."""
    units = len(used) - effect_count(used)
    clusters = np.inf if used.clusters is None else fewer_clusters(used)[0] - 1
    if "corrected_mean" in fit and units < _FEW_FOR_A_PARABOLA:
        return min(max(_EFFECTIVE_SHARE * units, 4), clusters)
    left = units - 4 if used.clusters is None else clusters  # two lines have four coefficients
    return left if left < _MANY else np.inf


def _per_uptake(
    sample: Sample,
    data: Running,
    reduced: dict[str, Any],
    fit_to: Callable[[Running], dict[str, Any]],
    notes: Notes,
) -> dict[str, Any]:
    uptake = np.asarray(sample.uptake)
    uptake = padded(uptake - uptake.mean(), len(data.y))
    stage = fit_to(data.replace(y=uptake))
    if not abs(stage["mean"]) > 1e-10 * np.ptp(uptake):
        raise NotIdentified("Uptake does not jump here, so its effect cannot be found.")
    notes.warn_of(*on_the_first_stage(stage["mean"], stage["sd"]))
    ratio = ratio_of_jumps(
        reduced["mean"], stage["mean"], lambda x: fit_to(data.replace(y=data.y - x * uptake))
    )
    p_value = 2 * ndtr(-abs(ratio["lower"] + ratio["upper"]) / 2 / (ratio["sd"] or np.nan))
    return ratio | {"p_value": p_value, "first_stage": stage["mean"]}
