"""Fuzzy designs, clusters and pooling, from frames and from files."""

import json

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import georddjax as gx
from georddjax.cli.main import main
from georddjax.methods.rischard import routes
from tests.support.cases import assert_close

SALES, DISTRICTS = gx.simulated_city(n=200)
RNG = np.random.default_rng(0)
NORTH = SALES.within(DISTRICTS.geometry[0]).to_numpy()
SALES["took"] = np.clip(RNG.normal(0.15 + 0.7 * NORTH, 0.1), 0, 1)
SALES["village"] = RNG.integers(0, 6, 200) + 6 * NORTH
SALES["y"] = SALES["log_price"] - 0.25 * NORTH + 2 * SALES["took"]
SALES["shocked"] = SALES["log_price"] + RNG.normal(0, 0.6, 12)[SALES["village"]]
COVARIATES = ["floor_area", "kind"]


def run(outcome, sales=SALES, placebo=False, **options):
    design = gx.Design.from_regions(sales, DISTRICTS, "district", "north", "south")
    return gx.analyze(design, outcome, COVARIATES, placebo, **options)


@pytest.mark.extended
def test_a_fuzzy_design_finds_the_effect_and_its_ratios_share_their_weights():
    found = run("y", fuzzy="took")
    assert 1.5 < found.robust["lower"] < 2 < found.robust["upper"] < 2.5
    assert found.first_stage["lower"] < 0.7 < found.first_stage["upper"] < 0.9
    kept = {"model": found.model, "distance": found.settings["distance"], "robust": False}
    top, bottom = (run(name, **kept).effects for name in ("y", "took"))
    assert_close(found.effects["mean"].array, (top["mean"] / bottom["mean"]).array, 1e-4)
    assert found.effects["p_value"].equals(top["p_value"])
    assert "estimate of the effect of took" in found.summary()
    assert [ax.get_ylabel() for ax in found.plot().axes[1:3]] == ["y", "took"]


@pytest.mark.extended
def test_full_compliance_is_the_sharp_design():
    fuzzy = run("log_price", SALES.assign(took=np.where(NORTH, "yes", "no")), fuzzy="took")
    sharp = run("log_price")
    assert_close(fuzzy.robust.array, sharp.robust.array, 1e-6)
    assert_close(fuzzy.effects.to_numpy(), sharp.effects.to_numpy())
    assert_close(fuzzy.first_stage[["mean", "lower", "upper"]].to_numpy(), np.ones(3), 1e-4)


@pytest.mark.extended
def test_clusters_enter_every_interval_test_and_placebo(tmp_path):
    found, naive = (run("shocked", cluster=c, placebo=True, n_angles=2) for c in ("village", None))
    assert found.model.sigma_cluster == pytest.approx(0.6, rel=0.5)
    assert found.model.sigma_noise == pytest.approx(0.15, rel=0.3)
    floor = 0.8 * found.model.sigma_cluster * np.sqrt(2 / 6)  # the sd of a side's mean shock
    assert min(found.robust["sd"], found.effects["null_sd"].min()) > floor > naive.robust["sd"]
    assert found.placebo["null_sd"].max() < naive.placebo["null_sd"].min()  # villages span them
    gx.save_model(found.model, tmp_path / "model.json")
    again = run("shocked", cluster="village", model=gx.load_model(tmp_path / "model.json"))
    assert again.effects.equals(found.effects)


@pytest.mark.slow
def test_both_options_work_together_in_every_check_and_on_the_approximate_route(monkeypatch):
    sales = SALES.assign(y=SALES["y"] + SALES["shocked"] - SALES["log_price"])
    exact = run("y", sales, "all", fuzzy="took", cluster="village", n_angles=2)
    assert "sigma_cluster" in exact.sensitivity().elasticities.index
    for table in (
        exact.balance(["floor_area"]),
        exact.donut([0, 99]),
        exact.shifted_borders([700]),
    ):
        assert table["robust_p_value"].between(0, 1).all()
    assert exact.residuals()["z"].std() == pytest.approx(1, abs=0.15)
    monkeypatch.setattr(routes, "LARGEST_EXACT", 50)
    found = run("y", sales, True, fuzzy="took", cluster="village", n_angles=2)
    assert found.settings["method"] == "approximate"
    assert found.robust.equals(exact.robust)
    assert_close(*(x.effects[["mean", "sd"]].to_numpy() for x in (found, exact)), 0.05)


@pytest.mark.extended
@pytest.mark.parametrize(
    ("values", "role", "message"),
    [
        (1, "fuzzy", "'z' is constant"),
        ([np.nan, *range(199)], "fuzzy", "'z' has missing values in 1 row"),
        ([None, *np.arange(199) % 9], "cluster", "'z' has missing values in 1 row"),
        (np.arange(200) % 3, "cluster", "Too few clusters: 'z' has 3"),
        (np.arange(200), "cluster", "Every row is a cluster"),
        (NORTH, "cluster", "Each side is one cluster"),
    ],
)
def test_bad_input(values, role, message):
    with pytest.raises(ValueError, match=message):
        run("y", SALES.assign(z=values), **{role: "z"})


@pytest.mark.extended
def test_a_treatment_column_that_disagrees_points_to_fuzzy(design):
    flipped = SALES.assign(took=NORTH ^ (np.arange(200) < 5), few=NORTH ^ (np.arange(200) < 60))
    assert "fuzzy=" in gx.Design.from_border(flipped, design.border, "took").notes[-1]
    with pytest.raises(ValueError, match="fuzzy="):
        gx.Design.from_border(flipped, design.border, "few")


def command(capsys, folder, name, points, regions, *more):
    points.to_file(folder / "points.gpkg")
    regions.to_file(folder / "regions.gpkg")
    files = [
        str(folder / "points.gpkg"),
        str(folder / "regions.gpkg"),
        "--out",
        str(folder / "out"),
    ]
    assert main([name, *files, "--outcome", "y", "--json", "--no-cache", *more]) == 0
    page = (folder / "out" / "report.html").read_text()
    return json.loads(capsys.readouterr().out, parse_constant=pytest.fail), page


@pytest.mark.extended
def test_an_unbounded_interval_is_said_in_words_and_the_json_stays_valid(capsys, tmp_path):
    sides = ["--region-id", "district", "--treated", "north", "--control", "south"]
    more = ["--covariates", *COVARIATES, "--fuzzy", "took", "--no-placebo", "--no-sensitivity"]
    sales = SALES.assign(took=np.random.default_rng(1).random(200))
    found, page = command(capsys, tmp_path, "analyze", sales, DISTRICTS, *sides, *more)
    assert (found["robust"]["lower"], found["robust"]["upper"]) == (None, None)
    assert found["first_stage"]["lower"] < 0 < found["first_stage"]["upper"]
    assert "95% interval unbounded" in page
    assert "uptake does not clearly jump" in page
    assert "inf" not in (tmp_path / "out" / "robust.csv").read_text()


def patchwork():
    """Nine squares with a score, whose effect is 0.5."""
    corners = np.mgrid[0:3, 0:3].reshape(2, -1).T * 1000.0 + [5e5, 5e6]
    score = np.array([0, 1, 3, 1, 1, 0, 2, 0, 3.0])
    boxes = shapely.box(*corners.T, *(corners + 1000).T)
    rng = np.random.default_rng(0)
    at = np.repeat(corners, 40, axis=0) + rng.uniform(0, 1000, (360, 2))
    y = 0.5 * np.repeat(score, 40) + np.sin(at[:, 0] / 900) + rng.normal(0, 0.15, 360)
    points = gpd.GeoDataFrame(
        {"y": y, "firm": np.arange(360) % 7}, geometry=shapely.points(at), crs=32631
    )
    return points, gpd.GeoDataFrame({"id": range(9), "score": score}, geometry=boxes, crs=32631)


@pytest.mark.extended
def test_a_planted_slope_is_pooled(capsys, tmp_path):
    more = ["--region-id", "id", "--treatment", "score"]
    found, page = command(capsys, tmp_path, "borders", *patchwork(), *more)
    assert 0.3 < found["pooled"]["lower"] < 0.5 < found["pooled"]["upper"] < 0.7
    assert [row["treatment_difference"] for row in found["effects"][:2]] == [1, 1]
    assert "Pooled over the 10 borders where score differs" in page
    assert pd.read_csv(tmp_path / "out" / "pooled.csv")["mean"][0] == pytest.approx(
        found["pooled"]["mean"]
    )


@pytest.mark.slow
def test_pooling_with_clusters_on_the_approximate_route(capsys, tmp_path):
    more = ["--region-id", "id", "--treatment", "score", "--cluster", "firm"]
    found, _ = command(capsys, tmp_path, "borders", *patchwork(), *more, "--method", "approximate")
    assert 0.3 < found["pooled"]["lower"] < 0.5 < found["pooled"]["upper"] < 0.7
    assert found["model"]["sigma_cluster"] < 0.05


@pytest.mark.extended
@pytest.mark.parametrize(
    ("score", "message"),
    [
        ([np.nan, *range(8)], "missing for 1 region: '0'"),
        (2, "same on both sides of every border"),
        (list("abcdefghi"), "must hold numbers"),
    ],
)
def test_bad_treatments(score, message):
    points, regions = patchwork()
    with pytest.raises(ValueError, match=message):
        gx.analyze_borders(points, regions.assign(score=score), "id", "y", treatment="score")
