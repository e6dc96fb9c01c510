"""The choice between the routes, and their agreement."""

import geopandas as gpd
import numpy as np
import pytest

import georddjax as gx
from georddjax.files.city import simulated_city
from georddjax.methods.rischard import effects, routes
from georddjax.methods.rischard.routes import Route
from tests.support.cases import assert_close, data_path


@pytest.mark.slow
def test_the_routes_agree_on_nyc_districts_27_and_29(monkeypatch):
    from tests.support import nyc_data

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
        gx.analyze(design, *arguments, "all")

    every = gx.analyze_borders(*city, "district", *arguments)
    assert "Method: approximate" in every.summary()
    assert_close(every.effects["mean"][0], row["mean"], 1e-4)


@pytest.mark.extended
def test_the_shortcuts_for_costly_regions_change_little(design, monkeypatch):
    arguments = (design, "log_price", ["floor_area", "kind"], False)
    plain = gx.analyze(*arguments, robust=False)
    monkeypatch.setattr("georddjax.methods.rischard.routes._COSTLY", 0)
    monkeypatch.setattr(routes, "_TILE", 60)
    monkeypatch.setattr(effects, "_LARGEST_EXACT_RATIO_TEST", 0)
    monkeypatch.setattr(routes, "FEW_CELLS", 80)
    found = gx.analyze(*arguments, robust=False)
    assert found.log_likelihood == pytest.approx(plain.log_likelihood, abs=0.05)
    row, expected = (result.effects.loc["inverse_variance"] for result in (found, plain))
    assert abs(row["mean"] - expected["mean"]) < 0.05 * expected["sd"]
    assert row["sd"] == pytest.approx(expected["sd"], rel=0.02)

    def ratio_test(method):
        result = gx.analyze(*arguments, robust=False, model=plain.model, method=method)
        return result.tests.loc["likelihood_ratio"]

    statistic = plain.tests.loc["likelihood_ratio", "statistic"]
    merged, unmerged = ratio_test("auto"), ratio_test("exact")
    assert merged["calibration"] == "exact for 80 cells a side"
    assert merged["statistic"] == pytest.approx(statistic, abs=0.3)
    assert unmerged["calibration"] == "2,000 draws"
    assert_close(unmerged["statistic"], statistic)


def test_an_exact_run_that_cannot_fit_is_refused(monkeypatch):
    monkeypatch.setattr(routes, "memory_limit", lambda: 16e9)
    sales, districts = simulated_city(n=200)
    rng = np.random.default_rng(0)
    points = gpd.points_from_xy(*(rng.random((100_000, 2)) * [6000, 5000] + [5e5, 5e6]).T)
    sales = gpd.GeoDataFrame({"y": rng.random(100_000)}, geometry=points, crs=sales.crs)
    design = gx.Design.from_regions(sales, districts, "district", "north", "south")
    with pytest.raises(ValueError, match='needs about 16. GB.*has 16 GB.*method="approximate"'):
        gx.analyze(design, "y", method="exact")


CHECKS = {
    "donut": lambda result: result.donut([0, 150]),
    "shifted": lambda result: result.shifted_borders([700]),
    "profile": lambda result: result.sensitivity().profile,
    "balance": lambda result: result.balance(["floor_area"]),
    "alternatives": lambda result: result.alternatives(),
}


@pytest.mark.slow
def test_every_check_works_on_the_approximate_route(design, monkeypatch, tmp_path):
    arguments = (design, "log_price", ["floor_area", "kind"], False)
    exact = gx.analyze(*arguments)
    monkeypatch.setattr(routes, "LARGEST_EXACT", 50)
    found = gx.analyze(*arguments, model=exact.model)
    for name, check in (CHECKS | {"averaged": lambda x: x.hyperparameter_uncertainty(20)}).items():
        ours, theirs = check(found), check(exact)
        assert np.all(abs(ours["mean"] - theirs["mean"]) < 0.2 * theirs["sd"]), name
        assert_close(ours["sd"].array, theirs["sd"].array, 0.1)
    assert_close(found.residuals()["z"].array, exact.residuals()["z"].array, 0, 0.3)
    ours, theirs = (result.sensitivity() for result in (found, exact))
    assert np.corrcoef(ours.influence["influence"], theirs.influence["influence"])[0, 1] > 0.99
    assert ours.overturn.cost == pytest.approx(theirs.overturn.cost, rel=0.2, abs=0.1)
    found.save(tmp_path)
    assert (tmp_path / "sensitivity.png").exists()


@pytest.fixture(scope="module")
def crowded():
    """200 units at 50 places, with covariates and weights that differ within a place."""
    sales, districts = simulated_city(n=200)
    rng = np.random.default_rng(0)
    sales = sales.set_geometry(sales.geometry.array[rng.integers(0, 50, 200)])
    north = sales.within(districts.geometry[0])
    sales["log_price"] += (1 + north) * np.sin(sales.geometry.x / 900)
    sales = sales.assign(w=rng.uniform(0.5, 2, 200), took=0.8 * north + 0.2 * rng.random(200))
    sales["agent"] = rng.integers(0, 6, 200)
    return gx.Design.from_regions(sales, districts, "district", "north", "south")


# Given, since a fit drops the effect's surface, and the χ² test of a level cliff is all nugget.
KERNEL = gx.kernels.Matern12(0.5, 1500.0)
SHARED = gx.SharedSurface(gx.Model(KERNEL, 0.3, 10.0, 0.0, 0.2), 10.0, KERNEL)


def merged_and_not(design, monkeypatch, **options):
    options |= {"weights": "w", "robust": False, "n_angles": 3, "distance": 900}
    merged = gx.analyze(design, "log_price", ["floor_area", "kind"], **options)
    assert "units at each place merged" in merged.summary()
    monkeypatch.setattr(routes, "MergedRoute", Route)
    plain = gx.analyze(
        design, "log_price", ["floor_area", "kind"], **options | {"model": merged.model}
    )
    assert "merged" not in plain.summary()
    assert_close(merged.log_likelihood, plain.log_likelihood)
    for name in ("effects", "cliff", "placebo", "tests"):
        assert_same(getattr(merged, name), getattr(plain, name))
    return merged, plain


def assert_same(ours, theirs, rtol=1e-8):
    assert_close(*(x.select_dtypes("number").to_numpy(float) for x in (ours, theirs)), rtol, 1e-8)


@pytest.mark.extended
@pytest.mark.every_python
def test_merged_places_give_the_unmerged_results(crowded, monkeypatch):
    merged, plain = merged_and_not(crowded, monkeypatch)
    assert_same(merged.residuals(), plain.residuals())


@pytest.mark.extended
def test_merged_places_at_every_border(crowded):
    layers = crowded.points, simulated_city(n=200)[1]
    every = gx.analyze_borders(*layers, "district", "log_price", ["floor_area"], robust=False)
    assert "units at each place merged" in every.summary()
    one = gx.analyze(crowded, "log_price", ["floor_area"], False, model=every.model, robust=False)
    late = one.effects.loc["inverse_variance"]
    assert_close(every.effects.loc[0, late.index].to_numpy(float), late.to_numpy())


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"cluster": "agent", "fuzzy": "took"}, {"model": SHARED}])
def test_merged_places_in_other_designs_and_every_check(crowded, monkeypatch, options):
    merged, plain = merged_and_not(crowded, monkeypatch, **options)
    for name in ("donut", "shifted", "profile"):
        assert_same(CHECKS[name](merged), CHECKS[name](plain))
    assert_same(merged.sensitivity().influence, plain.sensitivity().influence)
    assert_same(merged.residuals(), plain.residuals())
    if "cluster" in options:
        assert_same(*(x.power([0.1])[["inverse_variance"]] for x in (merged, plain)))
        assert_same(CHECKS["balance"](merged), CHECKS["balance"](plain), 1e-3)
