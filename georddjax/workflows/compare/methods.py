"""Each method of the table, as a step from a sample to one row."""

from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import cast

import jax
import numpy as np
import shapely
from jax import Array

from georddjax._support.messages import Notes, message_of, number, option
from georddjax.geometry.lines import nearest, pieces
from georddjax.gp.units import padded
from georddjax.local.bandwidths import Bandwidths
from georddjax.local.bootstrap import Bootstrapped, wild_bootstrap
from georddjax.local.corrected import fuzzy_bandwidths, local_linear
from georddjax.local.honest import bias_aware
from georddjax.local.least_squares import TERMS, polynomial
from georddjax.local.running import LocalEffect, Running, sides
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
from georddjax.sample.identification import check_identified
from georddjax.sample.rules.weights import are_singletons
from georddjax.sample.sample import Sample
from georddjax.workflows.compare import doubts
from georddjax.workflows.compare.cells import Cell
from georddjax.workflows.compare.inference import classical_row
from georddjax.workflows.estimate.classical import run, running_of
from georddjax.workflows.estimate.headline import headline
from georddjax.workflows.estimate.sides import side_columns

_FOR_A_QUARTIC, _TO_CHOOSE = 5, 6  # distances a side; the farthest has no weight in a kernel
_UNITS_PER_LEVEL, _SIDE_LEFT = 25, 0.9  # with less of either, the usual sd is over 5% too small


def _robust(cell: Cell) -> dict[str, float]:
    found = headline(cell.sample, cell.level, Notes())
    first_stage = {} if found.first_stage is None else {"first_stage": found.first_stage["mean"]}
    return {**found.effect, **first_stage, **side_columns(cell.sample)}


def _local(method: Callable[[Cell], dict[str, float]], cell: Cell) -> dict[str, float]:
    """Fixed effects are covariates where they are few and span the border, as in rdrobust.

    Elsewhere the usual variance would be too small, and they are absorbed.
    """
    sample = cell.sample
    if sample.effects is not None and are_few(sample) and _are_slight(sample):
        trial = cell._replace(sample=effects_as_covariates(sample), notes=Notes())
        with suppress(ValueError):  # with the effects absorbed, the reason names them
            row = method(trial)
            if _are_slight(sample.take(sample.distance < row["bandwidth"])):
                cell.notes.extend(trial.notes)
                return row
    return method(cell)


def _are_slight(sample: Sample) -> bool:
    """Whether fitting the effects adds little to the jump's error."""
    if len(sample) < _UNITS_PER_LEVEL * effect_count(sample):
        return False
    side = 1.0 * sample.is_treated
    return bool(within(sample, side[:, None]).var() > _SIDE_LEFT * side.var())


def _local_linear(cell: Cell) -> dict[str, float]:
    data, widths = running_of(cell.sample), Bandwidths(*[float(cell.window or 0)] * 2)
    if cell.window is None:
        _check_within(cell.sample, np.inf, _TO_CHOOSE)
        widths = _chosen_bandwidths(cell, data)
    _check_within(cell.sample, float(widths.bias), 3)
    used = _check_within(cell.sample, float(widths.main), 2)
    return classical_row(cell, used, data, lambda one, level: run(local_linear, one, widths, level))


def _chosen_bandwidths(cell: Cell, data: Running) -> Bandwidths:
    """Those of the ratio, unless one side's uptake is constant, as in rdrobust."""
    uptake = cell.sample.uptake
    if uptake is not None and all(np.ptp(uptake[rows]) > 0 for rows in cell.sample.masks):
        y, uptake = padded((cell.sample.y, uptake), len(data.y))  # its rule needs them uncentred
        return run(fuzzy_bandwidths, data.replace(y=y), uptake)
    found = run(local_linear, data, Bandwidths(0.0, 0.0), cell.level).extras
    return Bandwidths(found["bandwidth"], found["bias_bandwidth"])


def _bias_aware(cell: Cell) -> dict[str, float]:
    if cell.sample.uptake is not None:
        raise ValueError(
            "The bias-aware interval cannot take " + option("fuzzy") + ", since it would need a "
            "bound on the curvature of the uptake too. Use it for the outcome's own jump."
        )
    data = running_of(cell.sample)
    given: Array | float | None = cell.tuning.curvature
    if given is None:  # the rule of thumb reads all of each side
        whole = apply_rules(replace(cell.read, window=None)) if cell.window else cell.sample
        whole = effects_as_covariates(whole) if cell.sample.effects is None else whole
        _check_within(whole, np.inf, _FOR_A_QUARTIC)
        if cell.window:
            found = run(bias_aware, running_of(whole), float(cell.window), -1.0, cell.level)
            given = found.extras["curvature"]

    def fit(one: Running, level: float) -> LocalEffect:
        curvature = -1.0 if given is None else float(given)
        return run(bias_aware, one, float(cell.window or 0), curvature, level)

    width = cell.window or float(fit(data, cell.level).extras["bandwidth"])
    return classical_row(cell, _check_within(cell.sample, width, 2), data, fit)


def _check_within(sample: Sample, bandwidth: float, distances: int) -> Sample:
    """The units that a local line gives weight, if they can identify its jump."""
    if np.isnan(bandwidth):
        raise ValueError(
            "No bandwidth can be chosen, as the outcome hardly varies near the border, or a side "
            "has too few clusters there. Give a window."
        )
    used = sample.take(sample.distance < bandwidth)
    if len(used) < len(sample) and (shared := _not_alone(used)).any():
        used = used.take(shared)
    slopes = used.distance[:, None] * np.eye(2)[used.region]
    try:
        check_identified(used, distances, slopes)
    except ValueError as error:
        where = f" This is within the bandwidth, {number(bandwidth)}." * (len(used) < len(sample))
        raise ValueError(message_of(error) + where) from None
    return used


def _polynomial(cell: Cell) -> dict[str, float]:
    sample, tuning = cell.sample, cell.tuning
    if not sample.layout.is_located and (tuning.conley or tuning.polynomial == "coordinates"):
        raise ValueError("This needs the units' locations, and the design has only distances.")
    if tuning.conley and sample.clusters is not None:
        raise ValueError("Give " + option("conley") + " or " + option("cluster") + ", not both.")
    if tuning.bootstrap and sample.uptake is not None:
        raise ValueError(
            "The bootstrap cannot take " + option("fuzzy") + ". Use it for the outcome's own jump, "
            "whose p-value also tests for no effect of uptake."
        )
    segments = _segments(sample, tuning.segments)
    data = running_of(sample, segments)
    shared = np.ones(len(sample), bool) if segments is None else _not_alone(sample, segments)
    if not shared.all():
        cell.notes.add("Units alone in their segment (singletons) tell nothing, and do not count.")
    used, size = sample.take(shared), len(data.y)
    distances = tuning.degree + 1 if tuning.polynomial == "distance" else 1
    # The rules have checked the effects among all of the sample's units.
    unchecked = with_effects(used, {}) if used is sample else used
    check_identified(unchecked, distances, np.zeros((len(used), 0)))
    for doubt in doubts.on_the_cutoff(used, tuning.conley) if tuning.conley else ():
        cell.notes.warn(doubt)
    coords = np.zeros((0, 2))
    if tuning.conley or tuning.polynomial == "coordinates":
        # Along its own axes, even a long and thin strip has powers that are far from collinear.
        axes = np.linalg.eigh(np.cov(used.coords.T))[1][:, ::-1]
        coords = padded((sample.coords - used.origin) @ axes, size)
    static = {"degree": tuning.degree, "variable": tuning.polynomial}

    def fit(one: Running, level: float) -> LocalEffect:
        return run(_polynomial_of, one, coords, level, tuning.conley, **static)

    data = data.replace(weights=data.weights * padded(shared, size))
    row = classical_row(cell, used, data, fit)
    if tuning.bootstrap:
        # Clusters that each gave one change or one area are now the units.
        data = data if data.ways else data.replace(clusters=np.arange(size))
        return row | _bootstrapped(cell, data, coords)
    for advice in doubts.on_the_bootstrap(used):
        cell.notes.add(advice)
    return row


def _bootstrapped(cell: Cell, data: Running, coords: np.ndarray) -> dict[str, float]:
    """The p-value and the interval of `polynomial` by the wild cluster bootstrap."""
    tuning, counts = cell.tuning, tuple(int(ids.max()) + 1 for ids in data.groupings)
    static = {"degree": tuning.degree, "variable": tuning.polynomial, "draws": tuning.bootstrap}
    seed = np.uint32(tuning.seed)
    found = run(_bootstrap_of, seed, data, coords, cell.level, counts=counts, **static)
    if not np.isfinite(found).all():
        raise ValueError(
            "The bootstrap's interval has no end, as there are too few draws or clusters to reject "
            "any effect at this level. Raise " + option("bootstrap") + ", or lower the level."
        )
    cell.notes.add(
        f"The p-value and the interval are from {tuning.bootstrap:,} draws of the wild cluster "
        "bootstrap, with the null imposed."
    )
    return {name: float(x) for name, x in found._asdict().items()}


def _bootstrap_of(
    seed: Array,
    data: Running,
    coords: Array,
    level: Array,
    degree: int,
    variable: str,
    draws: int,
    counts: tuple[int, ...],
) -> Bootstrapped:
    terms = TERMS[variable](data.x, coords, degree)
    return wild_bootstrap(jax.random.key(seed), data, sides(data.x)[1], terms, level, draws, counts)


def _polynomial_of(
    data: Running,
    coords: Array,
    level: Array,
    cutoff: Array | None,
    degree: int,
    variable: str,
) -> LocalEffect:
    terms = TERMS[variable](data.x, coords, degree)
    return polynomial(data, terms, level, None if cutoff is None else (coords, cutoff))


def _not_alone(sample: Sample, *more: np.ndarray) -> np.ndarray:
    """(n,) the units that are left once none is alone in a level of the effects, or of `more`."""
    sets = [*more, *levels_by_name(sample).values()]
    return ~are_singletons(np.column_stack(sets)) if sets else np.ones(len(sample), bool)


def _segments(sample: Sample, given: Hashable) -> np.ndarray | None:
    """(n,) numbers, from a column or from equal stretches of the border."""
    if given is None or sample.segments is not None:
        return None if given is None else numbered(sample.segments)
    found, count = nearest(sample.border, sample.coords), cast(int, given)
    lengths = shapely.length(pieces(sample.border))
    share = (found.along + np.cumsum([0, *lengths])[found.piece]) / lengths.sum()
    return numbered(np.minimum(share * count, count - 1).astype(int))


METHODS: dict[str, Callable[[Cell], dict[str, float]]] = {
    "robust": _robust,
    "local_linear": partial(_local, _local_linear),
    "bias_aware": partial(_local, _bias_aware),
    "polynomial": _polynomial,
}
