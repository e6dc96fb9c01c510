"""The estimands, options and further analyses of `analyze`, and `analyze_borders`."""

from itertools import pairwise

import geopandas as gpd
import numpy as np
import pytest
import shapely

import georddjax as gx
from georddjax.checks.multiple import holm
from georddjax.files.city import TRUE_EFFECT, simulated_city
from georddjax.methods.rischard import method, routes
from tests.support.cases import assert_close


def build(sales, districts):
    return gx.Design.from_regions(sales, districts, "district", "north", "south")


@pytest.fixture(scope="module")
def result():
    sales, districts = simulated_city(n=200)
    design = build(sales, districts)
    sorted_on = np.random.default_rng(0).normal(size=200) + 5 * design.is_treated
    design = build(sales.assign(sorted_on=sorted_on), districts)
    own = {"first": lambda table: table["distance"] < table["distance"].iloc[1]}
    return gx.analyze(design, "log_price", ["floor_area", "kind"], False, estimands=own)


def test_projected_estimands_equal_the_pure_route(result):
    design, sample = result.design, result._rischard.sample
    assert result.settings["distance"] == result.model.kernel.lengthscale
    for name in ("density", "projected", "projected_population"):
        options = {"distance": result.settings["distance"], "land": design.regions}
        points, weights = gx.geometry.estimand(name, design.border, design.coords, **options)
        expected = gx.late_at(result.model, *sample.sides, points - sample.origin, weights)
        assert_close(list(result.effects.loc[name, ["mean", "sd", "null_sd", "p_value"]]), expected)


def test_own_weights(result):
    assert_close(
        *(list(row[["mean", "sd"]]) for row in (result.effects.loc["first"], result.cliff.iloc[0]))
    )


def test_tests_and_band(result):
    tests = ["inverse_variance", "uncalibrated", "chi2", "likelihood_ratio", "homogeneity"]
    assert list(result.tests.index) == tests
    assert (result.cliff["band_upper"] > result.cliff["upper"]).all()
    assert not result.cliff["sparse"].any()


def test_a_stretch_without_units_is_flagged(city, design, result):
    grid = np.mgrid[100:6000:380, 100:5000:380].reshape(2, -1).T + np.array([500_000, 5_000_000])
    sales = city[0].sample(len(grid), replace=True, random_state=0).reset_index()
    sales = sales.set_geometry(gpd.points_from_xy(*grid.T), crs=city[0].crs)
    kept = ~(sales.within(city[1].geometry[0]) & (sales.geometry.x > 503_500))
    again = gx.analyze(
        build(sales[kept], city[1]), "log_price", ["floor_area", "kind"], False, model=result.model
    )
    assert any("no treated unit within" in note for note in again.notes)
    assert again.cliff["sparse"].iloc[-1]
    assert not again.cliff["sparse"].iloc[:50].any()


@pytest.mark.extended
def test_sensitivity_report(result):
    report = result.sensitivity()
    row = report.profile.query("hyperparameter == 'sigma_noise'").set_index("factor")
    assert_close(row.loc[1.0, "mean"], result.effects.loc["inverse_variance", "mean"])
    secant = np.log(row["sd"].iloc[3] / row["sd"].iloc[1]) / np.log(2)
    assert report.elasticities.loc["sigma_noise", "sd"] == pytest.approx(secant, rel=0.05)
    assert report.overturn.effect.p_value == pytest.approx(0.05, rel=1e-3)
    sides = (*result._rischard.sample.sides, result._rischard.sample.sentinels)
    pure = gx.sensitivity(result.model, *sides).elasticity
    for field in ("mean", "sd", "p_value"):
        assert_close(
            report.elasticities.loc["kernel.sigma", field], getattr(pure, field).kernel.sigma, 1e-6
        )
    assert_close(gx.late_at(report.overturn.model, *sides, None).p_value, 0.05, 2e-3)
    assert_close(report.overturn.cost, gx.overturn(result.model, *sides).cost, 0.01)

    halved = result.model.replace(sigma_noise=result.model.sigma_noise / 2)
    assert_close(row.loc[0.5, "log_likelihood"], gx.log_marginal_likelihood(halved, sides[:2]))
    changes = gx.influence(result.model, *result.arrays().values())
    assert_close(report.influence["influence"][result.design.is_treated].to_numpy(), changes[0])

    strongest = report.influence["influence"].abs().idxmax()
    assert report.influence.geometry[strongest].distance(result.design.border) < 500
    assert "cost of" in report.summary()
    assert "Elasticities" in [ax.get_title() for ax in report.plot().axes]


@pytest.mark.extended
def test_sensitivity_of_large_data_takes_its_steps_in_turn(result, monkeypatch):
    together = result.sensitivity()
    monkeypatch.setattr(routes, "_COSTLY", 0)
    monkeypatch.setattr(method, "side_by_side", None)
    in_turn = result.sensitivity()
    assert_close(in_turn.overturn, together.overturn, 1e-6)
    assert_close(in_turn.profile["mean"].to_numpy(), together.profile["mean"].to_numpy())


def test_balance_finds_only_the_covariate_that_jumps(result):
    table = result.balance(["floor_area", "sorted_on"])
    assert table.loc["floor_area", "p_value"] > 0.01
    assert table.loc["sorted_on", "lower"] < 5 < table.loc["sorted_on", "upper"] < 6
    assert table.loc["floor_area", "robust_p_value"] > 0.01
    assert 3 < table.loc["sorted_on", "robust_lower"] < 5 < table.loc["sorted_on", "robust_upper"]


def test_donut_residuals_and_shifted_borders(result):
    donut = result.donut()
    assert_close(donut.loc[0, "mean"], result.effects.loc["inverse_variance", "mean"])
    assert_close(donut.loc[0, "robust_mean"], result.robust["mean"])
    assert np.all(np.diff(donut["robust_mean"]) != 0)
    assert donut["sd"].is_monotonic_increasing
    assert result.residuals()["z"].std() == pytest.approx(1, abs=0.1)
    shifted = result.shifted_borders([500, 900])
    assert len(shifted) == 4
    assert shifted["robust_p_value"].min() > 0.005
    assert np.all(shifted["mean"].abs() < 3.5 * shifted["null_sd"])


@pytest.mark.extended
def test_power_and_hyperparameter_uncertainty(result):
    assert_close(result.power()["inverse_variance"].to_numpy()[[0, 2]], np.array([0.05, 0.8]), 1e-3)
    fitted, averaged = result.hyperparameter_uncertainty()["sd"]
    assert averaged == pytest.approx(fitted, rel=0.2)


@pytest.mark.slow
def test_every_alternative_model_finds_the_effect(result):
    table = result.alternatives()
    assert len(table) == 6
    assert np.all((table["mean"] - TRUE_EFFECT).abs() < 3 * table["sd"])


@pytest.mark.extended
@pytest.mark.every_python
def test_one_surface_with_a_constant_effect_and_all_placebo_tests(design):
    found = gx.analyze(design, "log_price", placebo="all", surfaces="constant_effect", n_angles=4)
    assert_close(found.effects["mean"].to_numpy(), found.effects["mean"].iloc[0], 1e-6)
    assert abs(found.effects["mean"].iloc[0] - TRUE_EFFECT) < 3 * found.effects["sd"].iloc[0]
    assert found.placebo[["p_chi2", "p_likelihood_ratio"]].stack().between(1e-4, 1).all()


def test_holm():
    assert_close(holm(np.array([0.04, 0.01, 0.03, 0.6])), np.array([0.09, 0.04, 0.09, 0.6]))


@pytest.mark.extended
def test_all_borders_equal_the_pairs_taken_alone(city):
    sales, _ = city
    xs = 500_000 + np.array([0, 2500, 5930, 6000])
    boxes = [shapely.box(a, 5e6, b, 5_005_000) for a, b in pairwise(xs)]
    regions = gpd.GeoDataFrame({"id": [2, 10, 11]}, geometry=boxes, crs=sales.crs)
    found = gx.analyze_borders(sales, regions, "id", "log_price", ["kind"])
    assert found.effects[["treated", "control"]].to_numpy().tolist() == [[2, 10], [10, 11]]
    assert "too few units (region 11" in found.effects["reason"][1]
    assert "nan" not in found.summary().lower()

    design = gx.Design.from_regions(sales, regions, "id", 2, 10)
    y = sales["log_price"] - design.points["log_price"].mean()
    indicators = np.column_stack([sales["kind"] == kind for kind in ("detached", "terraced")])
    rows = [design.points.index[mask] for mask in (design.is_treated, ~design.is_treated)]
    sides = [gx.Units(sales.get_coordinates().loc[i], y[i], indicators[i]) for i in rows]
    expected = gx.late(gx.cliff(found.model, *sides, gx.geometry.sentinels(design.border, 100)))
    assert_close(list(found.effects.loc[0, ["mean", "sd", "null_sd", "p_value"]]), expected, 1e-6)
    alone = gx.analyze(design, "log_price", ["kind"], False).robust
    assert_close(
        list(found.effects.loc[0, "robust_mean":]), list(alone.iloc[[0, 2, 3, 4, 4, 1]]), 1e-6
    )
    assert found.effects.loc[1, "robust_mean":].isna().all()
    assert "Jumps in log_price" in found.plot().axes[0].get_title()
