"""The checks that a referee asks for. Each varies the sample, and hands it to either method."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import replace
from itertools import compress
from typing import TypeVar

import numpy as np
import pandas as pd

from georddjax._support.inputs import checked
from georddjax._support.messages import progress_bar
from georddjax._support.threads import side_by_side
from georddjax.columns.dates import elapsed, holds_dates
from georddjax.columns.encoding import encode, numbers
from georddjax.columns.lookup import column, plain_values
from georddjax.columns.roles import as_list
from georddjax.design.layout import SIDES
from georddjax.geometry.shifted import checked_shifts
from georddjax.sample.sample import Room, Sample
from georddjax.workflows.estimate.jumps import Row, jumps_table
from georddjax.workflows.estimate.sides import side_columns

_OF_THE_SIDES = ["n_treated", "n_control", "mean_treated", "mean_control"]
AnySample = TypeVar("AnySample", bound=Sample)


def balance_table(
    sample: AnySample,
    names: Sequence[Hashable] | None,
    estimator: Callable[[AnySample], Row],
    each: Callable = side_by_side,
) -> pd.DataFrame:
    """The jump in each of these columns, or in each level of one. `each` maps over them.

    A row uses the units that have a value of its column, and gives each side's count and mean.
    """
    if not (names := as_list(sample.roles.covariates if names is None else names)):
        raise ValueError("The analysis has no covariates. Name the columns to check.")
    outcomes = {label: x for name in names for label, x in _before_the_policy(sample, name)}
    bare = _without_covariates(sample)

    def jump_in(values: np.ndarray) -> Row:
        bar.update()
        if (lacks := np.isnan(values)).all():
            return None
        centred = np.nan_to_num(values - np.nanmean(values))
        return estimator(replace(bare, y=centred).without_weight(lacks))

    with progress_bar("Balance", len(outcomes), None) as bar:
        table = jumps_table(each(jump_in, outcomes.values()), pd.Index(outcomes, name="covariate"))
    missing = [np.isnan(values).sum() for values in outcomes.values()]
    table = table.assign(missing=missing) if any(missing) else table
    sides = [side_columns(replace(bare, y=x).take(~np.isnan(x))) for x in outcomes.values()]
    shown = pd.DataFrame(sides, table.index)[_OF_THE_SIDES]
    return table.join(shown.astype(dict.fromkeys(shown.columns[shown.isna().any()], "Float64")))


def _without_covariates(sample: AnySample) -> AnySample:
    """But with those terms that stand for fixed effects, and with room for all."""
    kept = np.array([source in sample.roles.absorb for source in sample.terms.values()], bool)
    terms = dict(compress(sample.terms.items(), kept))
    room = sample.room._replace(covariates=len(sample.terms))
    return replace(sample, covariates=sample.covariates[:, kept], terms=terms, room=room)


def _before_the_policy(sample: Sample, name: Hashable) -> Iterable[tuple[str, np.ndarray]]:
    """Each unit's mean of a column, or of each level, over its rows before any start; or NaN."""
    parts = sample.parts
    early = parts if parts.time is None else parts.take(parts.time < parts.start)
    rows = np.sort(early.members.indices)
    values = column(sample.layout.table, name, "covariate", rows)
    present = plain_values(values).notna().to_numpy()
    if not present.all() and values[present].nunique() < 2:  # its gaps leave nothing to compare
        return [(str(name), np.full(len(sample), np.nan))]
    labels, columns = _in_own_units(values[present])
    shares = sample.members[:, rows[present]]
    totals = np.where((totals := shares.sum(axis=1)) > 0, totals, np.nan)
    return zip(labels, (shares @ columns).T / totals, strict=True)


def _in_own_units(values: pd.Series) -> tuple[list[str], np.ndarray]:
    """The names and the (n, k) columns of `encode`, but not standardised."""
    encoded, labels, _ = encode(values)
    if len(labels) > 1:  # an indicator for each level
        return labels, encoded
    own = elapsed(values)[0] if holds_dates(values) else numbers(values, "Covariate")
    return labels, np.asarray(own, float)[:, None]


def donut_table(
    sample: AnySample,
    radii: Sequence[float] | None,
    estimator: Callable[[AnySample], Row],
    each: Callable = side_by_side,
) -> pd.DataFrame:
    """The jump without the units nearest the border. None takes up to a fifth of a side."""
    if radii is None:
        nearest = [np.quantile(sample.distance[x], [0.02, 0.05, 0.1, 0.2]) for x in sample.masks]
        radii = [0, *_between_values(np.min(nearest, axis=0), sample.distance)]
    index = pd.Index(checked(np.atleast_1d(radii), "radii", "k").astype(float), name="radius")
    if index.max() > (depth := min(sample.distance[rows].max() for rows in sample.masks)):
        raise ValueError(f"A radius above {depth:.4g} leaves one side without units.")
    holes = [sample.distance < radius for radius in index]
    jumps = each(lambda hole: estimator(sample.without_weight(hole)), holes)
    return jumps_table(jumps, index).assign(left_out=np.sum(holes, axis=1))


def shifted_table(
    sample: AnySample,
    distances: Sequence[float] | None,
    estimator: Callable[[AnySample, int, float], Row],
    each: Callable = side_by_side,
) -> pd.DataFrame:
    """The jump, far minus near units, at copies of the border that are shifted into each side."""
    copies = []
    for side, rows in enumerate(sample.masks):
        own = replace(sample.take(rows), room=Room.holding([sample]))
        usual = _between_values(np.quantile(own.distance, [0.2, 0.35, 0.5]), own.distance)
        for shift in usual if distances is None else checked_shifts(distances, own.distance):
            moved = {"distance": abs(own.distance - shift), "region": 1 * (own.distance <= shift)}
            copies.append((replace(own, **moved), side, shift))
    labels = pd.DataFrame([(SIDES[x[1]], x[2]) for x in copies], columns=["side", "distance"])
    return labels.join(jumps_table(each(lambda copy: estimator(*copy), copies)))


def _between_values(lengths: np.ndarray, distance: np.ndarray) -> np.ndarray:
    """Those lengths that part the units differently, each moved off any heap of distances."""
    values, counts = np.unique(distance, return_counts=True)
    at = np.minimum(np.searchsorted(values, lengths), max(len(values) - 2, 0))
    is_heap = (values[at] <= lengths) & ((counts[at] > 1) | (at == 0) | (values[at] < lengths))
    halfway = (values[at] + values[np.minimum(at + 1, len(values) - 1)]) / 2
    moved = np.where(is_heap, halfway, lengths)
    return moved[np.unique(np.searchsorted(values, moved), return_index=True)[1]]
