"""The periods of a before-and-after design, from a column of numbers or dates."""

import re
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from georddjax._support.messages import Notes, listed, option
from georddjax.columns.dates import Spans, elapsed, has_zone, holds_dates, read_spans
from georddjax.columns.encoding import answer
from georddjax.columns.lookup import id_text, plain_id, refuse_rows

_PHASES = {"pre": 0.0, "before": 0.0, "baseline": 0.0, "post": 1.0, "after": 1.0, "endline": 1.0}


def read_periods(
    values: pd.Series, start: Hashable, notes: Notes
) -> tuple[np.ndarray, pd.Series, int]:
    """Each row's rank among the distinct times; the user's value for each rank; that of `start`.

    The values are indexed by their time since the start, in days if they are dates.
    """
    times, (begins,) = on_one_axis(values, [start])
    first, last = (plain_id(values.iloc[row]) for row in (times.argmin(), times.argmax()))
    if begins <= times.min() or begins > times.max():
        raise ValueError(
            f"No period is {'before' if begins <= times.min() else 'at or after'} the start "
            f"({plain_id(start)}): {values.name!r} runs from {first} in row "
            f"{values.index[times.argmin()]} to {last} in row {values.index[times.argmax()]}. Set "
            + option("start")
            + " to the first period under the policy."
        )
    distinct, rows, ranks = np.unique(times, return_index=True, return_inverse=True)
    calendar, before = values.iloc[rows].set_axis(distinct - begins), int(np.sum(distinct < begins))
    if -calendar.index[before - 1] < _days_in(calendar, before - 1):
        notes.warn(
            f"the start ({plain_id(start)}) falls within the period "
            f"{plain_id(calendar.iloc[before - 1])}, which is partly under the policy, but counts "
            "as before it. Leave that period out, or give it as the start."
        )
    return ranks, calendar, before


def _days_in(calendar: pd.Series, position: int) -> float:
    """The length of one period, or 0 if it is a moment or its length is not known."""
    if isinstance(period := calendar.iloc[position], pd.Period):
        return (period.end_time - period.start_time) / pd.Timedelta(days=1) - 1e-6
    spans = _spans(calendar)
    return (spans and spans.days) or 0


def _spans(values: pd.Series) -> Spans | None:
    return read_spans([*values], values.name) if all(isinstance(x, str) for x in values) else None


def since_start(calendar: pd.Series) -> tuple[np.ndarray, str]:
    """For each value of `read_periods`, a time for an event study; and its unit.

    Evenly spaced periods are counted. For others, one count would mix different lengths of time.
    """
    since = calendar.index.to_numpy(float)
    gaps, numbers = np.diff(since), _as_numbers(calendar.astype(object), [])
    # Large numbers may be codes, such as 202001, whose differences mean nothing.
    is_time = holds_dates(_dated(calendar)) if numbers is None else numbers.max() < 1e4
    if gaps.max() < 1.2 * gaps.min() or not is_time:
        return np.arange(len(since)) - np.sum(since < 0), "periods"
    if numbers is not None:
        return since.round(6), f"units of {calendar.name}"
    for unit, days in (("years", 365.25), ("months", 30.44)):
        if gaps.min() > 0.9 * days:
            return np.floor(since / days + 0.1).clip(max=np.where(since < 0, -1, np.inf)), unit
    return since.round(6), "days"


def on_one_axis(values: pd.Series, starts: Sequence[Hashable]) -> tuple[np.ndarray, np.ndarray]:
    """The rows' times and some starts as numbers, which keep their order."""
    codes, distinct = pd.factorize(values)
    labels = values.index[np.unique(codes, return_index=True)[1]]
    periods = pd.Series(list(distinct), labels, object, values.name)
    for read in (_as_dates, _as_numbers, _as_words):
        if (axis := read(periods, starts)) is not None:
            return axis[: len(periods)][codes], axis[len(periods) :]
    texts = list(map(id_text, starts))
    if isinstance(values.dtype, pd.CategoricalDtype) and values.dtype.ordered:
        order = list(map(id_text, values.dtype.categories))
        if set(texts) <= set(order):
            return values.cat.codes.to_numpy(float), np.array([*map(order.index, texts)], float)
    elif _as_words(periods, []) is None and not holds_dates(_dated(periods)):
        numbers = pd.to_numeric(periods, errors="coerce").to_numpy(float)[codes]
        advice = "Give numbers, dates such as 2020-01-31, or spans such as 2020Q1, in one form."
        refuse_rows(values, ~np.isfinite(numbers), f"Period {values.name!r} is not a time", advice)
    kind = (
        "date"
        if holds_dates(_dated(periods))
        else "number"
        if _as_numbers(periods, []) is not None
        else "value"
    )
    raise ValueError(
        option("start")
        + f" is {listed(starts)}, but must be a {kind} like those in {values.name!r}, "
        f"such as {plain_id(distinct[-1])}."
    )


def _as_words(periods: pd.Series, starts: Sequence[Hashable]) -> np.ndarray | None:
    phases = [_PHASES.get(id_text(x).lower(), answer(x)) for x in (*periods, *starts)]
    return None if np.isnan(phases).any() else np.array(phases)


def _as_numbers(periods: pd.Series, starts: Sequence[Hashable]) -> np.ndarray | None:
    both = pd.Series([*periods, *starts], dtype=object)
    if holds_dates(periods) or holds_dates(both[len(periods) :]):
        return None
    axis = pd.to_numeric(both, errors="coerce").to_numpy(float, copy=True)
    rounded = axis.astype(np.float32).astype(float)  # as the periods are, if they were stored so
    stored = (
        (np.arange(len(axis)) >= len(periods))
        & (axis != np.round(axis))
        & np.isin(rounded, axis[: len(periods)])
    )
    return np.where(stored, rounded, axis) if np.isfinite(axis).all() else None


def _as_dates(periods: pd.Series, starts: Sequence[Hashable]) -> np.ndarray | None:
    together = _dated(pd.Series([*periods, *starts], dtype=object, name=periods.name))
    dates = _dated(periods)
    if not holds_dates(dates):
        return None
    if isinstance(together.iloc[0], pd.Timestamp) and isinstance(periods.iloc[0], str):
        both = together  # the starts are written as the periods are, and share their centuries
    else:
        begins = pd.Series(
            [_start_among(x, dates.iloc[0]) for x in starts], ["start"] * len(starts), object
        )
        if not all(holds_dates(begins.iloc[[index]]) for index in range(len(begins))):
            return None
        _refuse_customs(periods, starts)
        both = pd.concat([dates, begins]).rename(periods.name)
    # Unless both have a time zone, a start means the clock where the data were recorded.
    return elapsed(both, "Period", local=not all(map(has_zone, both.iloc[[0, -1]])))[0]


def _refuse_customs(periods: pd.Series, starts: Sequence[Hashable]) -> None:
    """School years, fiscal years and seasons begin on days that differ from place to place."""
    for text in map(id_text, starts):
        kinds = _spans(periods), read_spans([text], "start")
        is_year = re.fullmatch(r"\d{4}(-01-01)?", text) or (
            "fy" in text.lower() and isinstance(periods.iloc[0], pd.Period)
        )
        if not is_year and any(spans and spans.days is None for spans in kinds):
            raise ValueError(
                option("start") + f" is {text}, which cannot be placed among the periods in "
                f"{periods.name!r}: school years, fiscal years and seasons do not say on which day "
                "they begin. Give the first of those periods that is under the policy."
            )


def _dated(periods: pd.Series) -> pd.Series:
    """With spans such as "2019q3" as their first days, if all the values are such."""
    spans = _spans(periods)
    return (
        periods
        if spans is None
        else pd.Series(spans.first_days, periods.index, object, periods.name)
    )


def _start_among(start: Hashable, period: object) -> object:
    """A year or a quarter means that of the data's own calendar, which may be a fiscal one."""
    text = id_text(start)
    is_year, days = re.fullmatch(r"\d{4}", text), read_spans([text], "start")
    if not is_year and not (days and isinstance(start, str)):
        return start
    day = days.first_days[0] if days else pd.Timestamp(int(text), 1, 1)
    calendar = period.freqstr if isinstance(period, pd.Period) else ""
    if calendar.startswith("Q") and (is_year or "q" in text.lower()):
        return pd.Period(f"{day.year}Q{day.quarter}", calendar)
    if calendar.startswith("Y") and (is_year or "fy" in text.lower()):
        return pd.Period(year=day.year, month=pd.Period(period).month, freq=calendar)
    return day
