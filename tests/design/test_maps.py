"""Each awkward map gives the clean map's geometry with a note, or is refused with its cause."""

import geopandas as gpd
import numpy as np
import pytest
import shapely
from scipy.spatial.distance import pdist

import georddjax as gx
from tests.support.cases import assert_close


def build(sales, districts):
    return gx.Design.from_regions(sales, districts, "district", "north", "south")


def assert_like(found, design, note):
    assert np.array_equal(found.is_treated, design.is_treated)
    assert_close(pdist(found.coords), pdist(design.coords), 1e-3)
    assert_close(found.border.length, design.border.length, 1e-3)
    assert any(note in text for text in found.notes)


def swapped(layer):
    return layer.set_geometry(
        shapely.transform(layer.geometry.to_numpy(), np.fliplr), crs=layer.crs
    )


def test_layers_in_different_crss(city, design):
    assert_like(build(city[0], city[1].to_crs(4326)), design, "different CRSs")
    assert_like(build(city[0].to_crs(4326), city[1].to_crs(3857)), design, "different CRSs")


def test_web_mercator(city, design):
    assert_like(
        build(*(layer.to_crs(3857) for layer in city)), design, "distorts distances here by 42%"
    )


@pytest.mark.parametrize("wrap", [True, False], ids=["-180 to 180", "0 to 360"])
def test_across_the_antimeridian(city, design, wrap):
    def move(lonlat):
        longitude = lonlat[:, 0] + 176.96
        return np.column_stack([longitude - 360 * wrap * (longitude > 180), lonlat[:, 1]])

    lonlat = [layer.to_crs(4326) for layer in city]
    moved = [
        x.set_geometry(shapely.transform(x.geometry.to_numpy(), move), crs=4326) for x in lonlat
    ]
    assert np.ptp(moved[0].geometry.x) > 359 or not wrap
    assert_like(build(*moved), design, "projected to metres")


def test_long_edges_bend_with_the_projection():
    north, south = shapely.box(-110, 41, -100, 45), shapely.box(-108, 37, -102, 41)
    states = gpd.GeoDataFrame({"district": ["north", "south"]}, geometry=[north, south], crs=4326)
    latitudes = np.repeat([41.01, 40.99], 5)
    points = gpd.GeoDataFrame(
        geometry=gpd.points_from_xy(np.linspace(-106, -104, 10), latitudes), crs=4326
    )
    design = build(points, states)
    assert np.array_equal(design.is_treated, latitudes > 41)
    assert design.border.length == pytest.approx(504.8e3, rel=2e-3)


def test_z_coordinates(city, design):
    assert_like(build(*(x.set_geometry(x.force_3d(120)) for x in city)), design, "Z coordinates")


def test_polygons_as_units(city, design):
    assert_like(build(city[0].set_geometry(city[0].buffer(30)), city[1]), design, "centroid")


def test_units_in_both_regions(city, design):
    sales, districts = city
    districts.loc[0, "geometry"] = districts.buffer(150)[0]
    both = np.sum(sales.within(districts.geometry[0]) & ~design.is_treated)
    found = build(sales, districts)
    assert len(found.points) == 200 - both < 200
    assert (
        f"Left out {both} rows on a border or in two regions at once. [rule: on_border]"
        in found.notes
    )


def test_swapped_longitude_and_latitude(city):
    sales, districts = (layer.to_crs(4326) for layer in city)
    with pytest.raises(ValueError, match="swapped in one layer"):
        build(swapped(sales), districts)
    with pytest.raises(ValueError, match="swapped in one layer"):
        build(sales, swapped(districts))
    with pytest.raises(ValueError, match="latitudes beyond 90.*swapped"):
        build(*(swapped(x.set_geometry(x.translate(-120))) for x in (sales, districts)))
    new_york = [swapped(x.set_geometry(x.translate(-77))) for x in (sales, districts)]
    assert any("swapped in every layer" in note for note in build(*new_york).notes)


def test_a_crs_that_contradicts_the_coordinates(city):
    sales, districts = city
    with pytest.raises(ValueError, match="projected CRS.*look like degrees"):
        build(sales.to_crs(4326).set_crs(sales.crs, allow_override=True), districts)
    with pytest.raises(ValueError, match="is in degrees, but x runs from 500"):
        build(sales.set_crs(4326, allow_override=True), districts)
    with pytest.raises(ValueError, match="none for the points"):
        build(sales.set_crs(None, allow_override=True), districts)


def test_a_treatment_column_that_disagrees_with_the_border(city, design):
    def with_wrong(count):
        column = design.is_treated ^ (
            np.argsort(np.argsort(abs(design.coords[:, 0] - 503_000))) < count
        )
        return gx.Design.from_border(city[0].assign(t=column), design.border, "t")

    assert "disagrees with the border for 3 units" in with_wrong(3).notes[0]
    with pytest.raises(ValueError, match="disagrees with the border"):
        with_wrong(90)
