"""`calibrate`, against data whose covariance is known."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import georddjax as gx
from georddjax.checks.null_model import null_model
from georddjax.cli.main import main
from tests.studies import calibrate_study
from tests.support.cases import HOSTILE, assert_close
from tests.support.towns import PANEL, design, regions, town, years

CLASSICAL = ["polynomial", "local_linear", "bias_aware"]


def covariance(table, surface=1.0, shock=0.0):
    """An exponential surface, shocks that blocks share, and noise that the weights scale."""
    apart, block = cdist(*2 * [table[["a", "b"]]]), table["block"].to_numpy()
    shocks = shock**2 * (block[:, None] == block)
    return surface**2 * np.exp(-apart / 200) + shocks + np.diag(0.25 / table["size"])


def drawn(seed=0, n=400, **scales):
    table = town(n=n).assign(block=lambda x: x["a"] // 125 + 10 * (x["b"] // 170))
    root = np.linalg.cholesky(covariance(table, **scales))
    noise = root @ np.random.default_rng(seed).normal(size=n)
    return table.assign(y=noise + 2 * table["north"] + 3 * table["age"])


def compared(table, methods="polynomial", **options):
    return gx.compare(design(table), "y", ["age"], methods=methods, weights="size", **options)


@pytest.mark.parametrize(
    ("n", "scales", "options"),
    [
        (400, {}, {}),
        (400, {"surface": 0}, {}),
        (400, {"surface": 0.3, "shock": 1}, {"cluster": "block"}),
        (400, {}, {"absorb": ["column"]}),
        (2000, {"surface": 0.3}, {}),
    ],
    ids=["surface", "noise", "clusters", "effects", "in squares"],
)
def test_the_calibrated_sd_is_near_the_true_one(n, scales, options):
    sds = []
    for seed in range(4):
        table = drawn(seed, n, **scales).assign(column=lambda x: x["a"] // 50)
        table["y"] += 30 * np.sin(table["column"]) * ("absorb" in options)
        sds.append(compared(table, **options).calibrate(20)["sd"].iloc[0])
    terms = [table["north"], table["b"], table["north"] * table["b"], table["age"]]
    levels = pd.get_dummies(table["column"] * ("absorb" in options)).to_numpy(float)
    root = table["size"].to_numpy() ** 0.5
    weights = np.linalg.pinv(root[:, None] * np.column_stack([*terms, levels]))[0] * root
    truth = np.sqrt(weights @ covariance(table, **scales) @ weights)
    assert np.mean(sds) == pytest.approx(truth, rel=0.2)


@pytest.fixture(scope="module")
def calibrated():
    comparison = compared(drawn(), ["robust", *CLASSICAL], windows=[400, 5])
    return comparison, comparison.calibrate(100, effect=1.5)


def test_a_surface_makes_the_classical_tests_reject_too_often(calibrated):
    table = calibrated[1].set_index(["window", "method"])
    done = table.loc[400]
    assert done.loc["polynomial", "size"] > 0.3
    assert done.loc["robust", "size"] < 0.15
    assert done.loc["polynomial", "sd"] > 1.5 * done.loc["polynomial", "usual_sd"]
    assert (done["power"].drop("bias_aware") > 0.9).all()
    assert table.loc[5, "reason"].str.startswith("Too few units").all()


@pytest.mark.parametrize("method", CLASSICAL)
def test_the_exact_sd_is_the_spread_of_the_methods_own_estimates(method):
    options = {"windows": 500, "curvature": 1e-6 if method == "bias_aware" else None}
    comparison = compared(drawn(), method, **options)
    ((estimator, sample, _),) = comparison._estimated.values()
    outcomes = null_model(sample).draws(np.random.default_rng(5), 150)
    frames = [compared(drawn().assign(y=y), method, **options).table for y in outcomes[:2]]
    repeated = estimator.repeated(sample, outcomes)
    assert_close(pd.concat(frames)[["lower", "upper"]].to_numpy(float), repeated[:2, 1:], 1e-6)
    sd = comparison.calibrate(20)["sd"].iloc[0]
    assert sd == pytest.approx(np.sqrt(np.mean(repeated[:, 0] ** 2)), rel=0.2)


def test_only_the_rates_depend_on_the_seed_and_nothing_on_the_jump_or_the_axes():
    table = drawn()
    first, again, other = (compared(table).calibrate(20, seed=x) for x in (1, 1, 2))
    pd.testing.assert_frame_equal(first, again)
    assert first["sd"].equals(other["sd"])
    moved = table.assign(y=1000 * table["y"] - 77 * table["north"]).sample(frac=1, random_state=0)
    turn = {"angle": 30, "origin": (5e5, 4e6)}
    moved, shapes = (x.set_geometry(x.rotate(**turn)) for x in (moved, regions()))
    found = gx.compare(design(moved, shapes), "y", ["age"], methods="polynomial", weights="size")
    assert_close(found.calibrate(20)["sd"].iloc[0], 1000 * first["sd"].iloc[0], 1e-3)


def test_it_reaches_the_tables_the_figure_and_the_report(calibrated, tmp_path):
    comparison, table = calibrated
    assert f"({table['sd'].iloc[1]:.3f})" in comparison.to_latex(digits=3)
    assert "calibrated interval" in comparison.to_markdown()
    assert "on 100 draws" in comparison.to_markdown()
    assert "keep the usual interval" in comparison.to_latex()
    column = pickle.loads(pickle.dumps(comparison)).results[1]
    assert "Calibrated SE" in column.__maketables_default_stat_keys__
    assert column.__maketables_stat__("Calibrated SE") == table["sd"].iloc[1]
    assert "the surface differs between two places" in comparison.summary()
    assert "nan" not in comparison.summary().lower()
    comparison.save(tmp_path)
    assert [*pd.read_csv(tmp_path / "calibration.csv")["size"][:4]] == [*table["size"][:4]]
    assert "trend that bends" in (tmp_path / "report.html").read_text()
    assert (tmp_path / "calibration.png").exists()


def test_a_wild_value_beyond_the_bandwidth_does_not_swamp_the_calibration():
    table = drawn()
    wild = table.assign(y=table["y"].mask(table["b"] == table["b"].max(), 9999))
    clean, found = (compared(x, "local_linear").calibrate(20).iloc[0] for x in (table, wild))
    assert found["sd"] / found["usual_sd"] < 3 * clean["sd"] / clean["usual_sd"]


def test_a_fuzzy_row_is_calibrated_per_unit_of_uptake():
    table = drawn().assign(took=lambda x: -0.5 * x["north"])
    table["took"] += np.random.default_rng(0).normal(0, 1e-4, 400)
    sharp, fuzzy = (compared(table, fuzzy=x).calibrate(20).iloc[0] for x in (None, "took"))
    assert_close([fuzzy["mean"], fuzzy["sd"]], [-2 * sharp["mean"], 2 * sharp["sd"]], 1e-2)


@pytest.mark.extended
def test_an_estimate_of_a_panel_with_every_option():
    table = years().assign(agent=lambda x: x["id"] % 21).rename(columns={"y": HOSTILE})
    options = {"weights": "size", "cluster": "agent", **PANEL}
    estimate = gx.estimate(design(table), HOSTILE, ["age"], **options)
    row = estimate.calibrate(40).iloc[0]
    assert row["sd"] == pytest.approx(estimate.robust["sd"], rel=0.6)
    assert estimate.__maketables_stat__("Calibrated p") == row["p_value"] < 1e-6
    assert "Calibration on this map" in estimate.summary()
    assert len(estimate.plot_calibration().axes) == 2


def test_what_it_refuses():
    table = drawn()
    by_distance = gx.Design.from_distance(pd.DataFrame(table[["y", "b"]]), "b")
    with pytest.raises(ValueError, match="needs the units' locations"):
        gx.compare(by_distance, "y", methods="polynomial").calibrate()
    one_place = table.set_geometry(table.geometry.iloc[400 * [0]].array)
    with pytest.raises(ValueError, match="These units have 1"):
        gx.compare(gx.Design.from_distance(one_place, "b"), "y", methods="polynomial").calibrate()
    with pytest.raises(ValueError, match="No row has an estimate"):
        compared(table, windows=5).calibrate()
    for bad in ({"draws": 3}, {"effect": np.nan}, {"effect": "a"}, {"seed": -1}):
        with pytest.raises(ValueError, match=next(iter(bad))):
            compared(table).calibrate(**bad)


def test_the_command(tmp_path, capsys):
    drawn().to_file(tmp_path / "town.gpkg")
    words = f"compare {tmp_path}/town.gpkg --distance b --outcome y --methods polynomial".split()
    words += ["--no-cache", "--digits", "4", "--stars", "--labels", "y=Yield", "--draws", "30"]
    assert main(words) == 1
    assert "--draws goes with --calibrate" in capsys.readouterr().err
    assert main([*words, "--calibrate", "--json", "--out", str(tmp_path / "out")]) == 0
    (row,) = json.loads(capsys.readouterr().out)["calibration"]
    assert row["draws"] == 30
    latex = (tmp_path / "out/table.tex").read_text()
    assert "Jump in Yield" in latex
    assert f"({row['sd']:.4f})" in latex
    assert f"({row['sd']:.4f})" in (tmp_path / "out/calibration.tex").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("case", ["lucas", "temperature"])
def test_at_fake_borders_the_calibrated_test_has_about_its_size(case):
    summary = calibrate_study.study(case, 100, seed=3)
    assert (summary["calibrated"] <= 0.1).all()
    assert (summary.loc["polynomial", "usual"] > 0.1).all()
