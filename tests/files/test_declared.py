"""However a grid is written, it gives the same cells and sides, or an error with the cause."""

import os

import geopandas as gpd
import numpy as np
import pyproj
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

import georddjax as gx
from georddjax.options import Options
from georddjax.sample.choosing import choose
from tests.support.rasters import CRS, GRID, NORTH, WEST, rasterio, write, write_netcdf

Affine, Colour = rasterio.Affine, rasterio.enums.ColorInterp
RNG = np.random.default_rng(0)
STORED, ABSENT = RNG.integers(1, 100, (20, 24)), RNG.random((20, 24)) < 0.15
IS_NORTH = np.repeat(np.arange(20) < 10, 24).reshape(20, 24)
HALVES = gpd.GeoDataFrame(
    {"id": ["north", "south"]},
    geometry=shapely.box(WEST, [NORTH - 500, NORTH - 1000], WEST + 1200, [NORTH, NORTH - 500]),
    crs=CRS,
)
LINE = gpd.GeoSeries([HALVES.intersection_all()], crs=CRS)
UTM = "+proj=tmerc +lon_0=3 +k=0.9996 +datum=WGS84"
# The same places in other systems, each with the map from our coordinates to its own.
SYSTEMS = {
    CRS: Affine.identity(),
    f"{UTM} +axis=wsu": Affine.scale(-1) @ Affine.translation(-500_000, 0),
    f"{UTM} +units=ft": Affine.scale(1 / 0.3048) @ Affine.translation(-500_000, 0),
}


def told(cells):
    return " ".join(cells.attrs["raster_notes"])


def written(folder, driver, dtype, count, gap, scale, is_south_up, system):
    """`STORED` as the first band, with its `ABSENT` cells marked in the way that `gap` names."""
    code = np.nan if gap == "nan" else 0 if gap in ("mask", "alpha") else 200
    bands = [np.where(ABSENT, code, STORED), *[STORED[::-1]] * (count - 1)]
    options = {
        "nodata": {"nodata": 200},
        "missing_value": {"nodata": 255, "tags": {"missing_value": 200}},
        "range": {"tags": {"valid_range": "0, 100"}},
        "maximum": {"tags": {"valid_max": 100}},
        "mask": {"mask": ~ABSENT[:: -1 if is_south_up else 1]},
    }.get(gap, {})
    if gap == "alpha":
        bands.append(255 * ~ABSENT)
        options["colorinterp"] = [Colour.gray, *[Colour.undefined] * (count - 1), Colour.alpha]
    bands, grid = np.array(bands).astype(dtype), SYSTEMS[system] @ GRID
    if is_south_up:
        bands, grid = bands[:, ::-1], grid @ Affine.translation(0, 20) @ Affine.scale(1, -1)
    if scale != (1, 0):
        options |= {"scales": [scale[0]] * len(bands), "offsets": [scale[1]] * len(bands)}
    first = write(folder / "first.tif", bands, grid, system, **options)
    if driver == "GTiff":
        return first
    pytest.importorskip("rasterio.shutil").copy(first, folder / "copy", driver=driver)
    return folder / "copy"


@settings(max_examples=150)
@given(
    driver=st.sampled_from(["GTiff", "COG", "VRT", "HFA", "ENVI"]),
    dtype=st.sampled_from(["uint8", "int16", "uint16", "int32", "float32", "float64"]),
    count=st.integers(1, 4),
    gap=st.sampled_from(["nodata", "missing_value", "range", "maximum", "mask", "alpha", "nan"]),
    scale=st.sampled_from([(1, 0), (0.5, -20)]),
    is_south_up=st.booleans(),
    system=st.sampled_from([*SYSTEMS]),
)
def test_one_grid_written_in_many_ways(tmp_path_factory, **ways):
    if ways["gap"] == "nan":
        ways["dtype"] = "float32"
    if ways["gap"] == "alpha" and ways["driver"] in ("HFA", "ENVI"):  # which have no such band
        ways["gap"] = "mask"
    if ways["driver"] in ("HFA", "ENVI") and "axis" in ways["system"]:  # nor such axes
        ways["system"] = CRS
    path = written(tmp_path_factory.mktemp("grid"), **ways)
    cells = gx.raster_units({"y": (path, 1)}, LINE, treated="north")
    east, north = cells.to_crs(CRS).get_coordinates().to_numpy().T
    order = np.lexsort([east.round(), -north.round()])
    factor, offset = ways["scale"]
    assert cells["y"].to_numpy()[order].tolist() == (factor * STORED[~ABSENT] + offset).tolist()
    assert cells["treated"].to_numpy()[order].tolist() == IS_NORTH[~ABSENT].tolist()
    counts = np.sum(ABSENT & IS_NORTH), np.sum(ABSENT & ~IS_NORTH)
    assert "There are {} on the treated side, {} on the control side".format(*counts) in told(cells)


@pytest.mark.parametrize(
    ("crs", "longitude", "latitude"),
    [(5513, 15, 50), (2046, 15, -23), (3031, 170, -80), (3413, 100, 85), (3035, -20, 65)],
)
@pytest.mark.parametrize("direction", ["north", "west"])
def test_a_direction_is_that_of_the_globe(tmp_path, crs, longitude, latitude, direction):
    x, y = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(longitude, latitude)
    path = write(tmp_path / "a.tif", STORED * 1.0, Affine(50, 0, x - 600, 0, -50, y + 500), crs)
    towards = np.array({"north": [0, 1], "west": [-1, 0]}[direction])
    centre = np.array([longitude, latitude])
    line = shapely.LineString(centre + np.outer(np.linspace(-0.2, 0.2, 41), towards[::-1]))
    cells = gx.raster_units({"y": path}, gpd.GeoSeries([line], crs=4326), treated=direction)
    degrees = cells.to_crs(4326).get_coordinates() - centre
    assert cells["treated"].tolist() == (degrees @ towards > 0).tolist()


@pytest.mark.parametrize("driver", ["GTiff", "ENVI", "EHdr", "RRASTER", "SAGA", "RST", "AAIGrid"])
@pytest.mark.parametrize("share", [0.55, 0.9])
def test_a_file_that_was_cut_short_is_refused(tmp_path, driver, share):
    ending = {"RRASTER": "grd", "SAGA": "sdat", "RST": "rst"}.get(driver, "bil")
    path = write(tmp_path / f"a.{ending}", np.float32(STORED), driver=driver)
    assert len(gx.raster_units({"y": path}, HALVES)) == STORED.size
    values = path.with_suffix(".gri") if driver == "RRASTER" else path
    os.truncate(values, int(share * values.stat().st_size))
    with pytest.raises(ValueError, match="damaged"):
        gx.raster_units({"y": path}, HALVES)


def test_so_is_a_png_that_is_read_whole(tmp_path):
    noise = np.random.default_rng(0).integers(0, 255, STORED.shape, np.uint8)
    path = write(tmp_path / "a.png", noise, driver="PNG")
    assert len(gx.raster_units({"y": path}, HALVES)) == STORED.size
    os.truncate(path, int(0.8 * path.stat().st_size))
    with pytest.raises(ValueError, match="damaged"):
        gx.raster_units({"y": path}, HALVES)


@pytest.mark.parametrize("version", [1, 2])
def test_so_is_a_netcdf_file_of_which_only_the_last_variable_is_cut(tmp_path, version):
    path = write_netcdf(tmp_path / "a.nc", dict.fromkeys("ab", STORED * 1.0), version=version)
    assert gx.raster_units({"b": (path, "b")}, HALVES, crs=CRS)["b"].tolist() == [*STORED.flat]
    os.truncate(path, int(0.8 * path.stat().st_size))
    with pytest.raises(ValueError, match="damaged"):
        gx.raster_units({"b": (path, "b")}, HALVES, crs=CRS)


def test_netcdf_codes_are_stored_numbers_and_may_be_several(tmp_path):
    stored = np.int16(
        np.where(ABSENT, np.where(IS_NORTH, -1, np.where(STORED % 2, -2, -9)), STORED)
    )
    codes = {"missing_value": np.int16([-1, -2]), "_FillValue": np.int16(-9)}
    path = write_netcdf(tmp_path / "a.nc", {"heat": stored}, scale_factor=0.5, **codes)
    cells = gx.raster_units({"y": path}, HALVES, region_id="id", crs=CRS)
    assert cells["y"].tolist() == (STORED[~ABSENT] / 2).tolist()
    assert "the no-data value -9, -2, -1" in told(cells)
    assert f"{np.sum(ABSENT & IS_NORTH)} in north, {np.sum(ABSENT & ~IS_NORTH)} in" in told(cells)


def test_the_user_overrules_the_file(tmp_path):
    stored = np.float32(np.where(ABSENT, 200, STORED))
    tif = write(tmp_path / "a.tif", stored, nodata=7, scales=[3], tags={"valid_max": 50})
    netcdf = write_netcdf(tmp_path / "a.nc", {"heat": stored}, valid_range=np.float32([0, 50]))
    for path in (tif, netcdf):
        cells = gx.raster_units({"y": path}, HALVES, nodata={"y": 200}, scale={"y": 0.5}, crs=CRS)
        assert cells["y"].tolist() == (STORED[~ABSENT] / 2).tolist()
        assert len(gx.raster_units({"y": path}, HALVES, nodata={"y": []}, crs=CRS)) == stored.size
    for options, message in [
        ({"nodata": 0}, "must name each raster"),
        ({"scale": {"why": 1}}, "'why', which is no raster"),
        ({"scale": {"y": 0}}, "other than 0"),
        ({"categorical": ["use"]}, "'use', which is no raster"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            gx.raster_units({"y": tif}, HALVES, **options)


def test_a_fourth_band_of_bytes_is_alpha_only_if_it_looks_so(tmp_path):
    for last, is_data in [(STORED * ~ABSENT, True), (ABSENT, True), (255 * ~ABSENT, False)]:
        path = write(tmp_path / "a.tif", np.uint8([STORED, STORED, STORED, last]))
        cells = gx.raster_units({"y": (path, 1)}, HALVES)
        assert len(cells) == STORED.size - ABSENT.sum() * (not is_data)
        assert ("read as data" if is_data else "hidden by the alpha band") in told(cells)


def test_periods_with_different_offsets_are_warned_of(tmp_path):
    kelvin = write(tmp_path / "a.tif", np.int16(STORED))
    celsius = write(tmp_path / "b.tif", np.int16(STORED), offsets=[-273.15])
    years = {"y": {2019: kelvin, 2020: celsius}}
    assert "different scales and offsets" in told(gx.raster_units(years, HALVES))
    assert "different" not in told(gx.raster_units(years, HALVES, scale={"y": (1, 0)}))


@pytest.mark.parametrize(
    ("values", "is_warned"),
    [
        ([11, 21, 22, 23, 41, 42, 81, 90], True),  # NLCD
        ([10, 20, 30, 40, 50, 80, 95], True),  # ESA WorldCover
        (range(12), False),
        (range(0, 101, 10), False),
    ],
)
def test_classes_that_are_used_as_a_number_are_warned_of(tmp_path, values, is_warned):
    use = write(tmp_path / "use.tif", np.uint8(np.random.default_rng(0).choice(values, (20, 24))))
    rasters = {"y": write(tmp_path / "y.tif", STORED * 1.0), "use": use}

    def is_told(**options):
        cells = gx.raster_units(rasters, HALVES, **options)
        design = gx.Design.from_regions(cells, HALVES, "id", "north", "south")
        return any("classes" in x.text for x in choose(design, Options("y", ("use",))).notes)

    assert is_told() == is_warned
    assert not is_told(categorical=["use"])
