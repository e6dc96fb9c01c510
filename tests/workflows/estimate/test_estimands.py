"""The estimand in the calls that take frames, and the part of the border that it is over."""

import json

import numpy as np
import pandas as pd
import pytest
import shapely

import georddjax as gx
from georddjax.report.markup import to_geojson
from tests.support.cases import assert_close
from tests.support.towns import PANEL, design, estimate, regions, town, years


def test_the_summary_and_the_settings_name_the_estimand():
    found = estimate(town(), weights="size")
    assert "It is the mean over the units at the border, weighted by size." in str(found)
    assert found.settings["estimand"] == "density"
    with pytest.raises(ValueError, match="estimand must be 'density' or 'inverse_variance'"):
        estimate(town(), estimand="mean")


@pytest.mark.extended
def test_the_other_estimand_reaches_the_arrays_and_the_table_of_methods():
    found = estimate(town(), estimand="inverse_variance")
    assert "noisy places count for less" in str(found)
    assert_close(gx.robust_late(**found.arrays()).mean, found.robust["mean"], 1e-6)
    assert abs(found.robust["mean"] - estimate(town()).robust["mean"]) > 1e-4
    table = gx.compare(design(town()), "y", methods=["robust"], estimand="inverse_variance")
    assert_close(table.table["mean"].iloc[0], found.robust["mean"], 1e-6)
    assert "noisy places count for less" in str(table)


@pytest.mark.extended
def test_exposures_weigh_the_mean_though_overdispersion_evens_out_the_precisions():
    table, rng = town(), np.random.default_rng(0)
    east = table["a"] > 500
    table["people"] = np.where(east, 9000, 1000)
    rate = (1 + 2 * east * table["north"]) * rng.gamma(100, 1 / 100, len(table))
    table["y"] = rng.poisson(table["people"] * rate)
    found = estimate(table, family="poisson", exposure="people")
    assert found.robust["mean"] == pytest.approx(0.9 * 2, abs=0.2)
    assert_close(gx.robust_late(**found.arrays()).mean, found.robust["mean"], 1e-6)


@pytest.mark.extended
def test_a_unit_of_a_panel_counts_once_however_often_it_is_seen():
    table = years(effect=0, periods=range(1997, 2009))
    east = table["a"] > 500
    table["y"] += 1.0 * east * table["north"] * (table["year"] >= 2003)
    found = estimate(table[east | table["year"].isin([2002, 2003])], **PANEL)
    at_the_border = np.exp(-4 * abs(table["b"]) / np.sqrt(np.mean(table["b"] ** 2)))
    assert found.robust["mean"] == pytest.approx(np.average(east, weights=at_the_border), abs=0.03)


def carrying(found):
    """The metres of border that carry the estimate, as its summary gives them."""
    return float(str(found).partition("of which about ")[2].split()[0])


def with_provinces():
    """In the west two provinces meet at the border, and take up its jump of 1."""
    table = town(jump=0)
    west = table["a"] < 500
    table["province"] = np.where(west, np.where(table["north"], "a", "b"), "c")
    return table.assign(y=table["y"] + west * table["north"])


@pytest.mark.extended
@pytest.mark.parametrize("role", ["absorb", "covariates"])
def test_where_fixed_effects_end_at_the_border_there_is_no_jump_to_show(role):
    found = gx.estimate(design(with_provinces()), "y", **{role: ["province"]})
    assert found.robust["lower"] < 0 < found.robust["upper"]
    assert any("'province' end at the border" in note for note in found.notes)
    assert carrying(found) == pytest.approx(500, abs=120)

    cliff = found.cliff()
    along = cliff.geometry.x - 500_000
    assert cliff.loc[along < 350, ["mean", "band_upper"]].isna().all(axis=None)
    assert cliff.loc[along > 600, "identified"].all()
    assert json.loads(to_geojson(cliff))["features"][along.idxmin()]["properties"]["mean"] is None
    assert (found.averages()["sd"] < 3 * found.robust["sd"]).all()
    with pytest.raises(ValueError, match="Multiply them by the cliff's column 'identified'"):
        found.averages({"all": np.ones(100)})
    own = found.averages({"rest": lambda table: table["identified"]})
    assert_close(*own.loc[["rest", "uniform"]].to_numpy())
    assert np.isnan(found.plot_cliff().lines[0].get_ydata()).sum() == (~cliff["identified"]).sum()


@pytest.mark.extended
def test_there_the_pure_cliff_has_a_band_that_says_nothing():
    arrays = estimate(with_provinces(), absorb=["province"]).arrays()
    along = np.linspace(0, 1000, 21)
    cliff = gx.robust_cliff(**arrays, sentinels=np.column_stack([5e5 + along, 4e6 + 0 * along]))
    assert np.all(cliff.band_upper[along < 350] > 1)
    assert np.all(cliff.band_upper[along > 600] < 1)


def test_a_province_that_spans_the_border_elsewhere_does_not_identify_a_stretch():
    table = with_provinces().replace({"province": {"b": "c"}})
    assert carrying(estimate(table, absorb=["province"])) == pytest.approx(500, abs=120)


def test_effects_that_end_at_the_whole_border_get_a_warning():
    table = town()
    table["province"] = np.where(abs(table["b"]) > 350, "far", np.where(table["north"], "a", "b"))
    notes = estimate(table, absorb=["province"]).notes
    assert any(x.startswith("Warning") and "at the border all along it" in x for x in notes)


def test_without_a_map_the_note_counts_the_units():
    table = pd.DataFrame(with_provinces()[["y", "b", "province"]])
    found = gx.estimate(gx.Design.from_distance(table, "b"), "y", absorb=["province"])
    assert any("of one side's nearest units" in note for note in found.notes)


def test_effects_that_span_the_border_leave_all_of_it():
    found = estimate(town().assign(segment=lambda x: x["a"] // 250), absorb=["segment"])
    assert "carry the estimate" not in str(found)
    assert not found.notes


@pytest.mark.extended
def test_borders_are_pooled_by_their_units_and_not_by_their_noise():
    """Of two borders with as many units, the noisy one has an effect of 2."""
    quiet, noisy = town(0, jump=0, noise=0.05), town(1, jump=2, noise=0.5)
    table = pd.concat([quiet, noisy.set_geometry(noisy.translate(2000))], ignore_index=True)
    corners = {"a": (0, 0), "b": (0, -500), "c": (2000, 0), "d": (2000, -500)}
    shapes = regions(**{k: shapely.box(x, y, x + 1000, y + 500) for k, (x, y) in corners.items()})
    given = table, shapes.assign(policy=[1, 0, 1, 0]), "name", "y", None, "policy"
    found = gx.estimate_borders(*given)
    assert found.pooled["mean"] == pytest.approx(found.effects["mean"].mean(), abs=0.15)
    assert_close(found.effects["weight"] @ found.effects["mean"], found.pooled["mean"])
    assert "It is the mean over the units at the borders." in str(found)
