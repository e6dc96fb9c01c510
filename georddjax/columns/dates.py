"""Dates, times and durations of every type, and quarters, weeks and seasons, as numbers."""

import datetime
import re
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from georddjax._support.messages import Message, listed

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_SEASONS = {"winter": 1, "spring": 4, "summer": 7, "autumn": 10, "fall": 10}
_DAYS = {"week": 7, "month": 28, "named": 28, "quarter": 90, "half": 181}
_GAP, _YEAR, _LONG = r"[-_ /.:']*", r"(?P<year>\d{4}|\d\d)", r"(?P<year>\d{4})"
_PARTS = (
    r"q(?P<quarter>[1-4])",
    r"[hs](?P<half>[12])",
    r"m(?P<month>0?[1-9]|1[0-2])",
    r"w(?P<week>0?[1-9]|[1-4]\d|5[0-3])",
    rf"(?P<named>{'|'.join(_MONTHS)})[a-z]*",
    rf"(?P<season>{'|'.join(_SEASONS)})",
)
# The first form that fits a whole column reads it, so 2011-12 is a month only among months.
_FORMS = [
    re.compile(form)
    for form in (
        rf"{_LONG}[-/.](?P<month>0?[1-9]|1[0-2])",
        rf"(?P<month>0?[1-9]|1[0-2])[-/.]{_LONG}",
        rf"(?:fy ?)?{_YEAR}[-/–](?P<next>\d{{4}}|\d\d)",
        rf"fy ?{_YEAR}",
        rf"(?P<quarter>[1-4])q{_GAP}{_YEAR}",
        *(rf"(?:fy ?)?{_YEAR}{_GAP}{part}" for part in _PARTS),
        *(rf"{part}{_GAP}(?:fy ?)?{_YEAR}" for part in _PARTS),
    )
]
_DAY = pd.Timedelta(days=1)
_CLOCK = r"(?:[ T]\d{1,2}:\d\d.*)?"
_YEAR_FIRST = re.compile(rf"\d{{4}}([-/.])\d\d?\1\d\d?{_CLOCK}")
_YEAR_LAST = re.compile(rf"(\d\d?)[-/.](\d\d?)(?:[-/.]\d{{4}}|/\d\d){_CLOCK}")
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]*\.?"
_NAMED = re.compile(
    rf"(?:\d\d?[- ]?{_MONTH}[- ]?|{_MONTH} \d\d?,? )\d\d(?:\d\d)?{_CLOCK}", re.IGNORECASE
)
_SHORT_YEAR = re.compile(
    rf"(\d\d?/\d\d?/|\d\d?[- ]?{_MONTH}[- ]?|{_MONTH} \d\d?,? )(\d\d)({_CLOCK})", re.IGNORECASE
)
_DURATIONS = datetime.timedelta | np.timedelta64
_MOMENTS = datetime.date | np.datetime64 | pd.Period
_AS_LEVELS = Message('.astype("category").', "--categorical.")


class Spans(NamedTuple):
    """Spans of one kind."""

    first_days: list[pd.Timestamp]
    days: int | None  # the least length of one; None if their dates are a matter of custom


def read_spans(texts: Sequence[str], name: object) -> Spans | None:
    """If all are written in one known form. A school or fiscal year is dated 1 January."""
    for form in _FORMS:
        matches = [form.fullmatch(text.strip().lower()) for text in texts]
        fields = [match.groupdict() for match in matches if match]
        if len(fields) == len(texts) and all(map(_is_consecutive, fields)):
            years = full_years([parts["year"] for parts in fields], name)
            days = next((_DAYS[part] for part in fields[0] if part in _DAYS), None)
            # 2009-10 and 2010-11 together are more likely school years than months.
            is_fiscal = "fy" in texts[0].lower() or (
                len(fields) > 1 and all(map(_is_two_years, texts))
            )
            return Spans([*map(_first_day, years, fields)], None if is_fiscal else days)
    return None


def _is_two_years(text: str) -> bool:
    match = re.fullmatch(r"(\d{4})[-/](\d\d)", text.strip())
    return match is not None and _is_consecutive({"year": match[1], "next": match[2]})


def _is_consecutive(parts: dict[str, str]) -> bool:
    return "next" not in parts or (int(parts["next"]) - int(parts["year"])) % 100 == 1


def _first_day(year: int, parts: dict[str, str]) -> pd.Timestamp:
    month = int(parts.get("month", 1)) + 3 * (int(parts.get("quarter", 1)) - 1)
    month += 6 * (int(parts.get("half", 1)) - 1)
    if "named" in parts:
        month = 1 + _MONTHS.index(parts["named"])
    month = _SEASONS.get(parts.get("season", ""), month)
    if "week" in parts:  # ISO 8601: the first week is the one that holds 4 January
        return pd.Timestamp.fromisocalendar(year, 1, 1) + pd.Timedelta(weeks=int(parts["week"]) - 1)
    return pd.Timestamp(year, month, 1)


def full_years(years: Sequence[str], name: object) -> list[int]:
    """With centuries for those of two digits, which are taken to span as few years as they can.

    The last of them then lies between 1950 and 2049.
    """
    short = np.unique([int(year) for year in years if len(year) == 2])
    if len(short) == 0:
        return list(map(int, years))
    gaps = np.diff(short, append=short[0] + 100)
    if gaps.max() < 30:
        raise ValueError(
            f"The two-digit years in column {name!r} do not show their centuries. Write the years "
            "with four digits."
        )
    last = 1950 + (int(short[gaps.argmax()]) - 50) % 100
    return [int(x) if len(x) > 2 else last - (last - int(x)) % 100 for x in years]


def _is_temporal(value: object) -> bool:
    if isinstance(value, str):
        return any(form.fullmatch(value.strip()) for form in (_YEAR_FIRST, _YEAR_LAST, _NAMED))
    return isinstance(value, _MOMENTS | _DURATIONS | datetime.time)


def holds_dates(values: pd.Series) -> bool:
    """Whether most of a column's values are dates, times or durations, typed or as text."""
    if isinstance(values.dtype, pd.CategoricalDtype) or values.dtype.kind in "biuf":
        return False
    filled = values.dropna()
    spread = filled.iloc[:: 1 + len(filled) // 1000]
    return 2 * sum(map(_is_temporal, spread)) > len(spread)


def elapsed(
    values: pd.Series, role: str = "Covariate", local: bool = False
) -> tuple[np.ndarray, str]:
    """A column that `holds_dates`, with none missing, as numbers; and what those count.

    Times with a zone are taken in UTC, or if `local`, as their own clocks show them.
    """
    as_levels = " If the values are codes, use " + _AS_LEVELS if role == "Covariate" else ""
    codes, distinct = pd.factorize(values)
    levels = list(distinct)
    if all(isinstance(value, _DURATIONS) for value in levels):
        return np.asarray(pd.to_timedelta(levels) / _DAY)[codes], "days"
    if all(isinstance(value, datetime.time) for value in levels):
        hours = [time.hour + time.minute / 60 + time.second / 3600 for time in levels]
        return np.array(hours)[codes], "hours since midnight"

    day_first = _is_day_first(
        [x.strip() for x in levels if isinstance(x, str)], values.name, as_levels
    )
    moments = [_moment(value, day_first, local) for value in _with_centuries(levels, values.name)]
    if None in moments:
        first = moments.index(None)
        raise ValueError(
            f"{role} {values.name!r} holds mostly dates, but row "
            f"{values.index[codes == first][0]} has {listed([levels[first]])}. Write it as a date, "
            "such as 2020-01-31." + as_levels
        )
    stamps = np.array(moments, "datetime64[us]")
    days = (stamps - stamps.min()) / np.timedelta64(1, "D")
    return days[codes], f"days since {stamps.min().astype('datetime64[D]')}"


def has_zone(value: object) -> bool:
    """Whether a date or a time, typed or as text, says its offset from UTC."""
    if isinstance(value, str):
        return bool(re.search(r":\d\d(\.\d+)? ?([AP]M ?)?(Z|UTC|GMT|[+-]\d)", value, re.IGNORECASE))
    return getattr(value, "tzinfo", None) is not None


def _with_centuries(values: list, name: Hashable) -> list:
    """The same values, with four digits for each year that a text gives in two."""
    matches = [_SHORT_YEAR.fullmatch(x.strip()) if isinstance(x, str) else None for x in values]
    years = iter(full_years([match[2] for match in matches if match], name))
    return [f"{m[1]}{next(years)}{m[3]}" if m else x for x, m in zip(values, matches, strict=True)]


def _is_day_first(texts: list[str], name: Hashable, advice: str) -> bool:
    """The order of day and month in texts such as 01/02/2020, which some text must show."""
    matches = [match for match in map(_YEAR_LAST.fullmatch, texts) if match]
    day_first, month_first = (any(int(match[i]) > 12 for match in matches) for i in (1, 2))
    unclear = [match[0] for match in matches if int(match[1]) != int(match[2])]
    if unclear and day_first == month_first:
        raise ValueError(
            f"The dates in column {name!r}, such as {unclear[0]!r}, do not show whether the day or "
            "the month comes first. Write them as year-month-day, such as 2020-01-31." + advice
        )
    return day_first


def _moment(value: object, day_first: bool, local: bool) -> np.datetime64 | None:
    """None if it is no date."""
    if not _is_temporal(value) or isinstance(value, _DURATIONS | datetime.time):
        return None
    if isinstance(value, str):
        value = value.strip()
        if match := _YEAR_LAST.fullmatch(value):
            day, month = match.groups() if day_first else match.groups()[::-1]
            if int(month) > 12:
                return None
            value = f"{month}/{day}/{value[match.end(2) + 1 :]}"
    try:
        stamp = pd.Timestamp(value.start_time if isinstance(value, pd.Period) else value)
        return (stamp.tz_localize(None) if local else stamp).asm8
    except ValueError:
        return None
