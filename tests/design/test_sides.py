"""Sides made of several regions, of a zone and its outside, or of very unequal regions."""

import geopandas as gpd
import numpy as np
import pytest
import shapely
from shapely import box

import georddjax as gx
from georddjax.design.regions import overlay

XY = np.random.default_rng(0).uniform(1000, 5000, (300, 2))
POINTS = gpd.GeoDataFrame(geometry=shapely.points(XY))
ZONE = box(2000, 2000, 4000, 4000)
IN_ZONE = np.all(np.abs(XY - 3000) < 1000, axis=1)


def layer(crs=None, **shapes):
    return gpd.GeoDataFrame({"id": list(shapes)}, geometry=list(shapes.values()), crs=crs)


def quarters(gap=0.0):
    return layer(
        a=box(1000, 3000, 3000 - gap, 5000),
        b=box(3000, 3000, 5000, 5000),
        c=box(1000, 1000, 3000, 3000),
        d=box(3000, 1000, 5000, 3000),
    )


@pytest.mark.parametrize("kind", [list, tuple, set, np.array])
def test_lists_of_ids(kind):
    points = POINTS.copy()
    points.loc[0, "geometry"] = shapely.Point(3000, 4000)  # between two regions of one side
    design = gx.Design.from_regions(points, quarters(), "id", kind(["b", "a"]), kind(["c", "d"]))
    assert np.array_equal(design.is_treated, points.geometry.y > 3000)
    assert design.border.length == pytest.approx(4000)
    assert design.labels == ("a, b", "c, d")


@pytest.mark.parametrize(
    ("treated", "message"), [(["a", "c"], "both 'c'"), ([], "empty list"), (["a", "x"], "id 'x'")]
)
def test_wrong_lists(treated, message):
    with pytest.raises(ValueError, match=message):
        gx.Design.from_regions(POINTS, quarters(), "id", treated, ["c", "d"])


def test_a_zone_against_its_outside_or_within_the_control():
    city = box(1000, 1000, 5000, 5000)
    clean = gx.Design.from_regions(POINTS, layer(z=ZONE, c=city - ZONE), "id", "z", "c")
    for control in (None, "c"):
        design = gx.Design.from_regions(POINTS, layer(z=ZONE, c=city), "id", "z", control)
        assert np.array_equal(design.is_treated, IN_ZONE)
        assert design.border.equals_exact(clean.border, 1e-9)
        assert design.regions[0].intersection(design.regions[1]).area == 0
    assert any("cut out" in note for note in design.notes)
    turned = gx.Design.from_regions(POINTS, layer(z=ZONE, c=city), "id", "c", "z")
    assert np.array_equal(turned.is_treated, ~IN_ZONE)
    every = overlay(POINTS, layer(z=ZONE, c=city), "id", None, False)
    assert np.array_equal(every.region == 1, IN_ZONE)


def test_a_seam_within_a_side_is_no_border():
    design = gx.Design.from_regions(POINTS, quarters(gap=0.01), "id", ["a", "b"])
    assert design.border.length == pytest.approx(12_000)


@pytest.mark.parametrize("scale", [1, 0.01])
@pytest.mark.parametrize("middle", [-100, -118.77])
def test_a_small_region_beside_a_huge_one(scale, middle):
    small = box(middle - 0.35 * scale, 41 - 0.1 * scale, middle + 0.35 * scale, 41)
    regions = layer(4326, small=small, huge=box(-120, 41, -80, 49))
    lonlat = [middle, 41] + (XY - 3000) / 2000 * [0.3, 0.09] * scale
    points = gpd.GeoDataFrame(geometry=shapely.points(lonlat), crs=4326)
    design = gx.Design.from_regions(points, regions, "id", "small", "huge")
    assert design.border.length == pytest.approx(58_895 * scale, rel=1e-4)
    assert np.array_equal(design.is_treated, lonlat[:, 1] < 41)
