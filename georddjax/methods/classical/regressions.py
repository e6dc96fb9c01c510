"""The three classical methods of a paper's table, and the stacked regression of many borders."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self, cast

import jax
import numpy as np
import pandas as pd
import shapely
from jax import Array

from georddjax._support.inputs import is_finite
from georddjax._support.messages import Note, Notes, message_of, number, option
from georddjax._support.padding import CLUSTERS, padded, padded_count
from georddjax.columns.encoding import is_constant
from georddjax.geometry.lines import nearest, pieces
from georddjax.identified import NotIdentified
from georddjax.local.bandwidths import Bandwidths
from georddjax.local.least_squares import (
    TERMS,
    Bootstrapped,
    least_squares,
    polynomial,
    wild_bootstrap,
)
from georddjax.local.local_linear import bias_aware, fuzzy_bandwidths, local_linear
from georddjax.local.running import LocalEffect, Running, sides
from georddjax.methods.classical.inference import (
    Classical,
    along_own_axes,
    as_fields,
    compiled,
    on_the_bootstrap,
    on_the_variance,
    running_of,
    with_students_t,
)
from georddjax.methods.method import FIVE, Method, Row, attempt, ratio_of_jumps
from georddjax.sample.changes import as_regions
from georddjax.sample.choosing import apply_rules
from georddjax.sample.effects import (
    are_few,
    effect_count,
    effects_as_covariates,
    levels_by_name,
    with_effects,
    within,
)
from georddjax.sample.groups import numbered
from georddjax.sample.identification import MIN_CLUSTERS, check_identified, effective_count
from georddjax.sample.rules.weights import are_singletons
from georddjax.sample.sample import Sample

_FOR_A_QUARTIC, _TO_CHOOSE = 5, 6  # distances a side; the farthest has no weight in a kernel
_UNITS_PER_LEVEL, _SIDE_LEFT = 25, 0.9  # with less of either, the usual sd is over 5% too small
_BORDER = "nearest border"  # the name of its fixed effects
_FEW_CARRYING = 6


class Local(Classical):
    """Fixed effects are covariates where they are few and span the border, as in rdrobust.

    Elsewhere the usual variance would be too small, and they are absorbed.
    """

    def effect(self, sample: Sample, notes: Notes) -> Row:
        if sample.effects is not None and are_few(sample) and _are_slight(sample):
            row = attempt(self._fit, effects_as_covariates(sample), own := Notes())
            # If that fails, the reason with the effects absorbed will name them.
            if isinstance(row, dict) and _are_slight(
                sample.take(sample.distance < row["bandwidth"])
            ):
                notes += own
                return row
        return self._fit(sample, notes)

    def _fit(self, sample: Sample, notes: Notes) -> dict[str, Any]:
        raise NotImplementedError


class BiasCorrected(Local):
    """The local linear jump and robust interval of Calonico, Cattaneo and Titiunik (2014)."""

    def _fit(self, sample: Sample, notes: Notes) -> dict[str, Any]:
        data, widths = self.running(sample), Bandwidths(*[float(sample.window or 0)] * 2)
        if sample.window is None:
            _check_within(sample, np.inf, _TO_CHOOSE)
            widths = _chosen_bandwidths(sample, data, self.level)
        _check_within(sample, float(widths.bias), 3)
        used = _check_within(sample, float(widths.main), 2)
        return self.row(
            sample, used, data, lambda one, level: compiled(local_linear, one, widths, level), notes
        )


class BiasAware(Local):
    """The local linear jump and honest interval of Armstrong and Kolesár (2020)."""

    def units_read(self, sample: Sample) -> Sample:
        whole = apply_rules(self.unwindowed) if sample.window and self.unwindowed else sample
        return replace(whole, window=sample.window)

    def jump_afresh(self, sample: Sample) -> Row:
        """The outcome's bound on the curvature says nothing of a variable in other units."""
        return BiasAware(self.level, replace(self.tuning, curvature=None)).jump(sample)

    def _fit(self, sample: Sample, notes: Notes) -> dict[str, Any]:
        if sample.uptake is not None:
            raise NotIdentified(
                "The bias-aware interval cannot take "
                + option("fuzzy")
                + ", since it would need a "
                "bound on the curvature of the uptake too. Use it for the outcome's own jump."
            )
        data = self.running(sample)
        given: Array | float | None = self.tuning.curvature
        if given is None:  # the rule of thumb reads all of each side
            whole = self.units_read(sample)
            whole = effects_as_covariates(whole) if sample.effects is None else whole
            _check_within(whole, np.inf, _FOR_A_QUARTIC)
            if sample.window:
                given = compiled(
                    bias_aware, self.running(whole), float(sample.window), -1.0, self.level
                ).extras["curvature"]

        def fit(one: Running, level: float) -> LocalEffect:
            curvature = -1.0 if given is None else float(given)
            return compiled(bias_aware, one, float(sample.window or 0), curvature, level)

        width = sample.window or float(fit(data, self.level).extras["bandwidth"])
        return self.row(sample, _check_within(sample, width, 2), data, fit, notes)


class Polynomial(Classical):
    """Least squares on a polynomial in the distance or the location (Dell 2010)."""

    def effect(self, sample: Sample, notes: Notes) -> dict[str, Any]:
        tuning = self.tuning
        if tuning.bootstrap and sample.uptake is not None:
            raise NotIdentified(
                "The bootstrap cannot take "
                + option("fuzzy")
                + ". Use it for the outcome's own jump, "
                "whose p-value also tests for no effect of uptake."
            )
        segments = _segments(sample, tuning.segments)
        data = self.running(sample, segments)
        shared = np.ones(len(sample), bool) if segments is None else _not_alone(sample, segments)
        if not shared.all():
            notes.add("Units alone in their segment (singletons) tell nothing, and do not count.")
        used, size = sample.take(shared), len(data.y)
        distances = tuning.degree + 1 if tuning.polynomial == "distance" else 1
        # The rules have checked the effects among all of the sample's units.
        unchecked = with_effects(used, {}) if used is sample else used
        check_identified(unchecked, distances, np.zeros((len(used), 0)))
        coords = (
            along_own_axes(sample, size) if tuning.polynomial == "coordinates" else np.zeros((0, 2))
        )
        static = {"degree": tuning.degree, "variable": tuning.polynomial}

        def fit(one: Running, level: float) -> LocalEffect:
            return compiled(_polynomial_of, one, coords, level, **static)

        data = data.replace(weights=data.weights * padded(shared, size))
        row = self.row(sample, used, data, fit, notes)
        if tuning.bootstrap:
            # Clusters that each gave one change or one area are now the units.
            data = data if data.ways else data.replace(clusters=np.arange(size))
            return row | self._bootstrapped(data, coords, notes)
        notes.extend(map(Note, on_the_bootstrap(used)))
        return row

    def _bootstrapped(self, data: Running, coords: np.ndarray, notes: Notes) -> dict[str, float]:
        """The p-value and the interval of `polynomial` by the wild cluster bootstrap."""
        tuning = self.tuning
        sizes = tuple(padded_count(int(ids.max()) + 1, CLUSTERS) for ids in data.groupings)
        static = {"degree": tuning.degree, "variable": tuning.polynomial, "draws": tuning.bootstrap}
        seed = np.uint32(tuning.seed)
        bootstrapped = compiled(
            _bootstrap_of, seed, data, coords, self.level, sizes=sizes, **static
        )
        if not is_finite(bootstrapped):
            raise NotIdentified(
                "The bootstrap's interval has no end, as there are too few draws or clusters to "
                "reject any effect at this level. Raise "
                + option("bootstrap")
                + ", or lower the level."
            )
        notes.add(
            f"The p-value and the interval are from {tuning.bootstrap:,} draws of the wild cluster "
            "bootstrap, with the null imposed."
        )
        return {name: float(x) for name, x in bootstrapped._asdict().items()}


def _are_slight(sample: Sample) -> bool:
    """Whether fitting the effects adds little to the jump's error."""
    if len(sample) < _UNITS_PER_LEVEL * effect_count(sample):
        return False
    side = 1.0 * sample.is_treated
    return bool(within(sample, side[:, None]).var() > _SIDE_LEFT * side.var())


def _chosen_bandwidths(sample: Sample, data: Running, level: float) -> Bandwidths:
    """Those of the ratio, unless one side's uptake is constant, as in rdrobust."""
    uptake = sample.uptake
    if uptake is not None and all(np.ptp(uptake[rows]) > 0 for rows in sample.masks):
        y, uptake = padded((sample.y, uptake), len(data.y))  # its rule needs them uncentred
        return compiled(fuzzy_bandwidths, data.replace(y=y), uptake)
    chosen = compiled(local_linear, data, Bandwidths(0.0, 0.0), level).extras
    return Bandwidths(chosen["bandwidth"], chosen["bias_bandwidth"])


def _check_within(sample: Sample, bandwidth: float, distances: int) -> Sample:
    """The units that a local line gives weight, if they can identify its jump."""
    if np.isnan(bandwidth):
        raise NotIdentified(
            "No bandwidth can be chosen, as the outcome hardly varies near the border, or a side "
            "has too few clusters there. Give a window."
        )
    used = sample.take(sample.distance < bandwidth)
    if len(used) < len(sample) and (shared := _not_alone(used)).any():
        used = used.take(shared)
    slopes = used.distance[:, None] * np.eye(2)[used.region]
    try:
        check_identified(used, distances, slopes)
    except NotIdentified as error:
        where = f" This is within the bandwidth, {number(bandwidth)}." * (len(used) < len(sample))
        raise NotIdentified(message_of(error) + where) from None
    return used


def _bootstrap_of(
    seed: Array,
    data: Running,
    coords: Array,
    level: Array,
    degree: int,
    variable: str,
    draws: int,
    sizes: tuple[int, ...],
) -> Bootstrapped:
    terms = TERMS[variable](data.x, coords, degree)
    return wild_bootstrap(jax.random.key(seed), data, sides(data.x)[1], terms, level, draws, sizes)


def _polynomial_of(
    data: Running, coords: Array, level: Array, degree: int, variable: str
) -> LocalEffect:
    return polynomial(data, TERMS[variable](data.x, coords, degree), level)


def _not_alone(sample: Sample, *more: np.ndarray) -> np.ndarray:
    """(n,) the units that are left once none is alone in a level of the effects, or of `more`."""
    sets = [*more, *levels_by_name(sample).values()]
    return ~are_singletons(np.column_stack(sets)) if sets else np.ones(len(sample), bool)


def _segments(sample: Sample, given: Hashable) -> np.ndarray | None:
    """(n,) numbers, from a column or from equal stretches of the border."""
    if given is None or sample.segments is not None:
        return None if given is None else numbered(sample.segments)
    foot, count = nearest(sample.border, sample.coords), cast(int, given)
    lengths = shapely.length(pieces(sample.border))
    share = (foot.along + np.cumsum([0, *lengths])[foot.piece]) / lengths.sum()
    return numbered(np.minimum(share * count, count - 1).astype(int))


# One regression over all borders, with each unit at its nearest one (Black 1999).


@dataclass(frozen=True, eq=False)
class Stack(Method):
    """The units of all borders as one sample, whose treated side is each border's own."""

    sample: Sample
    gaps: np.ndarray  # (n,) the difference in treatment at each unit's border

    @classmethod
    def of(
        cls, read: Sample, samples: Mapping[int, Sample], gaps: np.ndarray, level: float
    ) -> Self:
        """From the samples of some borders, by position. Without clusters, the regions stand in."""
        every = as_regions([*samples.values()])
        border = np.array([*samples])[every.region]
        side = np.concatenate([x.region for x in samples.values()])
        region = np.array([x.regions for x in samples.values()])[every.region, side]
        # In a tie the larger difference wins, so that the regions' order seldom matters.
        order = np.lexsort([border, -abs(gaps[border]), np.round(every.distance, 6)])
        nearest = np.zeros(len(every), bool)
        nearest[order] = ~pd.Series(every.row[order]).duplicated()
        every = with_effects(every, levels_by_name(every) | {_BORDER: border})
        every = replace(every, region=side, regions=(0, 1), unmerged=read, options=read.options)
        if every.clusters is None:
            many = len(np.unique(region[nearest & (gaps[border] != 0)])) >= MIN_CLUSTERS
            options = replace(read.options, cluster="region" if many else None, second_cluster=None)
            every = replace(every, clusters=region if many else None, options=options)
        return cls(level, every.take(nearest), gaps[border[nearest]])

    @property
    def clusters(self) -> list[Hashable]:
        """What the errors are clustered by."""
        return self.sample.options.clusters

    def effect(self, sample: Sample, notes: Notes) -> pd.Series:
        """That of one unit of the treatment, or by two-stage least squares that of uptake."""
        fit = self._fit(sample)
        if (uptake := sample.uptake) is not None:
            if not (stage := self._fit(sample.first_stage)["mean"]):
                raise NotIdentified("Uptake does not jump.")
            fit = ratio_of_jumps(
                fit["mean"],
                stage,
                lambda x: self._fit(sample.with_response(values=sample.y - x * uptake)),
            )
        notes.warn_of(*on_the_variance(fit))
        if fit["carrying"] < _FEW_CARRYING:
            notes.warn(
                f"in effect under {_FEW_CARRYING} units or clusters carry the stacked "
                "regression, so its interval may be far too narrow."
            )
        fit = with_students_t(fit, self.level)
        return pd.Series({name: fit[name] for name in FIVE}, dtype=float, name="stacked")

    def jump(self, sample: Sample) -> pd.Series:
        """Per unit of treatment, for these units with any response."""
        return self.effect(replace(sample, uptake=None), Notes())

    def _fit(self, sample: Sample) -> dict[str, Any]:
        is_used = sample.weights > 0
        is_used[is_used] = ~are_singletons(np.asarray(sample.effects)[is_used])
        if not is_used.any() or is_constant(sample.y[is_used]):
            raise NotIdentified(f"{sample.response.name!r} does not vary within the fixed effects.")
        used, doses = sample.take(is_used), 1.0 * (self.gaps * sample.is_treated)[is_used]
        data = running_of(used)
        fit = as_fields(
            compiled(
                least_squares,
                data,
                *padded((doses, np.zeros((len(used), 0))), len(data.y)),
                self.level,
            )
        )
        least = 1e-7 * used.y.std() / abs(self.gaps).max()
        if not (
            np.isfinite([fit["mean"], fit["sd"]]).all()
            and fit["sd"] > least
            and fit["degrees_of_freedom"] > 0
        ):
            raise NotIdentified("Too little tells the treatment from the other terms.")
        return fit | {"carrying": effective_count(used, fit["unit_weights"][: len(used)])}

    def where_treatment_differs(self) -> Self:
        """Only at those borders is either side the treated one."""
        differs = self.gaps != 0
        return replace(self, sample=self.sample.take(differs), gaps=self.gaps[differs])
