"""Quarters, months, weeks and seasons as people write them, and years of two digits."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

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


class Spans(NamedTuple):
    """Spans of one kind."""

    first_days: list[pd.Timestamp]
    days: int | None  # the least length of one; None if their dates are a matter of custom


def read_spans(texts: Sequence[str], name: object) -> Spans | None:
    """If all are written in one known form. A school or fiscal year is dated 1 January."""
    for form in _FORMS:
        matches = [form.fullmatch(text.strip().lower()) for text in texts]
        found = [match.groupdict() for match in matches if match]
        if len(found) == len(texts) and all(map(_is_consecutive, found)):
            years = full_years([parts["year"] for parts in found], name)
            days = next((_DAYS[part] for part in found[0] if part in _DAYS), None)
            # 2009-10 and 2010-11 together are more likely school years than months.
            is_fiscal = "fy" in texts[0].lower() or (
                len(found) > 1 and all(map(_is_two_years, texts))
            )
            return Spans([*map(_first_day, years, found)], None if is_fiscal else days)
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
