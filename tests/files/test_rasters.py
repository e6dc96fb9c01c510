"""Rasters as units: which cells are read, and what they hold."""

import re
import sys

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

import georddjax as gx
from georddjax.files.formats import is_raster
from georddjax.files.rasters import reading
from georddjax.options import Options
from georddjax.sample.choosing import choose
from tests.support.cases import data_path
from tests.support.rasters import (
    CRS,
    GRID,
    NORTH,
    NUMBERS,
    WEST,
    every_cell,
    near_and_cut,
    rasterio,
    write,
)

Affine = rasterio.Affine
DISTRICTS = gx.simulated_city(n=10)[1]
RIVER = gx.geometry.shared_border(*DISTRICTS.geometry)


@pytest.fixture(scope="module")
def numbered(tmp_path_factory):
    return write(tmp_path_factory.mktemp("rasters") / "numbers.tif")


def told(units):
    return " ".join(units.attrs["raster_notes"])


def box(west, south, east, north):
    return shapely.box(WEST + west, NORTH - 5000 + south, WEST + east, NORTH - 5000 + north)


@given(st.integers(0, 2**31), st.floats(60, 3000))
def test_the_cells_are_those_found_by_testing_every_one(numbered, seed, window):
    vertices = np.add(np.random.default_rng(seed).uniform(-500, 5500, (6, 2)), [WEST, NORTH - 5000])
    line = shapely.LineString(vertices)
    units = gx.raster_units({"number": numbered}, line, window)
    expected, cut = near_and_cut(line, line, window)
    assert units["number"].tolist() == units["cell"].tolist() == expected
    assert f"Left out {cut:,} cells that a border cuts" in told(units)
    assert units.distance(every_cell()[0][expected], align=False).max() < 1e-6


@pytest.mark.parametrize(
    ("transform", "crs"),
    [
        (GRID @ Affine.rotation(20) @ Affine.scale(1, 0.7), CRS),
        (Affine(50, 0, WEST, 0, 50, NORTH - 5000), CRS),  # rows from south to north
        (Affine(0.0007, 0, 2.9997, 0, -0.0005, 45.2), "EPSG:4326"),
        (Affine(70, 0, 334_000, 0, -70, 5_653_000), "EPSG:3857"),
    ],
)
@pytest.mark.parametrize("blocks", [{}, {"tiled": True, "blockxsize": 16, "blockysize": 32}])
def test_any_grid_is_measured_as_its_design_is(tmp_path, transform, crs, blocks):
    path = write(tmp_path / "a.tif", transform=transform, crs=crs, **blocks)
    regions = DISTRICTS.to_crs(2154)
    units = gx.raster_units({"number": path}, regions, 400)
    design = gx.Design.from_regions(units, regions, "district", "north", "south")
    edges = shapely.union_all(shapely.boundary(design.regions))
    expected, _ = near_and_cut(design.border, edges, 400, design.crs, transform=transform, crs=crs)
    assert units.crs == crs
    assert units["number"].tolist() == expected
    assert set(units.attrs["raster_notes"]) < set(design.notes)


@pytest.mark.parametrize(("west", "longitude"), [(-180, 179.0), (0, -60.0), (0, -1.0)])
def test_a_world_map_wraps_around(tmp_path, west, longitude):
    world = np.arange(180 * 360, dtype="int32").reshape(180, 360)
    grids = [Affine(1, 0, x, 0, -1, 90) for x in (west, -180 - west)]
    paths = [
        write(tmp_path / f"{index}.tif", np.roll(world, 180 * index, 1), grid, "EPSG:4326")
        for index, grid in enumerate(grids)
    ]
    line = gpd.GeoSeries([shapely.LineString([(longitude, 0), (longitude, 10)])], crs=4326)
    units = gx.raster_units(dict(zip("ab", paths, strict=True)), line, 300_000)
    beside = units[units.geometry.y.between(0, 10)]
    assert len(beside) == 60  # 2.5° is 278 km
    assert set((beside.geometry.x - longitude + 180) % 360 - 180) == {*np.arange(-2.5, 3)}
    assert units["a"].equals(units["b"])


def test_a_border_along_the_cells_edges_cuts_none(numbered):
    halves = gpd.GeoSeries([box(0, 0, 6000, 2500), box(0, 2500, 6000, 5000)], crs=CRS)
    units = gx.raster_units({"number": numbered}, halves, 100)
    assert units["number"].tolist() == NUMBERS[48:52].ravel().tolist()
    assert "cuts" not in told(units)


def test_which_lines_of_a_map_are_borders(numbered):
    shapes = [box(510, 510, 2010, 2010), box(2010, 510, 3010, 2010), box(3010, 510, 4010, 2010)]
    shapes.append(box(1010, 3010, 2010, 4010))  # an island
    regions = gpd.GeoDataFrame({"name": [*"abbc"]}, geometry=shapes, crs=CRS)
    ab, bb = shapes[0].intersection(shapes[1]), shapes[1].intersection(shapes[2])
    a, b, c = shapely.boundary([shapes[0], shapes[1].union(shapes[2]), shapes[3]])
    for options, borders, edges in [
        ({}, [ab, bb, c], [a, b, c, bb]),
        ({"region_id": "name"}, [ab, c], [a, b, c]),
        ({"region_id": "name", "treated": "a", "control": "b"}, [ab], [a, b]),
        ({"region_id": "name", "treated": ["a", "c"]}, [a, c], [a, c]),
    ]:
        units = gx.raster_units({"number": numbered}, regions, 200, **options)
        expected, _ = near_and_cut(shapely.union_all(borders), shapely.union_all(edges), 200)
        assert units["number"].tolist() == expected
    inside = every_cell()[1].within(shapes[0]) | every_cell()[1].within(shapely.Polygon(b))
    units = gx.raster_units({"n": numbered}, regions[:3], region_id="name")
    assert units["n"].tolist() == inside.index[inside].tolist()
    assert len(gx.raster_units({"n": numbered}, shapes[3])) == NUMBERS.size - 80


def test_a_sliver_between_regions_is_border_as_in_the_design(numbered):
    south = box(0, 0, 6000, 2470).union(box(0, 0, 600, 2510))
    regions = gpd.GeoDataFrame({"id": [1, 2]}, geometry=[box(0, 2510, 6000, 5000), south], crs=CRS)
    units = gx.raster_units({"n": numbered}, regions, 300, region_id="id", treated=1, control=2)
    assert units.geometry.x.max() > WEST + 5900
    assert gx.Design.from_regions(units, regions, "id", 1, 2).border.length > 5900


@pytest.mark.parametrize("window", [150, 3000, None])
def test_a_river_between_the_regions_is_warned_of_once(numbered, window):
    north = shapely.union(box(0, 2700, 5000, 5000), box(0, 2500, 500, 2700))  # with a bridge
    shapes = [north, box(0, 0, 5000, 2500)]
    regions = gpd.GeoDataFrame({"id": [1, 2]}, geometry=shapes, crs=DISTRICTS.crs)
    units = gx.raster_units({"n": numbered}, regions, window, region_id="id", treated=1, control=2)
    notes = gx.Design.from_regions(units, regions, "id", 1, 2).notes
    assert sum("across a gap of up to" in note for note in notes) == 1


@pytest.mark.parametrize("line", [RIVER, RIVER.reverse(), RIVER.difference(box(2e3, 0, 3e3, 5e3))])
def test_a_direction_gives_the_sides_of_a_line(numbered, line):
    north = gx.raster_units({"n": numbered}, line, 300, treated="north")
    assert north["treated"].equals(north.within(DISTRICTS.geometry[0]))
    south = gx.raster_units({"n": numbered}, line, 300, treated="South")
    assert south["treated"].equals(~north["treated"])
    beyond = len(gx.raster_units({"n": numbered}, line, 300)) - len(north)
    assert f"Left out {beyond} cells beyond the ends" in told(north)


@pytest.mark.parametrize("way", ["value", "nan", "mask", "value and mask", "alpha", "lowest"])
def test_cells_without_data_are_left_out_and_counted(tmp_path, numbered, way):
    absent, thirds = NUMBERS % 7 == 0, NUMBERS % 3 == 0
    lowest, small = np.finfo("float32").min, (NUMBERS % 200).astype("uint8")
    settings = {
        "value": {"values": np.where(absent, 255, small), "nodata": 255},
        "nan": {"values": np.where(absent, np.where(thirds, np.inf, np.nan), small)},
        "mask": {"values": small, "mask": ~absent},
        "value and mask": {
            "values": np.where(absent & thirds, 255, small),
            "nodata": 255,
            "mask": ~absent | thirds,
        },
        "alpha": {"values": np.uint8([small, 255 * ~absent]), "alpha": "yes"},
        "lowest": {"values": np.where(absent, lowest, small), "nodata": float(lowest)},
    }[way]
    path = write(tmp_path / "a.tif", **settings)
    whole = gx.raster_units({"n": numbered, "y": path}, RIVER, 200)
    lacking = whole["n"] % 7 == 0
    assert whole["y"].isna().equals(lacking)
    assert f"'y' has no data in {lacking.sum()} cells" in told(whole)
    units = gx.raster_units({"y": path}, RIVER, 200)
    assert units["y"].tolist() == (whole["n"][~lacking] % 200).tolist()
    assert f"Left out {lacking.sum()} cells where 'y' has no data" in told(units)


def test_bands_have_their_own_scale_and_offset(tmp_path):
    about = {"scales": (1, 0.02), "offsets": (0, -273.15), "descriptions": ("night", "day")}
    path = write(tmp_path / "a.tif", [NUMBERS, NUMBERS + 1], **about)
    units = gx.raster_units({"a": (path, 1), "b": (path, "day"), "c": (path, 2)}, RIVER, 200)
    np.testing.assert_array_equal(units["a"], units["cell"])
    np.testing.assert_allclose(units[["b", "c"]].T, [0.02 * (units["cell"] + 1) - 273.15] * 2)
    assert "the scale 0.02 and the offset -273.15" in told(units)


def test_another_grid_is_read_at_the_first_ones_centres(tmp_path, numbered):
    coarse = Affine(0.003, 0, 2.99, 0, -0.002, 45.21)
    other = write(tmp_path / "other.tif", NUMBERS[:40, :20], coarse, "EPSG:4326")
    part = write(tmp_path / "part.tif", NUMBERS[10:, 7:], GRID @ Affine.translation(7, 10))
    units = gx.raster_units({"n": numbered, "other": other, "part": part}, RIVER, 300)
    with rasterio.open(other) as file:
        at = file.sample(units.to_crs(4326).get_coordinates().to_numpy(), masked=True)
        expected = [x.astype(float).filled(np.nan)[0] for x in at]
    inside = units.to_crs(4326).geometry.x < 3.05
    np.testing.assert_array_equal(units["other"], np.where(inside, expected, np.nan))
    np.testing.assert_array_equal(units["part"], units["n"].where(units["n"] % 120 >= 7))
    assert "other.tif is on another grid" in told(units)
    assert "4.6 times as wide" in told(units)
    assert "part.tif is on" not in told(units)


def test_rasters_by_period_are_a_panel(tmp_path, numbered):
    later = write(tmp_path / "later.tif", -NUMBERS, nodata=-5100)
    units = gx.raster_units({"y": {2020: numbered, 2021: later}, "x": numbered}, RIVER, 1500)
    wide = units.pivot(index="cell", columns="period", values="y")
    assert wide[2021].index[wide[2021].isna()].tolist() == [5100]
    np.testing.assert_array_equal(wide.drop(5100), np.outer(wide.index.drop(5100), [1, -1]))
    np.testing.assert_array_equal(units["x"], units["cell"])
    assert units.distance(every_cell()[0][units["cell"]], align=False).max() < 1e-6


def test_only_the_blocks_that_hold_a_unit_are_read(tmp_path, monkeypatch, capsys):
    path = write(tmp_path / "a.tif", tiled=True, blockxsize=16, blockysize=16)
    blocks, read = [], reading._read_block

    def recorded(file, bands, alpha, rows, columns):
        blocks.extend(set(zip(rows // 16, columns // 16, strict=True)))
        return read(file, bands, alpha, rows, columns)

    monkeypatch.setattr(reading, "_read_block", recorded)
    rows, columns = np.divmod(gx.raster_units({"y": path}, RIVER, 100, progress=True)["cell"], 120)
    assert sorted(blocks) == sorted(set(zip(rows // 16, columns // 16, strict=True)))
    assert "Reading a.tif" in capsys.readouterr().err


def test_a_window_of_billions_of_cells_is_refused_before_any_is_listed(tmp_path):
    huge = tmp_path / "huge.vrt"
    huge.write_text(
        f'<VRTDataset rasterXSize="600000" rasterYSize="500000"><SRS>{CRS}</SRS><GeoTransform>'
        f'{WEST},0.01,0,{NORTH},0,-0.01</GeoTransform><VRTRasterBand band="1"/></VRTDataset>'
    )
    line = shapely.LineString([(WEST, NORTH - 2500), (WEST + 6000, NORTH - 2500)])
    for window, count in [
        (None, "300,000,000,000"),
        (250, "(2[789]|3[0-3]),000,000,000"),
        (1, "1"),
    ]:
        with pytest.raises(ValueError, match=f"Too many cells: huge.vrt has about {count}.*window"):
            gx.raster_units({"y": huge}, line, window)


def test_a_raster_without_a_crs_takes_the_one_given(tmp_path, numbered):
    path = write(tmp_path / "a.tif", crs=None)
    with pytest.raises(ValueError, match='a.tif has no CRS.*crs="EPSG'):
        gx.raster_units({"y": path}, DISTRICTS, 200)
    units = gx.raster_units({"y": path}, DISTRICTS, 200, crs=32631)
    pd.testing.assert_frame_equal(units, gx.raster_units({"y": numbered}, DISTRICTS, 200))


@pytest.mark.parametrize(
    ("rasters", "options", "message"),
    [
        ({"y": "number.tif"}, {}, "no file number.tif. Did you mean"),
        ({"y": "damaged.tif"}, {}, "Cannot read damaged.tif as a raster"),
        ({"y": "far.tif"}, {}, "far.tif does not overlap.*CRS"),
        ({"y": "a.tif", "x": "far.tif"}, {}, "far.tif has no data at any cell"),
        ({"y": "two.tif"}, {}, r"2 bands.*\('two.tif', 1\)"),
        ({"y": ("two.tif", 0)}, {}, "no band 0"),
        ({"cell": "a.tif"}, {}, "Rename that raster"),
        ({"y": {}}, {}, "empty"),
        ({"y": {1: "a.tif", 2: "a.tif"}, "x": {1: "a.tif"}}, {}, "'x' has no raster for.*'2'"),
        ({"y": "a.tif"}, {"window": 5}, "no whole cell.*50 m wide"),
        ({"y": "a.tif"}, {"window": -1}, "window must be finite and positive"),
        ({"y": "a.tif"}, {"crs": 4326}, "says that it is in WGS 84 / UTM"),
        ({"y": "a.tif"}, {"treated": "north"}, "give region_id and treated"),
        ({"y": "a.tif"}, {"regions_or_border": RIVER, "treated": "east"}, "no clear east side"),
        ({"y": "a.tif"}, {"regions_or_border": RIVER, "treated": "left"}, "one of 'north'"),
        ({"y": "a.tif"}, {"regions_or_border": gpd.GeoSeries([RIVER])}, "The map has no CRS"),
    ],
)
def test_bad_input_names_its_fix(tmp_path, monkeypatch, rasters, options, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "damaged.tif").write_bytes(write(tmp_path / "a.tif").read_bytes()[:20_000])
    write("far.tif", transform=Affine.translation(50_000, 0) @ GRID)
    write("two.tif", [NUMBERS, NUMBERS])
    with pytest.raises(ValueError, match=message):
        gx.raster_units(rasters, **{"regions_or_border": DISTRICTS, "window": 200} | options)


def test_without_rasterio_the_error_says_what_to_install(numbered, monkeypatch):
    monkeypatch.setitem(sys.modules, "rasterio", None)
    with pytest.raises(ImportError, match=r'pip install ".\[rasters\]"'):
        gx.raster_units({"y": numbered}, RIVER, 200)


def test_portlands_cells_hold_the_values_of_its_table():
    zones, table = (
        gpd.read_file(data_path("portland/zones.geojson")),
        pd.read_csv(data_path("portland/pixels.csv")),
    )
    units = gx.raster_units({"canopy": data_path("portland/canopy.tif")}, zones)
    listed = gpd.GeoDataFrame(table, geometry=gpd.points_from_xy(table["x"], table["y"], crs=5070))
    both = units.sjoin_nearest(listed, max_distance=0.1)
    assert len(both) == len(units) > 0.6 * len(table)
    np.testing.assert_array_equal(both["canopy_left"], both["canopy_right"])
    outlines = zones.to_crs(5070).make_valid().boundary.union_all()
    far = listed.distance(outlines) > 66  # half of a cell's diagonal
    assert set(listed.index[far]) <= set(both["index_right"])


def warnings_on(cells, window=None, regions=DISTRICTS, sides=("north", "south")):
    design = gx.Design.from_regions(cells, regions, "district", *sides)
    sample = choose(design, Options("number", window=window))
    return " ".join(note.text for note in sample.notes if note.severity == "warning")


def test_a_window_wider_than_the_one_read_is_warned_of(numbered):
    cells = gx.raster_units({"number": numbered}, DISTRICTS, 400)
    assert "read only within 400 m of a border, so a window of 2 km" in warnings_on(cells, 2000)
    assert not warnings_on(cells, 400) + warnings_on(cells)


def test_a_border_that_the_cells_do_not_line_is_warned_of(numbered, tmp_path):
    half = gx.raster_units({"number": write(tmp_path / "a.tif", NUMBERS[:, :60])}, DISTRICTS, 400)
    share = float(re.search(r"only about (\d+)% of the border", warnings_on(half))[1]) / 100
    assert abs(share - RIVER.intersection(box(0, 0, 3000, 5000)).length / RIVER.length) < 0.05

    squares = [box(1000, 1000, 3000, 3000), box(3000, 1000, 5000, 3000)]
    zones = gpd.GeoDataFrame({"district": ["in", "out"]}, geometry=squares, crs=CRS)
    for chosen, is_warned in (({}, True), ({"region_id": "district", "treated": "in"}, False)):
        cells = gx.raster_units({"number": numbered}, zones, 300, **chosen)
        assert ("of the border has cells" in warnings_on(cells, None, zones, ["in"])) == is_warned


def test_a_subset_of_the_cells_still_lines_the_border(numbered):
    cells = gx.raster_units({"number": numbered}, DISTRICTS, 1000)
    assert not warnings_on(cells.sample(300, random_state=0))
    assert not warnings_on(cells[cells.distance(RIVER) > 400])


def test_an_undeclared_fill_value_is_no_data(tmp_path):
    values = np.where(NUMBERS % 7, NUMBERS, np.finfo("float32").min).astype("float32")
    cells = gx.raster_units({"number": write(tmp_path / "a.tif", values)}, DISTRICTS, 400)
    assert cells["number"].equals(cells["cell"].astype(float))
    assert "where 'number' has no data" in told(cells)


def test_a_path_of_the_wrong_kind_names_the_fix(numbered, tmp_path):
    (tmp_path / "a.zip").touch()
    for raster, shapes, fix in [
        ("lights_{year}.tif", DISTRICTS, "give a dict"),
        (tmp_path / "a.zip", DISTRICTS, "Unzip it"),
        ([numbered, numbered], DISTRICTS, "Join the tiles"),
        (numbered, "districts.gpkg", "geopandas.read_file"),
    ]:
        with pytest.raises((ValueError, TypeError), match=fix):
            gx.raster_units({"number": raster}, shapes, 400)


@pytest.mark.parametrize(("ending", "driver"), [("gpkg", "GPKG"), ("vrt", "VRT")])
def test_a_format_of_rasters_and_shapes_is_judged_by_what_it_holds(tmp_path, ending, driver):
    tiles = write(tmp_path / "a.tif", (NUMBERS % 200).astype("uint8"))
    pytest.importorskip("rasterio.shutil").copy(tiles, tmp_path / f"a.{ending}", driver=driver)
    DISTRICTS.to_file(tmp_path / "b.gpkg")
    (tmp_path / f"c.{ending}").write_text("<OGRVRTDataSource/>")
    names = f"a.{ending}", "b.gpkg", f"c.{ending}"
    assert [is_raster(tmp_path / name) for name in names] == [True, False, False]
