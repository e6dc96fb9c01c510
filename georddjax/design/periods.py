"""The periods of a before-and-after design, from a column of numbers or dates."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from georddjax._support.messages import option
from georddjax.design.columns import id_text, plain_id, refuse_rows
from georddjax.design.dates import elapsed, holds_dates

MOST_PERIODS, _BINS = 60, 12  # more periods are grouped, into this many before and after
_MONTH_OR_QUARTER = re.compile(r"\d{4}(-0[1-9]|-1[0-2]|-?Q[1-4])")


class Periods(NamedTuple):
    """The periods in order."""

    labels: list[Any]  # the user's value for each, or the first of those grouped into it
    before: int  # how many of them precede the start


def read_periods(
    values: pd.Series, start: Any, units: pd.Series | None, notes: list[str]
) -> tuple[np.ndarray, Periods]:
    """Each row's position among the periods, and those. `units` are the rows' ids."""
    times, begins = _on_one_axis(values, start)
    first, last = (plain_id(values.iloc[row]) for row in (times.argmin(), times.argmax()))
    if begins <= times.min() or begins > times.max():
        raise ValueError(
            f"No period is {'before' if begins <= times.min() else 'at or after'} the start "
            f"({plain_id(start)}): {values.name!r} runs from {first} in row "
            f"{values.index[times.argmin()]} to {last} in row {values.index[times.argmax()]}. Set "
            + option("start")
            + " to the first period under the policy."
        )
    if units is not None:
        twice = pd.DataFrame({"unit": units.to_numpy(), "time": times}).duplicated(keep=False)
        problem = f"A unit of {units.name!r} appears more than once in a period of {values.name!r},"
        refuse_rows(units, twice, problem, "Keep one row for each unit and period.")

    edges = np.unique(times)
    if len(edges) > MOST_PERIODS:
        shares, count = np.arange(_BINS) / _BINS, len(edges)
        phases = times[times < begins], times[times >= begins]
        edges = np.unique([np.quantile(part, shares, method="lower") for part in phases])
        notes.append(
            f"The {count:,} values of {values.name!r} were grouped into {len(edges)} periods, each "
            "named by its first."
        )
    labels = [plain_id(values.iloc[np.argmax(times == edge)]) for edge in edges]
    return np.searchsorted(edges, times, "right") - 1, Periods(labels, int(np.sum(edges < begins)))


def _on_one_axis(values: pd.Series, start: Any) -> tuple[np.ndarray, float]:
    codes, distinct = pd.factorize(values)
    labels = values.index[np.unique(codes, return_index=True)[1]]
    found = pd.Series(list(map(_as_period, distinct)), labels, object, values.name)
    is_year = holds_dates(found) and re.fullmatch(r"\d{4}", id_text(start))
    begins = pd.Series(
        [_as_period(f"{id_text(start)}-01" if is_year else start)], ["start"], object
    )
    if holds_dates(found) and holds_dates(begins):
        both = pd.concat([found, begins]).rename(values.name)
        # Unless both have a time zone, a start means the clock where the data were recorded.
        times = elapsed(both, "Period", local=not all(map(_has_zone, both.iloc[-2:])))[0]
        return times[:-1][codes], times[-1]
    if not holds_dates(found):
        times = pd.to_numeric(found, errors="coerce").to_numpy(float)[codes]
        advice = "Give numbers, or dates such as 2020-01-31."
        refuse_rows(values, ~np.isfinite(times), f"Period {values.name!r} is not a time", advice)
        if not holds_dates(begins) and np.isfinite(at := pd.to_numeric(begins, "coerce").iloc[0]):
            rounded = float(np.float32(at))  # as the periods are, if they were stored so
            return times, rounded if at % 1 and rounded in times else float(at)
    raise ValueError(
        option("start") + f" is {start!r}, but must be a "
        f"{'date' if holds_dates(found) else 'number'} like those in {values.name!r}, such as "
        f"{plain_id(distinct[-1])}."
    )


def _as_period(value: Any) -> Any:
    is_span = isinstance(value, str) and _MONTH_OR_QUARTER.fullmatch(value.strip())
    return pd.Period(value.strip()) if is_span else value


def _has_zone(value: Any) -> bool:
    if isinstance(value, str):
        return bool(re.search(r":\d\d(\.\d+)? ?(Z|UTC|[+-]\d\d:?\d\d)$", value.strip()))
    return getattr(value, "tzinfo", None) is not None
