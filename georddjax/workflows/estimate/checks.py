"""The checks that a referee asks for. Each varies the sample, and hands it to either method."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np
import pandas as pd

from georddjax._support.inputs import checked
from georddjax._support.notes import Notes
from georddjax._support.progress import progress_bar
from georddjax._support.threads import side_by_side
from georddjax.columns.encoding import complete_rows, encode
from georddjax.columns.lookup import column
from georddjax.columns.roles import as_list
from georddjax.design.layout import SIDES
from georddjax.geometry.shifted import checked_shifts
from georddjax.sample.sample import Room, Sample
from georddjax.workflows.estimate.jumps import Row, jumps_table

_ON_MISSING = " to the analysis itself, and the balance check then leaves those rows out."
AnySample = TypeVar("AnySample", bound=Sample)


def balance_table(
    sample: AnySample,
    names: Sequence[Hashable] | None,
    estimator: Callable[[AnySample], Row],
    each: Callable = side_by_side,
) -> pd.DataFrame:
    """The jump in each of these columns, or in each level of one. `each` maps over them."""
    if not (names := as_list(sample.roles.covariates if names is None else names)):
        raise ValueError("The analysis has no covariates. Name the columns to check.")
    outcomes = {label: x for name in names for label, x in _before_the_policy(sample, name)}
    bare = replace(sample, covariates=sample.covariates[:, :0], terms={})
    bare = replace(bare, room=sample.room._replace(covariates=len(sample.terms)))

    def jump_in(values: np.ndarray) -> Row:
        bar.update()
        return estimator(replace(bare, y=np.nan_to_num(values)).without_weight(np.isnan(values)))

    with progress_bar("Balance", len(outcomes), None) as bar:
        table = jumps_table(each(jump_in, outcomes.values()), pd.Index(outcomes, name="covariate"))
    missing = [np.isnan(values).sum() for values in outcomes.values()]
    return table.assign(missing=missing) if any(missing) else table


def _before_the_policy(sample: Sample, name: Hashable) -> Iterable[tuple[str, np.ndarray]]:
    """Each unit's mean of a column, or of each level, over its rows before any start; or NaN."""
    parts = sample.parts
    early = parts if parts.time is None else parts.take(parts.time < parts.start)
    rows = np.sort(early.members.indices)
    values = column(sample.layout.table, name, "covariate", rows)
    present = complete_rows([values], sample.roles.drop_missing, Notes(), _ON_MISSING)
    encoded, labels, scale = encode(values[present])
    shares = sample.members[:, rows[present]]
    totals = np.where((totals := shares.sum(axis=1)) > 0, totals, np.nan)
    return zip(labels, scale * (shares @ encoded).T / totals, strict=True)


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
