"""Files as people save them give the clean file's table, or a message that names the cause."""

import gzip
import shutil

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

from georddjax._support.messages import Notes
from georddjax.files.cells import as_number
from georddjax.files.points import Source, read_points, read_shapes
from tests.support.cases import assert_close
from tests.support.towns import values_of

CLEAN = """lon,lat,sale_price,area,kind
-73.9,40.7,1250000,80.5,café
-73.8,40.6,980000,120,house
-73.85,40.65,415500,64.25,house
"""
TABLE = pd.DataFrame(
    [line.split(",") for line in CLEAN.split()[1:]], columns=CLEAN.split()[0].split(",")
)
TABLE = TABLE.astype(dict.fromkeys(TABLE.columns[:4], float))
LAYER = gpd.GeoDataFrame(
    TABLE.iloc[:, 2:], geometry=gpd.points_from_xy(TABLE.lon, TABLE.lat), crs=4326
)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def read(path, categorical=(), drop_missing=False, notes=None, **said):
    points = read_points(
        Source(path=path, **said),
        numeric={"sale_price": "outcome"},
        covariates=["area", "kind"],
        categorical=categorical,
        treatment=None,
        drop_missing=drop_missing,
        notes=Notes() if notes is None else notes,
    )
    values_of(points, "sale_price", ("area", "kind"), drop_missing=drop_missing)
    return points


def assert_clean(points):
    assert_close(points[["sale_price", "area"]].to_numpy(float), TABLE.iloc[:, 2:4].to_numpy())
    assert_close(points.to_crs(4326).get_coordinates().to_numpy(), TABLE.iloc[:, :2].to_numpy())
    assert list(points["kind"]) == list(TABLE["kind"])
    assert points["area"].dtype == float


@pytest.fixture
def write(tmp_path):
    def to_file(content, name="points.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return to_file


SAME = {
    "clean": CLEAN,
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    "gzip": gzip.compress(CLEAN.encode()),
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "old mac lines": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "  "),
    "padded cells": CLEAN.replace(",", " , "),
    "decimal commas": GERMAN,
    "separator hint": "sep=;\n" + GERMAN,
    "german thousands": GERMAN.replace("1250000", "1.250.000,00 €").replace("980000", "980.000"),
    "dollars": CLEAN.replace("1250000", '"$1,250,000"').replace("980000", '"980,000"'),
    "headers": CLEAN.replace("lon,lat,sale_price", " Longitude,LAT , Sale Price"),
    "title rows": "Sales; all, of 2020\nSource: the city,,,,\n\n" + CLEAN,
    "empty rows": CLEAN.replace("house\n", "house\n\n,,,,\n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "wide digits and fixed spaces": CLEAN.replace("980000", "９８０\u202f000"),
    "true minus signs": CLEAN.replace("-", "−"),
    "a hole in an unused column": CLEAN.replace("kind\n", "kind,notes\n").replace(
        "café", "café,NA"
    ),
}


@pytest.mark.parametrize("form", SAME)
def test_text_forms(write, form):
    assert_clean(read(write(SAME[form])))


REFUSED = {
    "stray word": (CLEAN.replace("120", "unknown"), "mostly numbers.*row 3: 'unknown'"),
    "footnote": (CLEAN.replace("980000", "980000¹"), "row 3: '980000¹'"),
    "word in the outcome": (CLEAN.replace("980000", "sold"), "row 3: 'sold'"),
    "missing outcome": (CLEAN.replace("980000", "NA"), "missing values in 1 row, first in row 3"),
    "missing coordinate": (CLEAN.replace("-73.8,", ","), "'lon' has missing values"),
    "total row": (CLEAN + "Total,,2645500,,\n", "'lat' has missing values.*row 5"),
    "unquoted thousands": (CLEAN.replace("1250000", "1,250,000"), "Row 2 has 7 fields"),
    "open quote": (CLEAN.replace("café", '"café,'), "unbalanced quotes"),
    "mixed marks": (CLEAN.replace("80.5", '"80,5"'), "mixes decimal points and commas"),
    "ambiguous": (CLEAN.replace(",", ";").replace("1250000", "1.250"), "could be 1.25 or 1250"),
    "case": (CLEAN.replace("house\n-", "House\n-"), "both 'House' and 'house'"),
    "twice": (
        CLEAN.replace("lon,", "Area,lon,").replace(",area", ",AREA").replace("\n-", "\n1,-"),
        "could be",
    ),
    "unknown column": (CLEAN.replace("sale_price", "sale_prices"), "Did you mean 'sale_prices'"),
    "no coordinates": (CLEAN.replace("lon,lat", "a,b"), "--x and --y"),
    "stray byte": (CLEAN.encode().replace(b"house", b"ho\xffuse"), "but line 3 is not"),
    "empty": ("", "no rows"),
    "binary": (bytes(range(256)), "not a text file"),
}


@pytest.mark.parametrize("form", REFUSED)
def test_refusals(write, form):
    content, message = REFUSED[form]
    with pytest.raises(ValueError, match=message):
        read(write(content))


@pytest.mark.parametrize(
    ("text", "point", "comma"),
    [
        ("(1,250.5)", -1250.5, None),
        ("1 250,5", None, 1250.5),
        ("1'250.5", 1250.5, None),
        ("1,250", 1250, 1.25),
        ("0,250", None, 0.25),
        ("-$3", -3, -3),
        ("1,5E3", None, 1500),
        ("1,25,0", None, None),
        ("1_000", None, None),
    ],
)
def test_numbers(text, point, comma):
    assert (as_number(text, "."), as_number(text, ",")) == (point, comma)


def test_options_settle_what_is_ambiguous(write):
    ambiguous = write(REFUSED["ambiguous"][0])
    assert read(ambiguous, decimal=".")["sale_price"].iloc[0] == 1.25
    polish = write(CLEAN.replace("café", "łódź").encode("cp1250"))
    assert read(polish, encoding="cp1250")["kind"].iloc[0] == "łódź"
    assert read(write(CLEAN), categorical=["area"])["area"].dtype == "category"
    feet = LAYER.to_crs(2263)
    renamed = write(
        pd.DataFrame(TABLE.iloc[:, 2:]).assign(e=feet.geometry.x, n=feet.geometry.y).to_csv()
    )
    assert_clean(read(renamed, x="E", y="N", crs="EPSG:2263"))


def test_what_is_skipped_or_assumed_is_noted(write):
    notes = Notes()
    text = "Title\n" + CLEAN.replace("1250000", '"$1,250,000"') + "\n,,5,5,flat\n"
    found = read(write(text.encode("cp1252")), drop_missing=True, notes=notes)
    assert_clean(found[:-1])
    assert found.geometry.x.isna().tolist() == [False, False, False, True]
    for part in ("Windows-1252", "1 row above", "1 empty row", "read as 1250000"):
        assert any(part in note for note in notes.shown())


@pytest.mark.parametrize("ending", ["gpkg", "shp", "geojson", "fgb", "parquet", "zip", "wkt.csv"])
def test_gis_formats(tmp_path, ending):
    path, layer = tmp_path / f"points.{ending}", LAYER.to_crs(2263)
    if ending == "parquet":
        layer.to_parquet(path)
    elif ending == "wkt.csv":
        layer.to_wkt(rounding_precision=-1).to_csv(path)
    elif ending == "zip":
        (tmp_path / "export" / "inner").mkdir(parents=True)
        layer.to_file(tmp_path / "export" / "inner" / "points.shp")
        shutil.make_archive(tmp_path / "points", "zip", tmp_path / "export")
    else:
        layer.to_file(path, **({"SPATIAL_INDEX": "NO"} if ending == "fgb" else {}))
    assert_clean(read(path, crs="EPSG:2263" if ending == "wkt.csv" else None))


def test_excel_stata_and_plain_parquet(tmp_path):
    with pd.ExcelWriter(tmp_path / "points.xlsx") as book:
        pd.DataFrame([["About", "this file"]]).to_excel(book, sheet_name="Notes")
        TABLE.assign(area=["80.5", 120, 64.25]).to_excel(
            book, sheet_name="Data", startrow=3, startcol=1
        )
        book.sheets["Data"]["A1"] = "Sales in 2020"
    TABLE.astype({"kind": "category"}).to_stata(tmp_path / "points.dta", version=118)
    TABLE.to_parquet(tmp_path / "points.parquet")
    for ending in ("xlsx", "dta", "parquet"):
        assert_clean(read(tmp_path / f"points.{ending}"))


def test_several_layers_need_a_choice(tmp_path):
    path = tmp_path / "all.gpkg"
    LAYER.to_file(path, layer="sales")
    gpd.GeoDataFrame({"ID": [19.0]}, geometry=[shapely.box(0, 0, 1, 1)], crs=4326).to_file(
        path, layer="zones"
    )
    with pytest.raises(ValueError, match="2 layers.*'sales', 'zones'"):
        read(path)
    assert_clean(read(path, layer="sales"))
    assert np.array_equal(read_shapes(Source(path=path, layer="zones"), "id", [])["id"], [19])


@pytest.mark.parametrize("name", ["points.gpkg", "points.xlsx", "points.dta", "points.zip"])
def test_damaged_and_absent_files(write, name):
    path = write("not what the ending says", name)
    with pytest.raises(ValueError, match="Cannot read"):
        read(path)
    with pytest.raises(ValueError, match=f"There is no file.*Did you mean '{name}'"):
        read(path.with_stem("point"))
