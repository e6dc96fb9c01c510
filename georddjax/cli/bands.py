"""The periods of a raster that has a band for each."""

import datetime
import re
from collections.abc import Sequence

import pandas as pd

from georddjax._support.messages import listed, message_of
from georddjax._support.notes import Notes
from georddjax.columns.periods import on_one_axis, read_periods
from georddjax.files.rasters.reading import Raster

_DATE = re.compile(
    r"(?<!\d)(?P<year>(?:18|19|20)\d\d)"
    r"(?:[-_.]?(?P<month>0[1-9]|1[0-2])(?:[-_.]?(?P<day>0[1-9]|[12]\d|3[01]))?|_?(?P<nth>[0-3]\d\d))?"
    r"(?!\d)"
)
_ADVICE = "Name each band by its own year or date, or give a file for each period."


def band_periods(
    raster: Raster, name: str, start: str | None, notes: Notes
) -> dict[int | str, int]:
    """Each period's band. `start` is None where a column of the map gives the starts."""
    labels, source = _labels(raster, start)
    if repeated := sorted({x for x in labels if labels.count(x) > 1}):
        raise ValueError(
            f"Several bands of {raster.name} have the period {listed(repeated)}, by {source}. "
            + _ADVICE
        )
    periods = [as_period(x) for x in labels]
    told = f"The periods of {raster.name} are {source}, from {labels[0]} to {labels[-1]}."
    try:
        values = pd.Series(periods, [*raster.bands], object, name)
        read_periods(values, start, Notes()) if start else on_one_axis(values, periods[-1:])
    except ValueError as error:
        raise ValueError(f"{told} " + message_of(error).replace(" in row ", " in band ")) from None
    notes.add(told)
    return dict(zip(periods, raster.bands, strict=True))


def as_period(text: str) -> int | str:
    """A whole number, if it is one."""
    return int(text) if text.isdecimal() else text


def _labels(raster: Raster, start: str | None) -> tuple[list[str], str]:
    """A text for each band, and where those come from."""
    names, numbers = [*raster.bands.values()], [*map(str, raster.bands)]
    unnamed = [n for n, x in zip(numbers, names, strict=True) if x in (n, f"Band {n}")]
    if raster.times and start not in numbers:
        return [raster.times[band] for band in raster.bands], "its bands' times"
    if unnamed == numbers:
        return numbers, "its bands' numbers"
    if unnamed and not all(x.isdecimal() and int(x) < 1000 for x in names):
        raise ValueError(f"In {raster.name}, the bands {listed(unnamed)} have no name. {_ADVICE}")
    dates = [*map(_date_within, names)]
    if not all(dates) or _suit(names, start):
        return names, "its bands' names"
    return dates, "the dates in its bands' names"


def _suit(names: Sequence[str], start: str | None) -> bool:
    """Whether the names are times as they stand, of the start's kind."""
    try:
        times, (begins,) = on_one_axis(pd.Series(names), [start or names[-1]])
    except ValueError:
        return False
    return bool(times.min() <= begins <= times.max())


def _date_within(name: str) -> str:
    """The first in a name such as 20160101_avg_rad, X2016.01 or A2016032, or nothing."""
    if (found := _DATE.search(name)) is None:
        return ""
    if found["nth"]:
        first = datetime.date(int(found["year"]), 1, 1)
        return str(first + datetime.timedelta(int(found["nth"]) - 1))
    return "-".join(filter(None, found.group("year", "month", "day")))
