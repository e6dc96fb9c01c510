"""Black's regression over all borders, against dense least squares."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import stats

import georddjax as gx
from tests.support.cases import assert_close
from tests.support.towns import located, regions

SQUARES = [shapely.box(x, y, x + 100, y + 100) for y in (0, 100) for x in (0, 100, 200)]
SCORES = np.array([1.0, 3, 3, 0, 2.5, 7])
ZONES = regions(**dict(zip("abcdef", SQUARES, strict=True))).assign(score=SCORES)


@pytest.fixture(scope="module")
def homes():
    rng, zone = np.random.default_rng(0), np.repeat(np.arange(6), 60)
    a, b = 100 * (rng.uniform(0.01, 0.99, (2, 360)) + np.array([zone % 3, zone // 3]))
    table = pd.DataFrame({"a": a, "b": b, "zone": zone, "score": SCORES[zone]})
    table["size"] = 0.3 * table["score"] + rng.normal(size=360)
    table["y"] = 0.5 * table["score"] + table["size"] + a / 300 + rng.normal(0, 0.3, 360)
    table["took"] = 0.1 * table["score"] + rng.normal(0, 0.02, 360)
    return located(table.assign(year=rng.integers(3, size=360)))


def estimate(homes, **options):
    return gx.estimate_borders(homes, ZONES, "name", "y", ["size"], **options)


@pytest.fixture(scope="module")
def found(homes):
    return estimate(homes, treatment="score", absorb=["year"])


def dense(found, homes, outcome, *covariates):
    """The coefficient of the score, with its error clustered by zone, and its p-value."""
    rows = homes.assign(border=found.rows["border"].astype(int))  # joined by the index
    levels = pd.get_dummies(rows[["border", "year"]].astype(str), drop_first=True)
    x = np.column_stack([rows[["score", *covariates]], levels, np.ones(len(rows))]).astype(float)
    pulls, (n, k) = np.linalg.pinv(x), x.shape
    residuals = rows[outcome] - x @ (pulls @ rows[outcome])
    sums = np.bincount(rows["zone"], pulls[0] * residuals)
    mean, sd = pulls[0] @ rows[outcome], np.sqrt(sums @ sums * 6 / 5 * (n - 1) / (n - k))
    return [mean, sd, 2 * stats.t.sf(abs(mean) / sd, 5)]


def test_it_is_least_squares_at_each_units_nearest_border(found, homes):
    assert_close([*found.stacked[["mean", "sd", "p_value"]]], dense(found, homes, "y", "size"))
    assert "errors clustered by region" in found.summary()


@pytest.mark.extended
@pytest.mark.parametrize("levels", [60, 110])
def test_a_unit_that_is_alone_in_its_level_only_at_its_own_border_stays(homes, levels):
    homes = homes.assign(year=np.random.default_rng(2).permutation(360) % levels)
    borders = estimate(homes, treatment="score", absorb=["year"]).effects
    lines = [
        ZONES.set_index("name").geometry[[*pair]].intersection_all()
        for pair in borders[["treated", "control"]].to_numpy()
    ]
    nearest = pd.DataFrame({"border": np.argmin([homes.distance(x) for x in lines], axis=0)})
    found = estimate(homes, treatment="score", absorb=["year"])
    expected = dense(SimpleNamespace(rows=nearest), homes, "y", "size")
    assert_close([*found.stacked[["mean", "sd"]]], expected[:2], 1e-6)


def test_balance_is_the_same_regression_of_a_covariate(found, homes):
    row = found.balance().loc["size"]
    differs = (
        found.effects["treatment_difference"].to_numpy()[found.rows["border"].astype(int)] != 0
    )
    assert_close([*row[["mean", "sd", "p_value"]]], dense(found, homes[differs], "size"))
    assert row["n_treated"] + row["n_control"] == differs.sum() < 360


def test_the_report_has_the_profile_and_the_tables(found, tmp_path):
    assert len(found.plot_profile(bins=4).containers[0][0].get_xdata()) == 4
    found.save(tmp_path)
    assert pd.read_csv(tmp_path / "stacked.csv")["mean"][0] == pytest.approx(found.stacked["mean"])
    assert {"profile.png", "stacked_balance.csv"} <= {file.name for file in tmp_path.iterdir()}


@pytest.mark.extended
def test_a_fuzzy_design_is_two_stage_least_squares(homes):
    found = estimate(homes, fuzzy="took")
    border, is_treated = found.rows["border"].astype(int), found.rows["side"] == "treated"
    instrument = found.effects["first_stage"].to_numpy(float)[border] * is_treated
    held = np.column_stack([homes["size"], pd.get_dummies(border)])
    x, z = (np.column_stack([first, held]) for first in (homes["took"], instrument))
    pulls, (n, k) = np.linalg.solve(z.T @ x, z.T), x.shape
    sums = np.bincount(homes["zone"], pulls[0] * (homes["y"] - x @ (pulls @ homes["y"])))
    expected = [pulls[0] @ homes["y"], np.sqrt(sums @ sums * 6 / 5 * (n - 1) / (n - k))]
    assert_close([*found.stacked[["mean", "sd"]]], expected, 1e-7)


@pytest.mark.extended
def test_without_a_first_stage_confounding_is_no_effect(homes):
    noise = np.random.default_rng(1).normal(size=(2, 360))
    found = estimate(homes.assign(took=noise[0], y=noise[0] + noise[1] / 2), fuzzy="took")
    assert (found.pooled["upper"], found.stacked) == (np.inf, None)
    assert found.pooled["p_value"] > 0.05
    assert "first stages are weak" in found.summary()


def test_regions_at_which_the_treatment_is_level_are_not_counted_as_clusters(homes):
    zones = ZONES.assign(score=[1, 0, 0, 0, 0, 0])
    found = gx.estimate_borders(homes, zones, "name", "y", ["size"], "score", absorb=["year"])
    assert "take the units for independent" in found.summary()


def test_without_a_treatment_there_is_nothing_to_stack(homes):
    found = estimate(homes, absorb=["year"])
    assert found.stacked is None
    with pytest.raises(ValueError, match="Give a treatment"):
        found.balance()
