"""From the columns of a table to arrays of numbers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
from pandas.api import types

from georddjax._support.messages import Message, counted, listed, option
from georddjax.design.clusters import cluster_ids, cluster_numbers
from georddjax.design.columns import column, plain_values
from georddjax.design.dates import elapsed, holds_dates
from georddjax.design.design import is_yes_or_no, yes_or_no

MAX_LEVELS = 500


@dataclass(frozen=True)
class Variables:
    """The numbers that an analysis uses, for the rows that it keeps."""

    kept: np.ndarray  # a mask over the table's rows
    y: np.ndarray  # (n,) in the user's units
    covariates: np.ndarray  # (n, p): standardised numbers, and indicators
    names: list[str]  # (p,)
    weights: np.ndarray  # (n,)
    columns: dict[str, Any]  # the names that the user gave, by role
    labels: np.ndarray  # (n,) of the rows, for messages
    uptake: np.ndarray | None  # (n,)
    clusters: np.ndarray | None  # (n,) numbered from 0

    def take(self, rows: np.ndarray) -> "Variables":
        """Those of the kept rows in a mask, with the numeric covariates standardised anew."""
        kept = self.kept.copy()
        kept[kept] = rows
        arrays = {
            k: v[rows] for k, v in vars(self).items() if isinstance(v, np.ndarray) and k != "kept"
        }
        columns = arrays["covariates"]
        numeric = (self.covariates < 0).any(axis=0) & (columns.std(axis=0) > 0)  # no indicator is
        columns[:, numeric] = (columns - columns.mean(axis=0))[:, numeric] / columns.std(0)[numeric]
        return replace(self, kept=kept, **arrays)


def as_list(names: Any) -> list[Any]:
    """No name, one name or several, as a list."""
    return [] if names is None else [names] if isinstance(names, str) else list(names)


def read_variables(
    table: pd.DataFrame,
    outcome: Any,
    covariates: Sequence[Any] | None,
    weights: Any,
    drop_missing: bool,
    notes: list[str],
    fuzzy: Any = None,
    cluster: Any = None,
) -> Variables:
    """Check and encode the named columns. No other column is looked at."""
    roles = [(outcome, "outcome"), *((name, "covariate") for name in as_list(covariates))]
    names = [name for name, _ in roles]
    if len(set(names)) < len(names):
        twice = {name for name in names if names.count(name) > 1}
        raise ValueError(f"{listed(twice)} is named twice among the outcome and the covariates.")
    used = [column(table, name, role) for name, role in roles]
    weighting = None if weights is None else column(table, weights, "weights")
    taken = None if fuzzy is None else column(table, fuzzy, "uptake")
    groups = None if cluster is None else cluster_ids(column(table, cluster, "cluster"))
    if fuzzy is not None and fuzzy in names:
        raise ValueError(
            f"{fuzzy!r} is the uptake, so it cannot be the outcome or a covariate too."
        )
    every = [values for values in (*used, weighting, taken, groups) if values is not None]
    kept = complete_rows(every, drop_missing, notes)

    w = np.ones(len(table))
    if weighting is not None:
        w[kept] = numbers(weighting[kept], "Weights")
        if np.any(w < 0):
            raise ValueError(
                f"Weights {weights!r} must be zero or positive, but include {w.min()}."
            )
        if np.any(w == 0):
            notes.append(f"Left out {counted(np.sum(w == 0), 'row')} of weight 0.")
        kept &= w > 0
    if not kept.any():
        raise ValueError(f"No rows are left to analyse. {notes[-1] if notes else ''}")

    y = numbers(used[0][kept], "Outcome")
    if is_constant(y):
        raise ValueError(f"Outcome {outcome!r} is constant ({y[0]:g}), so it cannot jump.")
    encoded = [encode(values[kept], notes) for values in used[1:]]
    note_repeats(table, every, kept, notes)
    lone = [
        label
        for columns, labels, _ in encoded
        for label, count in zip(labels, np.count_nonzero(columns, axis=0), strict=True)
        if count == 1
    ]
    if lone:
        notes.append(f"Levels found in one row only, which may be misspelt: {listed(lone)}.")
    designs = {k: v for k, v in {"fuzzy": fuzzy, "cluster": cluster}.items() if v is not None}
    return Variables(
        kept,
        y,
        np.hstack([np.zeros((len(y), 0)), *(columns for columns, _, _ in encoded)]),
        [label for _, labels, _ in encoded for label in labels],
        w[kept],
        {"outcome": outcome, "covariates": as_list(covariates), "weights": weights} | designs,
        table.index.to_numpy()[kept],
        None if taken is None else _uptake(taken[kept]),
        None if groups is None else cluster_numbers(groups[kept]),
    )


def doses(values: pd.Series, role: str) -> np.ndarray:
    """Numbers, or yes and no as 1 and 0, from a column with no missing values."""
    worded = not types.is_numeric_dtype(values) and all(map(is_yes_or_no, values.unique()))
    return yes_or_no(values).astype(float) if worded else numbers(values, role)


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
    rows = rows[rows.duplicated(keep=False)]
    rows["location"] = table.geometry.iloc[rows.index].to_wkb().to_numpy()
    repeats = table.index[rows.index[rows.duplicated()]]
    if len(repeats):
        notes.append(
            f"Found {counted(len(repeats), 'exact repeat')} of earlier rows, equal in location and "
            f"in every column used, first in row {repeats[0]}. If they are copies, remove them."
        )


def is_constant(values: np.ndarray) -> bool:
    """Whether the values differ by no more than rounding."""
    return bool(np.ptp(values) <= 1e-13 * np.abs(values).max())


def complete_rows(columns: Sequence[pd.Series], drop_missing: bool, notes: list[str]) -> np.ndarray:
    """The rows with a value in every column. Other rows are an error unless `drop_missing`."""
    kept = np.ones(len(columns[0]), bool)
    for values in columns:
        missing = plain_values(values).isna().to_numpy() & kept
        if missing.any() and not drop_missing:
            raise ValueError(
                f"Column {values.name!r} has missing values in {counted(missing.sum(), 'row')}, "
                f"first in row {values.index[missing][0]}. Fill them in, or pass "
                + option("drop_missing", True)
                + " to leave those rows out."
            )
        if missing.any():
            notes.append(f"Left out {counted(missing.sum(), 'row')} with {values.name!r} missing.")
        kept &= ~missing
    return kept


def numbers(values: pd.Series, role: str) -> np.ndarray:
    """A column with no missing values, as finite floats."""
    if holds_dates(values):
        raise ValueError(f"{role} {values.name!r} holds dates or times. Turn them into numbers.")
    parsed = values if types.is_numeric_dtype(values) else _parse(values)
    if parsed.isna().any():
        raise ValueError(
            f"{role} {values.name!r} must hold numbers, but {_strays(values, parsed)}."
        )
    array = parsed.to_numpy(float)
    infinite = np.isinf(array)
    if infinite.any():
        raise ValueError(
            f"{role} {values.name!r} has infinite values in {counted(infinite.sum(), 'row')}, "
            f"first in row {values.index[infinite][0]}. The logarithm of 0 is a common cause. "
            "Remove those rows or correct them."
        )
    return array


def _parse(values: pd.Series) -> pd.Series:
    return pd.to_numeric(values.astype(object), errors="coerce")


def _strays(values: pd.Series, parsed: pd.Series) -> str:
    strays = values[parsed.isna().to_numpy()]
    return (
        f"has text in {counted(len(strays), 'row')}, first in row {strays.index[0]}: "
        f"{listed(strays.unique(), 3)}"
    )


def encode(
    values: pd.Series, notes: list[str] | None = None
) -> tuple[np.ndarray, list[str], float]:
    """One standardised column for numbers, or an indicator for each level; names; the scale."""
    if holds_dates(values):
        times, unit = elapsed(values)
        values = pd.Series(times, values.index, name=values.name)
        if notes is not None:
            notes.append(f"Covariate {values.name!r} holds dates or times, and enters as {unit}.")
    if values.nunique() < 2:
        raise ValueError(f"Covariate {values.name!r} is constant in the rows used. Leave it out.")
    categorical = isinstance(values.dtype, pd.CategoricalDtype)
    kind = "categorical" if categorical else types.infer_dtype(values)
    if kind.startswith("mixed") and _parse(values).notna().all():
        kind = "floating"  # a spreadsheet's column, with some numbers typed as text
    if kind not in ("categorical", "boolean", "string", "mixed", "mixed-integer"):
        array = numbers(values, "Covariate")
        return ((array - array.mean()) / array.std())[:, None], [str(values.name)], array.std()

    if kind not in ("categorical", "boolean"):
        parsed = _parse(values)
        if 0.5 < parsed.notna().mean() < 1:
            raise ValueError(
                f"Covariate {values.name!r} holds mostly numbers, but {_strays(values, parsed)}. "
                "Correct those rows. If the values are codes, use "
                + Message('.astype("category").', "--categorical.")
            )
    codes, levels = pd.factorize(values.astype(str), sort=True)
    if len(levels) > min(MAX_LEVELS, max(10, len(values) // 2)):
        raise ValueError(
            f"Covariate {values.name!r} has {len(levels):,} levels in {len(values):,} rows. "
            f"The limit is {MAX_LEVELS}, and half the rows. Is it an id, or numbers stored as text?"
        )
    indicators = (codes[:, None] == np.arange(len(levels))).astype(float)
    return indicators, [f"{values.name}={level}" for level in levels], 1.0
