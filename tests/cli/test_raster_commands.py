"""Each command on rasters gives what the library gives on their cells."""

import json
import shutil
import sys

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest

import georddjax as gx
from georddjax._support.messages import Notes
from georddjax.cli.commands import read_design
from georddjax.cli.main import _parse, main
from tests.support.cases import assert_close, data_path
from tests.support.rasters import CRS, GRID, every_cell, rasterio, write, write_netcdf

DISTRICTS = gx.simulated_city(n=10)[1].assign(policy=[1, 0], mayor=["Ann", "Bo"])
COARSE, SHAPE = GRID @ rasterio.Affine.scale(5), (20, 24)
SIDES = "districts.gpkg --region-id district --treated north --control south"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    """Heat jumps by 2 at the river in 2020, and not before."""
    monkeypatch.chdir(tmp_path)
    north = every_cell(COARSE, shape=SHAPE)[0].within(DISTRICTS.geometry[0])
    height, before, after = np.random.default_rng(0).normal(0, 0.3, (3, *SHAPE))
    before, after = before + height, after + height + 2 * north.to_numpy().reshape(SHAPE)
    for name, values in {"height": height, "heat_2019": before, "heat_2020": after}.items():
        write(f"{name}.tif", values, COARSE)
    write("years.tif", [before, after], COARSE, descriptions=("2019", "2020"))
    write("both.tif", [height, after], COARSE, descriptions=("Height", "Heat"))
    DISTRICTS.to_file("districts.gpkg")
    river = gx.geometry.shared_border(*DISTRICTS.geometry)
    gpd.GeoSeries([river], crs=CRS).to_file("river.gpkg")


def design_of(words):
    return read_design(_parse(["estimate", "--outcome", "heat", *words.split()]), Notes())


def printed(capsys, words):
    assert main([*words.split(), "--no-cache", "--json"]) == 0, capsys.readouterr().err
    return json.loads(capsys.readouterr().out)


@pytest.mark.parametrize(
    "words",
    [
        f"heat_2020.tif {SIDES} --raster height=height.tif",
        f"years.tif {SIDES} --layer 2 --raster height=both.tif:Height",
        f"both.tif {SIDES}",
    ],
)
def test_files_and_bands_become_columns(words):
    cells = design_of(f"{words} --covariates height --cluster mayor --window 900").points
    rasters = {"heat": "heat_2020.tif", "height": "height.tif"}
    expected = gx.raster_units(rasters, DISTRICTS, 900).set_index("cell")
    pd.testing.assert_frame_equal(cells[[*rasters]], expected[[*rasters]])
    assert (cells["mayor"] == "Ann").equals(cells.within(DISTRICTS.geometry[0]))


def test_a_direction_or_a_raster_gives_the_sides_of_a_line():
    design = design_of("heat_2020.tif river.gpkg --treated north --window 900")
    assert design.points.within(DISTRICTS.geometry[0]).tolist() == design.is_treated.tolist()
    north = every_cell(COARSE, shape=SHAPE)[0].within(DISTRICTS.geometry[0])
    write("north.tif", north.to_numpy("uint8").reshape(SHAPE), COARSE)
    design = design_of("heat_2020.tif river.gpkg --raster north=north.tif --treatment north")
    assert design.points.within(DISTRICTS.geometry[0]).tolist() == design.is_treated.tolist()


@pytest.mark.extended
@pytest.mark.parametrize("points", ["heat_{year}.tif", "years.tif"])
def test_files_or_bands_by_period_are_a_panel(capsys, points):
    cells = gx.raster_units({"heat": {x: f"heat_{x}.tif" for x in (2019, 2020)}}, DISTRICTS, 900)
    design = gx.Design.from_regions(cells, DISTRICTS, "district", "north", "south")
    expected = gx.estimate(design, "heat", period="period", start=2020, unit_id="cell").robust
    options = "--outcome heat --period year --start 2020 --window 900"
    assert_close(printed(capsys, f"estimate {points} {SIDES} {options}")["robust"], {**expected})
    assert expected["lower"] < 2 < expected["upper"]


YEARS = ["2018-01-01", "2019-01-01", "2020-01-01"]


@pytest.mark.parametrize(
    ("names", "start", "periods"),
    [
        (("20180101_avg_rad", "20190101_avg_rad", "20200101_avg_rad"), "2020-01-01", YEARS),
        (("X2018.01.01", "X2019.01.01", "X2020.01.01"), "2020-01-01", YEARS),
        (("A2018001", "A2019001", "A2020001"), "2020-01-01", YEARS),
        (("ndvi_2020", "ndvi_2018", "ndvi_2019"), "2020", [2020, 2018, 2019]),
        (("Band 1", "Band 2", "Band 3"), "3", [1, 2, 3]),
    ],
)
def test_a_bands_period_is_the_date_in_its_name(names, start, periods):
    write("stack.tif", np.arange(3.0)[:, None, None] * np.ones(SHAPE), COARSE, descriptions=names)
    cells = design_of(f"stack.tif {SIDES} --period when --start {start}").points
    assert cells.groupby("heat")["when"].unique().map(list).tolist() == [[x] for x in periods]


@pytest.mark.parametrize(
    "time",
    [
        {"steps": [0, 365, 730], "units": "days since 2018-01-01"},
        {"steps": [0, 8760, 17520], "units": "hours since 2018-1-1 00:00:0.0"},
        {"steps": [6570, 6935, 7300], "units": "days since 2000-01-01", "calendar": "noleap"},
        {"steps": [6480, 6840, 7200], "units": "days since 2000-01-01", "calendar": "360_day"},
        {"steps": [12, 24, 36], "units": "months since 2017-01-01"},
    ],
)
def test_a_netcdf_variable_has_the_periods_of_its_axis_of_time(time):
    steps = np.float32(np.arange(3)[:, None, None] * np.ones(SHAPE))
    write_netcdf("a.nc", {"rain": -steps, "heat": steps}, COARSE, time)
    words = f"{SIDES} --crs {CRS} --period when --start 2020-01-01 --covariates rain"
    cells = design_of(f"a.nc {words}").points
    assert cells.groupby("heat")["when"].first().tolist() == YEARS
    assert cells["rain"].equals(-cells["heat"])


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (("2019", "2019", "2020"), "Several bands of stack.tif have the period '2019'"),
        (("min_2019", "max_2019", "min_2020"), "Several bands of stack.tif have the period '2019'"),
        (("2019", None, "2020"), "the bands '2' have no name"),
        (("red", "green", "blue"), "its bands' names, from red to blue"),
        ((None, None, None), "its bands' numbers, from 1 to 3"),
    ],
)
def test_bands_that_give_no_periods_are_named_as_the_trouble(names, message):
    write("stack.tif", np.ones((3, *SHAPE)), COARSE, descriptions=names)
    with pytest.raises(ValueError, match=message):
        design_of(f"stack.tif {SIDES} --period year --start 2020")


@pytest.mark.parametrize(
    ("name", "driver"),
    [("a.dat", "ENVI"), ("a", "ENVI"), ("a.rst", "RST"), ("a.txt", "AAIGrid"), ("a.sdat", "SAGA")],
)
def test_the_command_reads_what_gdal_does_whatever_its_ending(name, driver):
    with rasterio.open("heat_2020.tif") as file:
        write(name, np.float32(file.read()), COARSE, driver=driver)
    cells, expected = (design_of(f"{x} {SIDES}").points for x in (name, "heat_2020.tif"))
    assert_close(cells["heat"].to_numpy(), expected["heat"].to_numpy(), 1e-6)


def test_the_advice_on_netcdf_variables_works_when_followed():
    ones = np.ones(SHAPE, "float32")
    write_netcdf("a.nc", {"tmax": ones, "rain": 2 * ones}, COARSE)
    words = f"{SIDES} --crs {CRS}"
    with pytest.raises(ValueError, match="'tmax', 'rain'. Choose the outcome's with --layer"):
        design_of(f"a.nc {words}")
    for given in ("a.nc --layer tmax", 'netcdf:"a.nc":tmax'):
        cells = design_of(f"{given} {words} --raster wet=a.nc:rain --covariates wet").points
        assert cells[["heat", "wet"]].drop_duplicates().to_numpy().tolist() == [[1, 2]]


def test_codes_scales_and_classes_have_flags():
    classes = np.uint8(np.random.default_rng(0).choice([11, 21, 41, 200], SHAPE))
    write("use.tif", classes, COARSE, nodata=11)
    flags = "--nodata use=200 --scale heat=2,1 --categorical use --covariates use"
    cells = design_of(f"heat_2020.tif {SIDES} --raster use=use.tif {flags}").points
    assert cells["use"].cat.categories.tolist() == [11, 21, 41]
    plain = design_of(f"heat_2020.tif {SIDES}").points
    assert_close(cells["heat"].to_numpy(), 2 * plain["heat"].to_numpy() + 1)


def test_the_rows_of_a_panel_give_their_periods(tmp_path):
    options = "--outcome heat --period year --start 2020 --methods polynomial --out results"
    assert main(f"compare years.tif {SIDES} {options} --no-cache".split()) == 0
    rows = pd.read_csv("results/rows.csv")
    assert rows.groupby("cell")["period"].agg(tuple).unique().tolist() == [(2019, 2020)]


@pytest.mark.extended
def test_every_command_takes_a_raster(capsys):
    cells = gx.raster_units({"heat": "heat_2020.tif"}, DISTRICTS, 900)
    design = gx.Design.from_regions(cells, DISTRICTS, "district", "north", "south")
    expected = gx.estimate(design, "heat").robust["mean"]
    one, many = (f"heat_2020.tif {x} --outcome heat" for x in (SIDES, SIDES.split(" --t")[0]))
    results = [
        printed(capsys, f"estimate {one} --window 900")["robust"]["mean"],
        printed(capsys, f"analyze {one} --window 900 --no-placebo")["robust"]["mean"],
        printed(capsys, f"compare {one} --windows 600 900 --methods robust")["table"][1]["mean"],
        printed(capsys, f"estimate-borders {many} --window 900")["effects"][0]["mean"],
        printed(capsys, f"borders {many} --window 900")["effects"][0]["robust_mean"],
    ]
    assert_close(results, [expected] * 5, 1e-6)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (f"both.tif {SIDES} --outcome warmth", "Choose the outcome's with --layer"),
        (f"height.tif {SIDES} --covariates slope", "add --raster slope=FILE"),
        (f"height.tif {SIDES} --raster slope=height.tif", "No option uses the --raster 'slope'"),
        (f"height.tif {SIDES} --period year --start 2020", "'lights_{year}.tif'"),
        (f"cold_{{year}}.tif {SIDES} --period year --start 2020", "No file fits"),
        (f"height.tif {SIDES} --x lon", "leave out '--x'"),
        (f"height.tif {SIDES} --window 10", "give a --window of several cells"),
        (f"height.zip {SIDES}", "It is a raster. Give it unzipped"),
        (f"districts.gpkg {SIDES} --raster a=height.tif", "POINTS is not one"),
        (f"both.tif {SIDES} --layer 1", "--layer 1 is not the band 'Heat'"),
        (f"heat_{{year}}.tif {SIDES}", "give --period year"),
        (
            "height.tif north.gpkg --region-id district --treated north --cluster mayor",
            "outside every region",
        ),
        ("height.tif", "A raster needs a file of REGIONS"),
        ("height.tif river.gpkg", "--treated north"),
        ("height.tif --distance km", "A raster needs a file of REGIONS"),
        ("height.tif both.tif --treated north", "It is a raster"),
    ],
)
def test_errors_name_the_flag_that_mends_them(capsys, words, message):
    shutil.make_archive("height", "zip", base_dir="height.tif")
    DISTRICTS[:1].to_file("north.gpkg")
    assert main(["estimate", "--outcome", "heat", "--no-cache", *words.split()]) == 1
    assert message in capsys.readouterr().err


def test_without_rasterio_the_error_is_one_line(capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "rasterio", None)
    assert main(f"estimate height.tif {SIDES} --outcome heat --no-cache".split()) == 1
    assert "pip install rasterio" in capsys.readouterr().err


@pytest.mark.examples
def test_one_command_goes_from_portlands_raster_to_a_report(capsys, tmp_path, request):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(request.config.invocation_params.dir)  # GEORDDJAX_DATA may be relative
        folder = data_path("portland")
    sides = "--region-id grade --treated C --control B --outcome canopy --window 400"
    printed(capsys, f"estimate {folder}/canopy.tif {folder}/zones.geojson {sides} --out report")
    assert "cells that a border cuts" in (tmp_path / "report" / "report.html").read_text()
    assert pd.read_csv(tmp_path / "report" / "rows.csv")["cell"].is_unique
