"""One column as numbers: yes or no, counts, standardised values or indicators, all checked."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from pandas.api import types

from georddjax._support.messages import Message, Notes, counted, listed, option
from georddjax.columns.dates import elapsed, holds_dates
from georddjax.columns.lookup import id_text, plain_values, refuse_rows
from georddjax.options import Options

_ANSWERS = dict.fromkeys(("1", "true", "t", "yes", "y", "treated"), 1.0)
_ANSWERS |= dict.fromkeys(("0", "false", "f", "no", "n", "control"), 0.0)
MAX_LEVELS = 500
_ID_WORDS = {
    *("id", "code", "key", "fips", "geoid", "zip", "zipcode", "postcode", "block", "tract"),
    *("district", "county", "state", "region", "zone", "village", "school", "ward"),
    *("province", "parish", "canton", "commune", "prefecture", "country", "city", "firm"),
    *("municipality", "neighborhood", "neighbourhood", "segment", "boundary", "cluster", "group"),
}
_AMOUNTS = {"n", "num", "number", "count", "dist", "distance", "km", "years", "pop", "population"}


def answer(value: object) -> float:
    """1 for yes, 0 for no, and NaN for anything else. A label may begin with its code: "2. No"."""
    return _ANSWERS.get(re.sub(r"^\[?\d+[].:)]? +", "", id_text(value).lower()), np.nan)


def answers(values: pd.Series) -> np.ndarray:
    """Each row's `answer`."""
    codes, levels = pd.factorize(values)
    return np.array([*map(answer, levels), np.nan])[codes]


def yes_or_no(values: pd.Series, role: str) -> np.ndarray:
    """A column as booleans."""
    if missing := values.isna().sum():
        raise ValueError(
            f"{role} {values.name!r} has missing values in {counted(missing, 'row')}. "
            "Remove those rows or fill them in."
        )
    read = answers(values)
    problem = f"{role} {values.name!r} must hold true or false, yes or no, or 1 or 0, but does not"
    refuse_rows(values, np.isnan(read), problem, "Recode those, or make them missing.")
    return read == 1


def doses(values: pd.Series, role: str) -> np.ndarray:
    """Numbers, or yes and no as 1 and 0, from a column with no missing values."""
    if not types.is_numeric_dtype(values) and len(values):
        in_words = ~np.isnan(answers(values)) & _parse(values).isna()
        if in_words.mean() > 0.25 or (in_words.any() and not np.isnan(answers(values)).any()):
            return yes_or_no(values, role).astype(float)
    return numbers(values, role)


def is_constant(values: np.ndarray) -> bool:
    """Whether the values differ by no more than rounding."""
    return bool(np.ptp(values) <= 1e-13 * np.abs(values).max())


def complete_rows(columns: Sequence[pd.Series], drop_missing: bool, notes: Notes) -> np.ndarray:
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
            notes.add(
                f"Left out {counted(missing.sum(), 'row')} with {values.name!r} missing.", "missing"
            )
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
    codes, distinct = pd.factorize(values)
    parsed = pd.to_numeric(pd.Series(distinct, dtype=object), errors="coerce").to_numpy(float)
    return pd.Series(np.append(parsed, np.nan)[codes], values.index)


def _strays(values: pd.Series, parsed: pd.Series) -> str:
    strays = values[parsed.isna().to_numpy()]
    return (
        f"has text in {counted(len(strays), 'row')}, first in row {strays.index[0]}: "
        f"{listed(strays.unique(), 3)}"
    )


def looks_like_ids(values: pd.Series) -> bool:
    """Whether whole numbers that repeat are named as ids are, or are codes of one length."""
    if not types.is_numeric_dtype(values) or types.is_bool_dtype(values):
        return False
    if np.any(np.round(values.to_numpy(float)) != values.to_numpy(float)):
        return False
    distinct = np.sort(pd.unique(values.to_numpy(float)))
    if not 2 < len(distinct) <= len(values) / 2:
        return False
    words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", str(values.name))
    if words and words[0].lower() not in _AMOUNTS and words[-1].lower() in _ID_WORDS:
        return True
    # Codes such as 41051 have one length, and come in runs that lie far apart.
    steps = np.diff(distinct)
    has_one_length = len({len(f"{x:.0f}") for x in distinct[[0, -1]]}) == 1
    return bool(has_one_length and distinct[0] >= 10_000 and np.mean(steps <= 2) > 0.7)


def encode(values: pd.Series, notes: Notes | None = None) -> tuple[np.ndarray, list[str]]:
    """One standardised column for numbers, or an indicator for each level; and their names."""
    if holds_dates(values):
        times, unit = elapsed(values)
        values = pd.Series(times, values.index, name=values.name)
        if notes is not None:
            notes.add(f"Covariate {values.name!r} holds dates or times, and enters as {unit}.")
    if values.iloc[:100].nunique() < 2 and values.nunique() < 2:  # a few rows mostly settle it
        raise ValueError(f"Covariate {values.name!r} is constant in the rows used. Leave it out.")
    categorical = isinstance(values.dtype, pd.CategoricalDtype)
    kind = "categorical" if categorical else types.infer_dtype(values)
    if kind.startswith("mixed") and _parse(values).notna().all():
        kind = "floating"  # a spreadsheet's column, with some numbers typed as text
    if kind not in ("categorical", "boolean", "string", "mixed", "mixed-integer"):
        array = numbers(values, "Covariate")
        return ((array - array.mean()) / array.std())[:, None], [str(values.name)]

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
            f"The limit is {MAX_LEVELS}, and half the rows. If it names groups, give it as "
            + option("absorb")
            + ". Or is it numbers stored as text?"
        )
    indicators = (codes[:, None] == np.arange(len(levels))).astype(float)
    return indicators, [f"{values.name}={level}" for level in levels]


def checked_events(
    options: Options, events: pd.Series, sizes: pd.Series | None, notes: Notes
) -> tuple[np.ndarray, np.ndarray]:
    """The events and their trials or exposures, once they are known to be possible."""
    name, binomial = f"Outcome {events.name!r}", options.family == "binomial"
    if binomial and sizes is None:
        advice = "Recode an answer as 0 and 1. For successes, name the " + option("trials") + "."
        refuse_rows(events, ~events.isin([0, 1]), f"{name} is neither 0 nor 1", advice)
    why = "A count cannot be. If these are differences of a running total, correct that total."
    refuse_rows(events, events < 0, f"{name} is negative", why)
    if sizes is None:
        return events.to_numpy(), np.ones(len(events))
    column, correct = f"Column {sizes.name!r}", "Correct those rows."
    refuse_rows(sizes, sizes < 0, f"{column} is negative", correct)
    if binomial and events.max() <= 1 and fractional(events).any():
        notes.add(f"{name} lies between 0 and 1, and was taken as the share of {sizes.name!r}.")
        events = events * sizes
    elif binomial:
        why = "Give the number of successes, or their share: a percentage divided by 100."
        refuse_rows(events, fractional(events), f"{name} is not a whole number", why)
        refuse_rows(events, events > sizes, f"{name} exceeds its trials, {sizes.name!r},", correct)
    elif fractional(events).any():
        notes.add(
            f"{name} is not a count, and was taken as an amount to divide by {sizes.name!r}. If it "
            "is a rate already, leave out " + option("exposure") + "."
        )
    if binomial:
        refuse_rows(sizes, fractional(sizes), f"{column} is not a whole number of trials", correct)
    unexposed = (sizes == 0) & (events > 0)
    refuse_rows(events, unexposed, f"{name} is positive where {sizes.name!r} is 0", correct)
    return events.to_numpy(), sizes.to_numpy()


def fractional(values: pd.Series | np.ndarray) -> np.ndarray:
    """Which values are not whole numbers."""
    return np.asarray(np.abs(values - np.round(values)) > 1e-6 * np.minimum(np.abs(values), 1))
