"""The checks that a referee asks for, each a table of robust jumps."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd

from georddjax._support.inputs import checked
from georddjax._support.progress import progress_bar
from georddjax._support.threads import side_by_side
from georddjax.columns.encoding import complete_rows, encode
from georddjax.columns.lookup import column
from georddjax.columns.roles import as_list
from georddjax.geometry.shifted import checked_shifts
from georddjax.workflows.estimate.jumps import jumps_table, robust_if_possible
from georddjax.workflows.estimate.sample import SIDES, BorderSample, Room

_ON_MISSING = " to the analysis itself, and the balance check then leaves those rows out."


def balance_outcomes(
    sample: BorderSample, names: Sequence[Hashable] | None
) -> dict[str, np.ndarray]:
    """Each of these columns, or each level of one, in its own units: NaN where missing."""
    if not (names := as_list(sample.variables.roles.covariates if names is None else names)):
        raise ValueError("The analysis has no covariates. Name the columns to check.")
    points, kept = sample.design.points, sample.variables.kept
    columns = [column(points, name, "covariate")[kept] for name in names]
    outcomes = {}
    for values in columns:
        present = complete_rows([values], sample.variables.roles.drop_missing, [], _ON_MISSING)
        encoded, labels, scale = encode(values[present])
        for label, one in zip(labels, encoded.T, strict=True):
            outcomes[label] = np.full(len(present), np.nan)
            outcomes[label][present] = scale * one
    return outcomes


def with_missing(table: pd.DataFrame, outcomes: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """A table of `balance_outcomes`, with the number of rows that lack each, if any do."""
    missing = [np.isnan(values).sum() for values in outcomes.values()]
    return table.assign(missing=missing) if any(missing) else table


def balance_table(
    sample: BorderSample, names: Sequence[Hashable] | None, level: float
) -> pd.DataFrame:
    """The jump in each of the `balance_outcomes`."""
    outcomes = balance_outcomes(sample, names)

    def jump_in(values: np.ndarray) -> pd.Series | None:
        at = sample.at_border.of(np.nan_to_num(values), adjusted=False)
        bar.update()
        return robust_if_possible(at.without(np.isnan(values)), level)

    with progress_bar("Balance", len(outcomes), None) as bar:
        jumps = side_by_side(jump_in, outcomes.values())
    return with_missing(jumps_table(jumps, pd.Index(list(outcomes), name="covariate")), outcomes)


def donut_radii(sample: BorderSample, radii: Sequence[float] | None) -> pd.Index:
    """The user's, or those that leave out up to a fifth of a side."""
    if radii is None:
        nearest = [np.quantile(sample.distance[x], [0.02, 0.05, 0.1, 0.2]) for x in sample.masks]
        return pd.Index(np.unique([0, *np.min(nearest, axis=0)]), name="radius")
    index = pd.Index(checked(np.atleast_1d(radii), "radii", "k").astype(float), name="radius")
    if index.max() > (depth := min(sample.distance[rows].max() for rows in sample.masks)):
        raise ValueError(f"A radius above {depth:.4g} leaves one side without units.")
    return index


def donut_table(sample: BorderSample, radii: Sequence[float] | None, level: float) -> pd.DataFrame:
    """The jump without the units nearest the border."""
    index = donut_radii(sample, radii)
    holes = [sample.distance < radius for radius in index]
    jumps = side_by_side(lambda x: robust_if_possible(sample.at_border.without(x), level), holes)
    return jumps_table(jumps, index).assign(left_out=np.sum(holes, axis=1))


def shifts_of(distance: np.ndarray, given: Sequence[float] | None) -> np.ndarray:
    """How far to move the border into a side whose units lie at this `distance` from it."""
    usual = np.quantile(distance, [0.2, 0.35, 0.5])
    return checked_shifts(usual if given is None else given, distance)


def shifted_table(
    sample: BorderSample, distances: Sequence[float] | None, level: float
) -> pd.DataFrame:
    """The jump, far minus near units, at copies of the border within each side."""
    labels, copies = [], []
    for side, rows in zip(SIDES, sample.masks, strict=True):
        own = sample.at_border.take(rows)._replace(room=Room.holding([sample.rows]))
        for shift in shifts_of(own.distance, distances):
            moved = own._replace(
                distance=abs(own.distance - shift), is_treated=own.distance > shift
            )
            copies.append(moved)
            labels.append({"side": side, "distance": shift})
    jumps = side_by_side(lambda at: robust_if_possible(at, level), copies)
    return pd.DataFrame(labels).join(jumps_table(jumps))
