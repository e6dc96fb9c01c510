"""From the columns of a table to arrays of numbers."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import geopandas as gpd
import numpy as np
import pandas as pd

from georddjax._support.messages import counted, listed, option
from georddjax.columns.clusters import cluster_numbers
from georddjax.columns.counts import checked_events, fractional
from georddjax.columns.encoding import complete_rows, doses, encode, is_constant, numbers
from georddjax.columns.lookup import column, id_texts
from georddjax.columns.periods import Periods, read_periods
from georddjax.columns.roles import Roles

_ROLES = {"fuzzy": "uptake", "unit_id": "unit id"}  # as messages name them


@dataclass(frozen=True)
class Variables:
    """The numbers that an analysis uses, for the rows that it keeps."""

    kept: np.ndarray  # a mask over the table's rows
    y: np.ndarray  # (n,) in the user's units
    covariates: np.ndarray  # (n, p): standardised numbers, and indicators
    names: list[str]  # (p,)
    sources: list[Hashable]  # (p,) the column that each came from
    weights: np.ndarray  # (n,)
    roles: Roles
    labels: np.ndarray  # (n,) of the rows, for messages
    uptake: np.ndarray | None  # (n,)
    clusters: np.ndarray | None  # (n,) numbered from 0
    sizes: np.ndarray | None = None  # (n,) the trials or exposures, of which `y` is a share or rate
    period: np.ndarray | None = None  # (n,) positions in `periods`
    periods: Periods | None = None
    times: np.ndarray | None = None  # (n,) ranks of the values of which periods may hold several
    unit_names: np.ndarray | None = None  # (n,)
    is_counted: bool = True  # False for amounts, such as hectares, that a family takes as counts
    levels: np.ndarray | None = None  # (n,) the outcome after the start, once `y` is its change

    @property
    def family(self) -> str | None:
        """None for the normal one."""
        return None if self.roles.family == "normal" else self.roles.family

    @property
    def is_latent(self) -> bool:
        """Whether the papers' model describes log odds or log rates, and not the outcome itself."""
        plain = self.period is None and self.uptake is None
        return self.family is not None and self.is_counted and plain

    def title(self, role: str = "outcome") -> Hashable:
        """What the outcome, or the uptake, is called in results."""
        name, base = getattr(self.roles, role), self.roles.optional().get(self.roles.size)
        name = name if base is None or role != "outcome" else f"{name} per {base}"
        return name if self.levels is None else f"change in {name}"

    def take(self, rows: np.ndarray) -> "Variables":
        """Those of the kept rows in a mask, with the numeric covariates standardised anew."""
        kept = self.kept.copy()
        kept[kept] = rows
        arrays = {
            k: v[rows] for k, v in vars(self).items() if isinstance(v, np.ndarray) and k != "kept"
        }
        if self.clusters is not None:
            arrays["clusters"] = pd.factorize(arrays["clusters"], sort=True)[0]
        columns = arrays["covariates"]
        numeric = (self.covariates < 0).any(axis=0) & (columns.std(axis=0) > 0)  # no indicator is
        columns[:, numeric] = (columns - columns.mean(axis=0))[:, numeric] / columns.std(0)[numeric]
        return replace(self, kept=kept, **arrays)


@dataclass(frozen=True)
class Rows:
    """The kept rows at one border: where they lie, and what was measured."""

    coords: np.ndarray  # (n, 2)
    is_treated: np.ndarray  # (n,)
    distance: np.ndarray  # (n,) to the border
    variables: Variables

    def take(self, rows: np.ndarray) -> "Rows":
        """Those in a mask."""
        if rows.all():
            return self
        located = (self.coords[rows], self.is_treated[rows], self.distance[rows])
        return Rows(*located, self.variables.take(rows))


def read_variables(table: pd.DataFrame, roles: Roles, notes: list[str]) -> Variables:
    """Check and encode the named columns. No other column is looked at."""
    if roles.cluster is not None and roles.cluster == roles.unit_id:
        name, roles = roles.cluster, replace(roles, cluster=None)
        notes.append(f"Each unit gives one change, which already allows for clusters by {name!r}.")
    outcome = column(table, roles.outcome, "outcome")
    covariates = [column(table, name, "covariate") for name in roles.covariates]
    others = {k: column(table, name, _ROLES.get(k, k)) for k, name in roles.optional().items()}
    others |= {role: id_texts(others[role]) for role in ("cluster", "unit_id") if role in others}
    used = [outcome, *covariates, *others.values()]
    kept = complete_rows(used, roles.drop_missing, notes)
    kept, y, weights, is_counted = _weighted_outcomes(roles, outcome, others, kept, notes)

    encoded = [encode(values[kept], notes) for values in covariates]
    note_repeats(table, used, kept, notes)
    _note_lone_levels(encoded, notes)
    others = {role: values[kept] for role, values in others.items()}
    period, periods, times = None, None, None
    if "period" in others:
        period, periods, times = read_periods(others["period"], roles.start, notes)
    return Variables(
        kept,
        y,
        np.hstack([np.zeros((len(y), 0)), *(columns for columns, _, _ in encoded)]),
        [label for _, labels, _ in encoded for label in labels],
        [
            name
            for name, (_, labels, _) in zip(roles.covariates, encoded, strict=True)
            for _ in labels
        ],
        weights,
        roles,
        table.index.to_numpy()[kept],
        _uptake(others["fuzzy"]) if "fuzzy" in others else None,
        cluster_numbers(others["cluster"]) if "cluster" in others else None,
        None if roles.family == "normal" else weights,
        period,
        periods,
        times,
        others["unit_id"].to_numpy() if "unit_id" in others else None,
        is_counted,
    )


def _weighted_outcomes(
    roles: Roles,
    outcome: pd.Series,
    others: Mapping[str, pd.Series],
    kept: np.ndarray,
    notes: list[str],
) -> tuple[np.ndarray, np.ndarray, np.ndarray, bool]:
    """Those of the `kept` rows that have any weight; their outcomes, or shares; their weights.

    Last comes whether a family's outcomes are counts.
    """
    y, w, size = np.zeros(len(kept)), np.ones(len(kept)), roles.size
    is_counted = True
    if "weights" in others:
        w[kept] = _weights(others["weights"][kept])
        kept = kept & _is_positive(w, "of weight 0", notes)
    y[kept] = doses(outcome[kept], "Outcome")
    if roles.family != "normal":
        base = _in_numbers(others[size][kept], size.title()) if size in others else None
        events, sizes = pd.Series(y, outcome.index, name=outcome.name), np.ones(len(kept))
        y[kept], sizes[kept] = checked_events(roles, events[kept], base, notes)
        is_counted = roles.family == "binomial" or not fractional(y[kept]).any()
        kept = kept & _is_positive(sizes, f"with no {size}", notes)
        # Only the weights' ratios count: their scale would pass for so many more trials.
        y[kept], w = y[kept] / sizes[kept], sizes * w / (w[kept].mean() if kept.any() else 1)
    if not kept.any():
        raise ValueError(f"No rows are left to analyse. {notes[-1] if notes else ''}")
    if is_constant(y := y[kept]):
        raise ValueError(f"Outcome {roles.outcome!r} is constant ({y[0]:g}), so it cannot jump.")
    return kept, y, w[kept], is_counted


def _weights(values: pd.Series) -> np.ndarray:
    if np.any((w := numbers(values, "Weights")) < 0):
        raise ValueError(
            f"Weights {values.name!r} must be zero or positive, but include {w.min()}."
        )
    return w


def _is_positive(sizes: np.ndarray, otherwise: str, notes: list[str]) -> np.ndarray:
    if np.any(sizes == 0):
        notes.append(f"Left out {counted(np.sum(sizes == 0), 'row')} {otherwise}.")
    return sizes > 0


def _in_numbers(values: pd.Series, role: str) -> pd.Series:
    return pd.Series(numbers(values, role), values.index, name=values.name)


def _note_lone_levels(encoded: Sequence[tuple], notes: list[str]) -> None:
    lone = [
        label
        for columns, labels, _ in encoded
        for label, count in zip(labels, np.count_nonzero(columns, axis=0), strict=True)
        if count == 1
    ]
    if lone:
        notes.append(f"Levels found in one row only, which may be misspelt: {listed(lone)}.")


def _uptake(values: pd.Series) -> np.ndarray:
    if is_constant(uptake := doses(values, "Uptake")):
        raise ValueError(
            f"Uptake {values.name!r} is constant ({uptake[0]:g}), so the border does not shift it. "
            "Name the column of who was really treated, or leave out " + option("fuzzy") + "."
        )
    return uptake


def note_repeats(
    table: pd.DataFrame, columns: Sequence[pd.Series], kept: np.ndarray, notes: list[str]
) -> None:
    """Count the `kept` rows that equal an earlier one in location and in all the `columns`."""
    if not isinstance(table, gpd.GeoDataFrame):
        return
    rows = pd.DataFrame({i: pd.factorize(values)[0] for i, values in enumerate(columns)})[kept]
    # A common outcome, such as a yes, repeats by chance.
    telling = rows[0].map(rows[0].value_counts()) <= max(2, len(rows) / 20)
    rows = rows[telling & rows.duplicated(keep=False)]
    rows["location"] = table.geometry.iloc[rows.index].to_wkb().to_numpy()
    repeats = table.index[rows.index[rows.duplicated()]]
    if len(repeats):
        notes.append(
            f"Found {counted(len(repeats), 'exact repeat')} of earlier rows, equal in location and "
            f"in every column used, first in row {repeats[0]}. If they are copies, remove them."
        )
