"""Failed geocodes are left out and counted, and real layouts are left whole."""

import geopandas as gpd
import numpy as np
import pytest
import shapely

import georddjax as gx
from georddjax.design.layout import far_from_the_rest


def kept(coords, crs=None):
    return ~far_from_the_rest(gpd.GeoSeries.from_xy(*coords.T, crs=crs), coords, None)


@pytest.mark.parametrize("crs", [4326, 32631])
@pytest.mark.parametrize("strays", [[(0, 0)] * 3, [(0, 0)] * 60, [(0, 0), (48, 3), (9, 40)]])
def test_strays_leave_the_clean_design(city, design, crs, strays):
    sales = city[0].assign(north=design.is_treated).to_crs(crs)
    line, count = gpd.GeoSeries([design.border], crs=design.crs), len(strays)
    sales.loc[: count - 1, "geometry"] = shapely.points(strays)
    for build in (
        lambda points: gx.Design.from_border(points, line, "north"),
        lambda points: gx.Design.from_regions(points, city[1], "district", "north"),
    ):
        found, clean = build(sales), build(sales[count:])
        assert np.array_equal(found.coords, clean.coords)
        assert np.array_equal(found.is_treated, clean.is_treated)
        assert any(f"Left out {count} rows far from all" in note for note in found.notes)


def test_the_origin_beside_a_continent():
    coords = np.random.default_rng(0).uniform((-120, 30), (-75, 48), (200, 2))
    coords[:2] = 0
    assert np.flatnonzero(~kept(coords, 4326)).tolist() == [0, 1]


def towns(rng):
    town = rng.choice(5, 300, p=[0.8, 0.1, 0.05, 0.03, 0.02])
    return rng.uniform(0, 30_000, (5, 2))[town] + rng.normal(0, 200, (300, 2))


LAYOUTS = {
    "towns": towns,
    "cauchy": lambda rng: rng.standard_cauchy((300, 2)),
    "lognormal": lambda rng: rng.normal(size=(300, 2)) * rng.lognormal(0, 1.5, (300, 1)),
    "few places": lambda rng: rng.normal(size=(8, 2))[rng.integers(8, size=300)],
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_real_layouts_stay_whole(layout):
    whole = [kept(LAYOUTS[layout](np.random.default_rng(seed))).all() for seed in range(100)]
    assert sum(whole) >= 97
