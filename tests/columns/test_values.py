"""Columns of every backend and type give the numbers of the plain column."""

from decimal import Decimal

import geopandas as gpd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import georddjax as gx
from georddjax.columns.encoding import encode
from georddjax.design.regions import overlay
from georddjax.options import Options
from georddjax.sample.choosing import choose
from tests.support.cases import assert_close
from tests.support.towns import values_of


def arrow(values, kind=None):
    return pd.arrays.ArrowExtensionArray(pa.array(values, kind, from_pandas=False))


BACKENDS = {
    "arrow NaN": arrow,
    "arrow null": lambda x: pd.array([None, *x[1:]], "double[pyarrow]"),
    "arrow integers": lambda x: arrow([None, *map(int, x[1:])]),
    "arrow decimals": lambda x: arrow([None, *map(Decimal, x[1:])]),
    "masked NaN": lambda x: pd.arrays.FloatingArray(x, np.zeros(len(x), bool)),
    "masked integers": lambda x: pd.array(x, "Int64"),
    "sparse": pd.arrays.SparseArray,
    "objects": lambda x: np.array([pd.NA, *x[1:]], object),
}


@pytest.mark.parametrize("backend", BACKENDS)
def test_missing_values_in_every_role(city, design, backend):
    table = pd.DataFrame({"y": [1.0, 2, 4, 3], "x": [5.0, 1, 2, 9], "w": [1.0, 2, 3, 1]})
    clean = values_of(table[1:], "y", ("x",), "w", drop_missing=False)
    for name in table:
        holed = table.assign(**{name: BACKENDS[backend](np.r_[np.nan, table[name][1:]])})
        with pytest.raises(ValueError, match=f"'{name}' has missing values in 1 row"):
            values_of(holed, "y", ("x",), "w", drop_missing=False)
        found = values_of(holed, "y", ("x",), "w", drop_missing=True)
        for part in ("y", "covariates", "weights"):
            assert_close(getattr(found, part), getattr(clean, part))

    sales = city[0].assign(t=BACKENDS[backend](np.r_[np.nan, design.is_treated[1:]]))
    with pytest.raises(ValueError, match="missing values in 1 row"):
        gx.Design.from_border(sales, design.border, "t")
    regions = city[1].iloc[[0, 0, 1]].assign(id=BACKENDS[backend](np.array([np.nan, 19, 27])))
    assert overlay(sales, regions, "id", None, False).ids == [19, 27]


DAYS = np.array([0, 3, 45, 400, 17])
DATES = pd.Timestamp("2020-01-02") + pd.to_timedelta(DAYS, "D")
FORMATS = ("%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d-%b-%Y", "%B %d, %Y", "%FT%TZ")
TIMES = {
    "numpy": DATES,
    "zoned": DATES.tz_localize("UTC").tz_convert("Europe/Paris"),
    "dates": DATES.date,
    "periods": DATES.to_period("D"),
    "durations": DATES - DATES[0],
    "arrow dates": arrow(DATES.date),
    "arrow stamps": arrow(DATES.to_numpy()),
    "typed and text": [*DATES[:3], *DATES[3:].strftime("%Y-%m-%d")],
    **{form: DATES.strftime(form) for form in FORMATS},
}


@pytest.mark.parametrize("kind", TIMES)
def test_dates_are_elapsed_time(kind):
    table = pd.DataFrame({"y": np.arange(5), "sold": TIMES[kind]})
    found = values_of(table, "y", ("sold",), None, drop_missing=False)
    assert_close(found.covariates[:, 0], (DAYS - DAYS.mean()) / DAYS.std())
    assert "'sold' holds dates or times, and enters as days" in found.notes[0].text
    with pytest.raises(ValueError, match="Outcome 'sold' holds dates"):
        values_of(table, "sold", (), None, drop_missing=False)


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (["01/02/2020", "03/04/2020"], "whether the day or the month"),
        (["13/02/2020", "03/14/2020"], "whether the day or the month"),
        (["2020-01-02", "2020-01-03", "soon"], "row 2 has 'soon'"),
        (["2020-01-02", "2020-02-31"], "row 1 has '2020-02-31'"),
    ],
)
def test_unclear_dates(texts, message):
    with pytest.raises(ValueError, match=message):
        encode(pd.Series(texts))
    assert len(encode(pd.Series(texts, dtype="category"))[1]) == len(texts)


def test_numbers_partly_typed_as_text():
    assert_close(encode(pd.Series([1.5, "2", 7]))[0], encode(pd.Series([1.5, 2, 7]))[0])


def test_exact_repeats_are_counted_and_kept(city):
    sales = (
        city[0].iloc[np.r_[:200, 10:60]].assign(log_price=lambda x: x["log_price"] + np.arange(250))
    )
    moved, changed = sales[3:5].set_geometry(sales[3:5].translate(1)), sales[5:7].assign(kind="z")
    table = pd.concat([sales, sales[:3].assign(floor_area=0), moved.assign(log_price=0), changed])
    for rows, notes in ((table, ["Found 3 exact repeats"]), (sales, [])):
        design = gx.Design.from_regions(rows, city[1], "district", "north", "south")
        found = choose(design, Options("log_price", ("kind",)))
        assert len(found) == len(rows)
        assert [note.text[:21] for note in found.notes] == notes


def test_ids_in_the_index(city, design):
    found = gx.Design.from_regions(city[0], city[1].set_index("district"), "district", "north")
    assert np.array_equal(found.is_treated, design.is_treated)


@pytest.mark.parametrize("make", [pl.DataFrame, pl.LazyFrame, pa.table, pd.DataFrame])
def test_the_advice_for_other_frames_works(city, make):
    points = make({"x": [1.0], "y": [2.0], "price": [3.0]})
    with pytest.raises(TypeError) as error:
        gx.Design.from_regions(points, city[1], "district", "north")
    names = {"points": points, "geopandas": gpd}
    code = str(error.value).partition("CRS: ")[2].replace("...", "4326")
    exec(code.replace("; ", "; made = "), names)
    assert list(names["made"]) == ["x", "y", "price", "geometry"]
