"""Spans against dates, and the times of an event study."""

import datetime

import pandas as pd
import pytest

from georddjax._support.messages import Notes
from georddjax.columns.periods import read_periods, since_start


def read(labels, start):
    """The calendar, the number of periods before the start, and the notes."""
    return *read_periods(pd.Series(labels, name="t"), start, notes := Notes())[1:], notes


@pytest.mark.parametrize("year", [2015, 2020, 2021, 2026])
def test_weeks_are_those_of_iso_8601(year):
    weeks = [f"{year - 1}-W52", *(f"{year}-W{week:02}" for week in (1, 2, 3))]
    assert read(weeks, datetime.date.fromisocalendar(year, 2, 1))[1:] == (2, [])


@pytest.mark.parametrize(
    "labels",
    [
        ["FY2018", "FY2019", "FY2020"],
        ["Spring 2018", "Fall 2018", "Spring 2019"],
        ["17/18", "18/19"],
    ],
)
def test_a_date_cannot_be_placed_among_spans_that_follow_a_custom(labels):
    dates = ["2017-10-01", "2018-03-01", "2018-10-01", "2019-03-01"]
    for periods, start in ((labels, "2018-09-01"), (labels, "2018Q3"), (dates, labels[1])):
        with pytest.raises(ValueError, match="do not say on which day"):
            read(periods, start)
    assert read(labels, labels[1])[1:] == (1, [])


@pytest.mark.parametrize(
    "labels", [["2019Q4", "2020Q1", "2020Q2"], pd.period_range("2020-01", "2020-03", freq="M")]
)
def test_a_start_within_a_period_gets_a_warning(labels):
    _, before, (note,) = read(labels, "2020-02-15")
    assert before == 2
    assert f"within the period {labels[1]}" in note.text


@pytest.mark.parametrize(
    ("labels", "start", "times", "unit"),
    [
        ([1990, 2000, 2010], 2000, [-1, 0, 1], "periods"),
        ([201911, 201912, 202001], 202001, [-2, -1, 0], "periods"),
        (["2020-01", "2020-02", "2020-03", "2020-04"], "2020-03", [-2, -1, 0, 1], "periods"),
        ([2001, 2004, 2005, 2011], 2003, [-2, 1, 2, 8], "units of t"),
        (["2019-06-30", "2020-06-30", "2023-06-30"], "2020-06-30", [-1, 0, 3], "years"),
        (["2020-01", "2020-02", "2020-03", "2020-09"], "2020-03", [-2, -1, 0, 6], "months"),
    ],
)
def test_uneven_periods_keep_their_spacing(labels, start, times, unit):
    found = since_start(read(labels, start)[0])
    assert (list(found[0]), found[1]) == (times, unit)
