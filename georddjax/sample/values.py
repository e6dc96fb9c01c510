"""From the columns that the user named to the numbers of a sample."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from georddjax._support.messages import Notes, counted, listed, option
from georddjax.columns.encoding import (
    checked_events,
    complete_rows,
    doses,
    encode,
    fractional,
    is_constant,
    looks_like_ids,
    numbers,
)
from georddjax.columns.lookup import cluster_numbers, id_ranks, warn_of_spellings
from georddjax.columns.periods import read_periods
from georddjax.design.layout import RASTER_CLASSES
from georddjax.options import COLUMN_OPTIONS, Options
from georddjax.sample.effects import with_effects
from georddjax.sample.sample import Response, Sample

_IDS = [name for name, declared in COLUMN_OPTIONS.items() if declared["is_id"]]


def with_columns(sample: Sample) -> Sample:
    """Check and encode the named columns, less the rows that lack a value or have no weight."""
    options, notes = sample.options, Notes(sample.notes)
    # In a panel's changes, a unit's shock is its own, and a period's is common to all.
    for name in () if options.unit_id is None else (options.unit_id, options.period):
        if name in options.clusters:
            other = next((x for x in options.clusters if x != name), None)
            options = replace(options, cluster=other, second_cluster=None)
            notes.add(f"Each unit gives one change, which already allows for clusters by {name!r}.")
    outcome = sample.column(options.outcome, "outcome")
    covariates = [sample.column(name, "covariate") for name in options.covariates]
    others = {
        k: sample.column(name, COLUMN_OPTIONS[k]["role"]) for k, name in options.optional().items()
    }
    effects = [sample.column(name, "fixed effect") for name in options.absorb]
    for values in (*covariates, *effects, *(others[role] for role in _IDS if role in others)):
        warn_of_spellings(values, notes)
    others |= {role: id_ranks(others[role]) for role in _IDS if role in others}
    absorbed = [*map(id_ranks, effects)]
    used = [outcome, *covariates, *others.values(), *absorbed]
    present = complete_rows(used, options.drop_missing, notes)
    kept, y, weights, is_counted = _weighted_outcomes(options, outcome, others, present, notes)
    sample = sample.leave_out(~present, "missing").leave_out(~kept[present], "no_weight")

    encoded = [encode(values[kept], notes) for values in covariates]
    _note_lone_levels(encoded, notes)
    for values in covariates:
        _note_if_an_id(values[kept], notes)
    for values in (outcome, *covariates):
        _warn_of_classes(values[kept], sample.layout.table.attrs.get(RASTER_CLASSES, ()), notes)
    others = {role: values[kept] for role, values in others.items()}
    if "period" in others:
        time, calendar, start = read_periods(others["period"], options.start, notes)
        sample = replace(sample, time=time, period=time, calendar=calendar, start=start)
    named = zip(options.covariates, encoded, strict=True)
    levels = [pd.factorize(values[kept], sort=True)[0] for values in absorbed]
    clusters = {role: cluster_numbers(x) for role, x in others.items() if "cluster" in role}
    return replace(
        with_effects(sample, dict(zip(options.absorb, levels, strict=True))),
        options=options,
        response=_response(options, y, weights, is_counted),
        estimand_weights=weights,
        covariates=np.hstack([np.zeros((len(y), 0)), *(columns for columns, _ in encoded)]),
        terms={label: name for name, (_, labels) in named for label in labels},
        uptake=_uptake(others["fuzzy"]) if "fuzzy" in others else None,
        clusters=clusters.get("cluster"),
        second_clusters=clusters.get("second_cluster"),
        ids=pd.factorize(others["unit_id"])[0] if "unit_id" in others else None,
        notes=(*notes,),
    )


def _response(options: Options, y: np.ndarray, weights: np.ndarray, is_counted: bool) -> Response:
    if options.family == "normal":
        return Response(options.outcome, y, weights)
    base = options.optional().get(options.size)
    name = options.outcome if base is None else f"{options.outcome} per {base}"
    return Response(name, y, weights, weights, options.family, is_counted)


def _weighted_outcomes(
    options: Options,
    outcome: pd.Series,
    others: Mapping[str, pd.Series],
    kept: np.ndarray,
    notes: Notes,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, bool]:
    """Those of the `kept` rows that have any weight; their outcomes, or shares; their weights.

    Last comes whether a family's outcomes are counts.
    """
    y, w, size = np.zeros(len(kept)), np.ones(len(kept)), options.size
    is_counted = True
    if "weights" in others:
        w[kept] = _weights(others["weights"][kept])
        kept = kept & _is_positive(w, "of weight 0", notes)
    y[kept] = doses(outcome[kept], "Outcome")
    if options.family != "normal":
        base = _in_numbers(others[size][kept], size.title()) if size in others else None
        events, sizes = pd.Series(y, outcome.index, name=outcome.name), np.ones(len(kept))
        y[kept], sizes[kept] = checked_events(options, events[kept], base, notes)
        is_counted = options.family == "binomial" or not fractional(y[kept]).any()
        kept = kept & _is_positive(sizes, f"with no {size}", notes)
        # Only the weights' ratios count: their scale would pass for so many more trials.
        y[kept], w = y[kept] / sizes[kept], sizes * w / (w[kept].mean() if kept.any() else 1)
    if not kept.any():
        raise ValueError(f"No rows are left to analyse. {notes[-1].text if notes else ''}")
    if is_constant(y := y[kept]):
        raise ValueError(f"Outcome {options.outcome!r} is constant ({y[0]:g}), so it cannot jump.")
    return kept, y, w[kept], is_counted


def _weights(values: pd.Series) -> np.ndarray:
    if np.any((w := numbers(values, "Weights")) < 0):
        raise ValueError(
            f"Weights {values.name!r} must be zero or positive, but include {w.min()}."
        )
    return w


def _is_positive(sizes: np.ndarray, otherwise: str, notes: Notes) -> np.ndarray:
    if np.any(sizes == 0):
        notes.add(f"Left out {counted(np.sum(sizes == 0), 'row')} {otherwise}.", "no_weight")
    return sizes > 0


def _in_numbers(values: pd.Series, role: str) -> pd.Series:
    return pd.Series(numbers(values, role), values.index, name=values.name)


def _note_lone_levels(encoded: Sequence[tuple[np.ndarray, list[str]]], notes: Notes) -> None:
    lone = [
        label
        for columns, labels in encoded
        for label, count in zip(labels, np.count_nonzero(columns, axis=0), strict=True)
        if count == 1
    ]
    if lone:
        notes.add(f"Levels found in one row only, which may be misspelt: {listed(lone)}.")


def _note_if_an_id(values: pd.Series, notes: Notes) -> None:
    if looks_like_ids(values):
        notes.add(
            f"Covariate {values.name!r} looks like an id, but enters as one number with a slope. "
            "For an effect of each of its values, name it in " + option("absorb") + " instead."
        )


def _warn_of_classes(values: pd.Series, classes: Sequence[str], notes: Notes) -> None:
    if values.name in classes and values.dtype.kind == "f" and values.nunique() > 2:
        notes.warn(
            f"the raster {values.name!r} seems to hold the codes of classes, but is used as a "
            "number. For a covariate, name it in " + option("categorical") + " when you read the "
            "raster. For an outcome, use 1 for one class and 0 for the others."
        )


def _uptake(values: pd.Series) -> np.ndarray:
    if is_constant(uptake := doses(values, "Uptake")):
        raise ValueError(
            f"Uptake {values.name!r} is constant ({uptake[0]:g}), so the border does not shift it. "
            "Name the column of who was really treated, or leave out " + option("fuzzy") + "."
        )
    return uptake
