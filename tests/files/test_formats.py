"""What each format keeps beside its cells: labels, number formats, keys and archives."""

import json
import shutil
from decimal import Decimal

import geopandas as gpd
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
import shapely

from georddjax._support.messages import Notes
from georddjax.cli.main import main
from georddjax.columns.encoding import encode
from georddjax.columns.lookup import column, read_ids
from georddjax.files.cells import ReadColumn
from georddjax.files.points import Source, read_points, read_shapes
from tests.support.cases import assert_close
from tests.support.towns import CRS, design, town

TABLE = pd.DataFrame({"lon": [3.0, 3.1, 3.2, 3.3], "lat": 45.0, "y": [0, 1, 1, 0]})
LAYER = gpd.GeoDataFrame(TABLE[["y"]], geometry=gpd.points_from_xy(TABLE.lon, TABLE.lat), crs=4326)
ZONES = gpd.GeoDataFrame(geometry=[shapely.box(0, 0, 1, 1), shapely.box(1, 0, 2, 1)], crs=4326)


def read(path, covariates=(), treatment=None, drop_missing=False, notes=None, **said):
    return read_points(
        Source(path=path, **said),
        numeric={"y": "outcome"},
        covariates=covariates,
        categorical=[],
        treatment=treatment,
        drop_missing=drop_missing,
        notes=Notes() if notes is None else notes,
    )


def ids(path, name="id"):
    return read_ids(column(read_shapes(Source(path=path), name, []), name, "region id"))


def test_stata_value_labels(tmp_path):
    columns = {"scale": [1, 4, 9, 5], "kind": [1, 2, 3, 1], "twice": [1, 2, 3, 1]}
    labels = {
        "y": {0: "lost", 1: "won"},
        "side": {0: "south", 1: "north"},
        "asked": {1: "yes", 2: "no"},
        "scale": {1: "low", 9: "high"},
        "kind": {1: "flat", 2: "house", 3: "shop"},
        "twice": {1: "other", 2: "other", 3: "shop"},
    }
    table = TABLE.assign(**columns, side=[1, 1, 0, 0], asked=[1, 1, 2, 2])
    table.to_stata(path := tmp_path / "a.dta", value_labels=labels)
    found = read(path, list(columns), "side", notes=(notes := Notes()))
    for name in ("y", "side", "scale"):
        assert found[name].tolist() == table[name].tolist()
    assert encode(found["scale"])[1] == ["scale"]
    assert encode(found["kind"])[1] == ["kind=flat", "kind=house", "kind=shop"]
    assert encode(found["twice"])[1] == ["twice=1", "twice=2", "twice=3"]
    assert any("'1 low', '9 high'" in note for note in notes.shown())
    assert read(path, treatment="asked")["asked"].tolist() == ["yes", "yes", "no", "no"]


@pytest.mark.parametrize("ending", ["shp", "gpkg", "geojson", "csv"])
def test_a_zip_of_two_years(tmp_path, ending):
    for year in (2019, 2020):
        (folder := tmp_path / "all" / str(year)).mkdir(parents=True)
        if ending == "csv":
            TABLE.assign(y=year).to_csv(folder / "sales.csv")
        else:
            LAYER.assign(y=year).to_file(folder / f"sales.{ending}")
    shutil.make_archive(tmp_path / "all", "zip", tmp_path / "all")
    for layer in (None, "sales"):
        with pytest.raises(ValueError, match=f"'2019/sales.{ending}', '2020/sales.{ending}'"):
            read(tmp_path / "all.zip", layer=layer)
    assert set(read(tmp_path / "all.zip", layer=f"2020/sales.{ending}")["y"]) == {2020}


def workbook(path, cells):
    book = openpyxl.Workbook()
    book.active.append([*TABLE, "rate"])
    for row, (value, shown) in zip(TABLE.to_numpy().tolist(), cells, strict=True):
        book.active.append([*row, value])
        book.active.cell(book.active.max_row, 4).number_format = shown
    book.save(path)
    return path


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ([(0.12, "0%"), ("15%", "@"), (1, "0%"), ("7,5 %", "@")], [0.12, 0.15, 1, 0.075]),
        ([(0.12, "0%"), (0.15, "General"), (1, "0%"), ("0.5", "@")], [0.12, 0.15, 1, 0.5]),
        ([(1250, "$#,##0"), ("$1,300.50", "@"), (7, "0"), ("8", "@")], [1250, 1300.5, 7, 8]),
        ([(1001, "00000"), ("01001", "@"), (10003, "00000"), ("10003", "@")], None),
    ],
)
def test_formatted_and_typed_cells_are_on_one_scale(tmp_path, cells, expected):
    found = read(workbook(tmp_path / "a.xlsx", cells), ["rate"])["rate"]
    if expected is None:
        assert found.tolist() == ["01001", "01001", "10003", "10003"]
    else:
        assert_close(found.to_numpy(float), np.array(expected))


@pytest.mark.parametrize(
    "pair", [[(0.12, "0%"), (15, "0")], [(0.12, "0%"), ("15", "@")], [(0.12, "0.0"), ("15%", "@")]]
)
def test_percentages_beside_numbers_of_unknown_scale(tmp_path, pair):
    with pytest.raises(ValueError, match="% on some numbers only.*in row"):
        read(workbook(tmp_path / "a.xlsx", pair * 2), ["rate"])


@pytest.mark.parametrize("ending", ["csv", "xlsx", "dta", "parquet", "gpkg", "geojson"])
def test_dates(tmp_path, ending):
    days, path = np.array([0, 20, 3, 400]), tmp_path / f"a.{ending}"
    sold = pd.Timestamp("2020-01-02") + pd.to_timedelta(days, "D")
    if ending.startswith("g"):
        LAYER.assign(sold=sold).to_file(path)
    else:
        writer = {"xlsx": "excel", "dta": "stata"}.get(ending, ending)
        getattr(TABLE.assign(sold=sold), f"to_{writer}")(path)
    assert_close(encode(read(path, ["sold"])["sold"])[0][:, 0], (days - days.mean()) / days.std())


@pytest.mark.parametrize(("name", "reason"), [("lon", "no_location"), ("side", "missing")])
def test_a_missing_place_or_side(tmp_path, capsys, name, reason):
    table = pd.DataFrame(town().to_crs(4326)).assign(side=lambda x: x["north"])
    table[["lon", "lat"]] = shapely.get_coordinates(table.pop("geometry"))
    holed = pa.array(np.r_[np.nan, table[name][1:]], from_pandas=False)
    table.assign(**{name: pd.arrays.ArrowExtensionArray(holed)}).to_parquet(tmp_path / "a.parquet")
    gpd.GeoSeries([design(town()).border], crs=CRS).to_file(tmp_path / "line.gpkg")
    words = f"compare {tmp_path}/a.parquet {tmp_path}/line.gpkg --outcome y --treatment side "
    words += f"--methods polynomial --no-cache --out {tmp_path}/out"
    assert main(words.split()) == 1
    assert f"'{name}' has missing values in 1 row" in capsys.readouterr().err
    assert main([*words.split(), "--drop-missing"]) == 0
    rows = pd.read_csv(tmp_path / "out" / "rows.csv", index_col="row")
    assert len(rows) == 200
    assert rows["reason"].dropna().to_dict() == {1: reason}


def test_ids_outside_the_columns(tmp_path):
    ZONES.assign(id=["01", "NA"]).set_index("id").to_parquet(tmp_path / "a.parquet")
    assert ids(tmp_path / "a.parquet") == ["01", "NA"]
    ZONES.assign(id=[19, 27]).to_file(tmp_path / "a.gpkg", FID="id")
    assert ids(tmp_path / "a.gpkg") == [19, 27]
    for given in ([27, 19], ["01", "b"], ["2020-01-02", "2020-01-03"], [None, None]):
        content = json.loads(ZONES.to_json())
        for feature, id_ in zip(content["features"], given, strict=True):
            feature["id"] = id_
        (path := tmp_path / "a.geojson").write_text(json.dumps(content))
        if given[0] is None:
            with pytest.raises(ValueError, match="features have no ids"):
                ids(path)
        else:
            assert ids(path) == given


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ([Decimal("19.00"), Decimal("4001.10")], [19, "4001.10"]),
        (np.float32([36061, 4001.02]), [36061, 4001.02]),
        (pd.array([2**60 + 1, None], "Int64"), [2**60 + 1, None]),
        (["", "007"], [None, "007"]),
    ],
)
def test_ids_keep_their_digits(tmp_path, given, expected):
    ZONES.assign(id=given).to_parquet(tmp_path / "a.parquet")
    assert repr(ids(tmp_path / "a.parquet")) == repr(expected)


def test_ids_that_a_float_has_rounded():
    with pytest.raises(ValueError, match="may have lost digits"):
        read_ids(pd.Series([2.0**60, np.nan]))


def test_a_very_long_polygon_as_wkt(tmp_path):
    zones = ZONES.assign(id=["01", "NA"]).set_geometry(ZONES.geometry.array.segmentize(2e-4))
    zones.to_wkt().to_csv(path := tmp_path / "a.csv", index=False)
    assert path.stat().st_size > 2 * 131_072
    found = read_shapes(Source(path=path, crs="EPSG:4326"), "id", [])
    assert found["id"].tolist() == ["01", "NA"]
    assert shapely.equals(found.geometry.array, ZONES.geometry.array).all()


@pytest.mark.parametrize("ending", ["shp", "gpkg", "geojson", "zip", "parquet"])
def test_marks_in_a_path(tmp_path, ending):
    (plain := tmp_path / "plain").mkdir()
    if ending == "parquet":
        LAYER.to_parquet(plain / "a.parquet")
    else:
        LAYER.to_file(plain / f"a.{ending.replace('zip', 'shp')}")
    if ending == "zip":
        shutil.move(shutil.make_archive(tmp_path / "a", "zip", plain), plain)
    for file in list(plain.iterdir()):
        file.rename(file.with_stem("new!; #1"))
    found = read(plain.rename(tmp_path / "final!") / f"new!; #1.{ending}")
    assert (found["y"].tolist(), found.crs) == (TABLE["y"].tolist(), LAYER.crs)


def test_na_among_numeric_ids_is_missing_with_a_warning_and_labels_keep_their_order():
    ids = ReadColumn(pd.Series(["7", "NA", "12"], name="village"))
    assert (list(ids.categories().isna()), ids.reads_na_as_missing()) == (
        [False, True, False],
        True,
    )
    assert not ReadColumn(pd.Series(["RM", "NA"], name="province")).reads_na_as_missing()
    labelled = ReadColumn(pd.Series([3, 1, 2], name="income"), {1: "low", 2: "mid", 3: "high"})
    assert list(labelled.categories().sort_values()) == ["low", "mid", "high"]


@pytest.mark.filterwarnings("ignore:OGRGeoJSONReadRawPoint")
def test_geojson_positions_with_a_height_in_places_or_a_measure(tmp_path):
    ring = [[0, 0], [1, 0, 5], [1, 1, 5, None], [0, 0]]
    (path := tmp_path / "r.geojson").write_text(
        json.dumps({"type": "Polygon", "coordinates": [ring]})
    )
    assert read_shapes(Source(path=path), None, Notes()).geometry.iloc[0].area == 0.5
