"""Fixed effects and two ways of clustering, in the sample and in the robust estimate."""

import json

import numpy as np
import pandas as pd
import pytest

import georddjax as gx
from georddjax.cli.main import main
from georddjax.sample import effects
from tests.studies.effects_study import CASES, design_of, study, town, with_effects, with_shocks
from tests.support.cases import assert_close

FIVE = ["mean", "sd", "lower", "upper", "p_value"]


@pytest.fixture
def table():
    return with_effects(np.random.default_rng(0), 200, ("scattered", 7))[0]


def estimate(table, *covariates, **options):
    return gx.estimate(design_of(table), "y", covariates, **options)


def assert_reproduced(found):
    assert_close([*vars(gx.robust_late(**found.arrays())).values()], [*found.robust[FIVE]], 1e-7)


@pytest.mark.extended
def test_effects_are_categories_whatever_their_type(table):
    expected = estimate(table.astype({"level_0": "category"}), "level_0").robust
    levels = table["level_0"]
    for values in (levels, levels / 4, levels.map("L{}".format), pd.to_datetime(levels, unit="D")):
        found = estimate(table.assign(level_0=values), absorb="level_0")
        assert_close(found.robust.to_numpy(), expected.to_numpy(), 1e-6)
    assert "fixed effects of level_0" in found.summary()


@pytest.mark.extended
def test_singletons_show_in_the_rows_even_if_they_come_in_a_chain(table):
    table["other"] = np.arange(200) % 2
    table.loc[[0, 1], "level_0"], table.loc[0, "other"] = 99, 5
    rows = estimate(table, absorb=["level_0", "other"]).rows
    assert rows.index[rows["reason"] == "singletons"].tolist() == [0, 1]


@pytest.mark.extended
@pytest.mark.parametrize("call", [gx.estimate, gx.analyze])
def test_effects_that_determine_the_side_are_refused(table, call):
    table["village"] = 2 * table["level_0"] + (table["north"] > 0)
    with pytest.raises(ValueError, match="fixed effects of 'village' determine the side"):
        call(design_of(table), "y", absorb=["village"])


@pytest.mark.extended
def test_two_sets_can_determine_the_side_together(table):
    table["later"] = table["level_0"] + (table["north"] > 0)
    with pytest.raises(ValueError, match="determine the side"):
        estimate(table, absorb=["level_0", "later"])


@pytest.mark.extended
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"absorb": ["y"]}, "named again"),
        ({"absorb": ["level_0", "level_0"]}, "named again"),
        ({"absorb": ["level"]}, "Did you mean 'level_0'"),
        ({"cluster": ["x", "y", "north"]}, "one column or two"),
        ({"cluster": ["level_0", "level_0"]}, "two different ones"),
    ],
)
def test_bad_names(table, options, message):
    with pytest.raises(ValueError, match=message):
        estimate(table, **options)


@pytest.mark.extended
def test_a_covariate_that_the_effects_explain_gets_a_note(table):
    found = estimate(table.assign(size=np.sqrt(table["level_0"])), "size", absorb=["level_0"])
    assert found.notes[-1] == "The fixed effects explain 'size' fully, so that adds nothing."


@pytest.mark.extended
def test_a_missing_level_is_not_a_level(table):
    table.loc[3, "level_0"] = None
    with pytest.raises(ValueError, match="'level_0' has missing values in 1 row"):
        estimate(table, absorb=["level_0"])


@pytest.mark.extended
@pytest.mark.parametrize(
    ("name", "base", "is_id"),
    [("school_id", 0, True), ("SchoolDistrict", 0, True), ("v1", 41051, True),
     ("rooms", 0, False), ("year", 2000, False), ("n_school", 0, False)],
)  # fmt: skip
def test_a_covariate_that_looks_like_an_id_gets_a_note(table, name, base, is_id):
    notes = estimate(table.assign(**{name: base + table["level_0"]}), name).notes
    assert any("absorb" in note for note in notes) == is_id


def two_years(table, trend):
    rng, table = np.random.default_rng(1), table.assign(id=range(len(table)))
    later = table.assign(year=2, y=table["y"] + trend + rng.normal(0, 0.2, len(table)))
    return pd.concat([table.assign(year=1), later], ignore_index=True)


@pytest.mark.extended
def test_in_a_panel_lasting_effects_cancel_and_those_by_period_remain(table):
    panel = two_years(table, trend=3.0 * table["level_0"])
    panel["level_by_year"] = 10 * panel["level_0"] + panel["year"]
    options = {"period": "year", "start": 2, "unit_id": "id"}
    found = estimate(panel, absorb=["id", "year"], cluster=["id", "year"], **options)
    assert_close(found.robust.to_numpy(), estimate(panel, **options).robust.to_numpy())
    assert "The fixed effects of 'id', 'year' cancel in each change." in found.notes
    changes = table.assign(y=np.diff(panel["y"].to_numpy().reshape(2, -1), axis=0)[0])
    found = estimate(panel, absorb=["level_by_year"], **options).robust
    assert_close(found.to_numpy(), estimate(changes, absorb=["level_0"]).robust.to_numpy(), 1e-5)


@pytest.mark.extended
def test_in_repeated_cross_sections_effects_become_covariates(table):
    later = with_effects(np.random.default_rng(2), 200, ("scattered", 7))[0]
    rows = pd.concat([table.assign(year=1), later.assign(year=2)], ignore_index=True)
    found, moved = (
        estimate(rows.assign(y=rows["y"] + x), absorb=["level_0"], period="year", start=2).robust
        for x in (0, 5.0 * rows["level_0"])
    )
    assert abs(moved["mean"] - found["mean"]) < 0.01 * found["sd"]


@pytest.mark.extended
def test_effects_that_are_fitted_beforehand(monkeypatch):
    table, options = with_effects(np.random.default_rng(0), 400, ("scattered", 30))
    table["took"] = (table["north"] > 0) + 0.1 * table["level_0"] + 0.1 * np.sin(9 * table["x"])
    exact = estimate(table, **options).robust
    monkeypatch.setattr(effects, "MAX_LEVELS", 10)
    found = estimate(table, **options)
    assert_close(
        found.robust[["mean", "sd"]].to_numpy(), exact[:2].to_numpy(), 0, 0.15 * exact["sd"]
    )
    assert_reproduced(found)
    moved = estimate(table.assign(y=table["y"] + 1e3 * table["level_0"]), **options)
    assert_close(moved.robust.to_numpy(), found.robust.to_numpy(), 1e-4)
    assert_reproduced(estimate(table, fuzzy="took", **options))


@pytest.mark.extended
def test_two_ways_of_clustering_on_the_command_line(tmp_path, capsys):
    ways = ("scattered", 16, 0.1), ("scattered", 10, 1.0)
    table, options = with_shocks(np.random.default_rng(0), 200, *ways)
    table["year"] = np.arange(200) % 3
    found = estimate(table, absorb=["year"], **options)
    assert found.robust["sd"] > 1.2 * estimate(table, absorb=["year"], cluster="one").robust["sd"]
    assert "shocks by one and by other" in found.summary()
    assert_reproduced(found)
    swapped = estimate(table, absorb=["year"], cluster=("other", "one")).robust
    assert_close(swapped.to_numpy(), found.robust.to_numpy(), 1e-6)

    table.to_file(tmp_path / "units.gpkg")
    words = ["estimate", str(tmp_path / "units.gpkg"), "--distance=north", "--outcome=y", "--json"]
    assert main([*words, "--no-cache", "--absorb", "year", "--cluster", "one", "other"]) == 0
    settings = json.loads(capsys.readouterr().out)["settings"]
    assert (settings["absorb"], settings["cluster"]) == (["year"], ["one", "other"])


@pytest.mark.extended
def test_the_papers_method_takes_effects_as_covariates(table):
    found = gx.analyze(design_of(table), "y", absorb=["level_0"], placebo=False, robust=False)
    as_category = design_of(table.astype({"level_0": "category"}))
    expected = gx.analyze(as_category, "y", ["level_0"], placebo=False, robust=False)
    assert_close(found.effects["mean"].to_numpy(), expected.effects["mean"].to_numpy(), 1e-4)


@pytest.mark.extended
def test_too_many_clusters_in_both_ways_are_refused():
    table = town(np.random.default_rng(0), 900).assign(one=np.arange(900) % 300)
    with pytest.raises(ValueError, match="up to 256 clusters in one of them"):
        estimate(table.assign(other=np.arange(900) // 3), cluster=["one", "other"])


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["scattered", "strips", "patches"])
def test_200_levels_are_as_the_same_covariates(kind):
    table, options = with_effects(np.random.default_rng(0), 2000, (kind, 200))
    expected = estimate(table.astype({"level_0": "category"}), "level_0").robust
    assert abs(estimate(table, **options).robust["mean"] - expected["mean"]) < 0.1 * expected["sd"]


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_coverage(name):
    assert study(name, 100, 1000)[0] >= 0.91
