"""The choice between the routes, and their agreement."""

import geopandas as gpd
import numpy as np
import pytest
from cases import ROOT, assert_close, data_path

import georddjax as gx
from georddjax.analysis import routes
from georddjax.design.city import simulated_city


@pytest.mark.slow
def test_the_routes_agree_on_nyc_districts_27_and_29(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    import nyc_data

    design = gx.Design.from_regions(*nyc_data.load(data_path("nyc")), "SchoolDist", 27, 29)
    exact, found = (
        gx.analyze(design, "log_price", nyc_data.COVARIATES, False, method=method).effects
        for method in ("exact", "approximate")
    )
    print((found["mean"] - exact["mean"]) / exact["sd"], found["sd"] / exact["sd"])
    assert np.all(abs(found["mean"] - exact["mean"]) < 0.2 * exact["sd"])
    assert np.all(abs(found["sd"] / exact["sd"] - 1) < 0.05)


@pytest.mark.extended
def test_analyze_takes_the_approximate_route_by_size(city, design, monkeypatch):
    arguments = ("log_price", ["floor_area", "kind"])
    exact = gx.analyze(design, *arguments, placebo=False)
    monkeypatch.setattr(routes, "LARGEST_EXACT", 50)
    monkeypatch.setattr(routes, "CELLS", 80)
    found = gx.analyze(design, *arguments, n_angles=3)
    assert "Method: exact" in exact.summary()
    assert "Method: approximate (Vecchia" in found.summary()
    assert len(found.placebo) == 6
    assert found.robust.equals(exact.robust)
    row, expected = (result.effects.loc["inverse_variance"] for result in (found, exact))
    assert abs(row["mean"] - expected["mean"]) < 0.2 * expected["sd"]
    assert row["sd"] == pytest.approx(expected["sd"], rel=0.05)
    with pytest.raises(ValueError, match='needs method="exact"'):
        found.residuals()

    every = gx.analyze_borders(*city, "district", *arguments)
    assert "Method: approximate" in every.summary()
    assert_close(every.effects["mean"][0], row["mean"], 1e-4)


def test_an_exact_run_that_cannot_fit_is_refused(monkeypatch):
    monkeypatch.setattr(routes, "memory_limit", lambda: 16e9)
    sales, districts = simulated_city(n=200)
    rng = np.random.default_rng(0)
    points = gpd.points_from_xy(*(rng.random((100_000, 2)) * [6000, 5000] + [5e5, 5e6]).T)
    sales = gpd.GeoDataFrame({"y": rng.random(100_000)}, geometry=points, crs=sales.crs)
    design = gx.Design.from_regions(sales, districts, "district", "north", "south")
    with pytest.raises(ValueError, match='needs about 16. GB.*has 16 GB.*method="approximate"'):
        gx.analyze(design, "y", method="exact")
