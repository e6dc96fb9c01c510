"""Estimates at many borders, and policies that start at different times."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import shapely

import georddjax as gx
from georddjax.cli.main import main
from tests.studies import staggered_study
from tests.support.cases import HOSTILE, assert_close
from tests.support.towns import PANEL, estimate, located, regions, town, years

FIVE = ["mean", "sd", "lower", "upper", "p_value"]
NAMES = [*"abcdefgh", HOSTILE]
SQUARES = [shapely.box(x, y, x + 100, y + 100) for y in (0, 100, 200) for x in (0, 100, 200)]
STARTS = [2003, None, 2004, None, 2003, None, 2005, 2001, None]
STATES = regions(**dict(zip(NAMES, SQUARES, strict=True))).assign(first=STARTS)


def counties(seed=0):
    """The effect is 1 in a policy's first year, and grows by a half each year."""
    rng, state = np.random.default_rng(seed), np.repeat(np.arange(9), 30)
    a, b = 100 * (rng.uniform(0.01, 0.99, (2, 270)) + np.array([state % 3, state // 3]))
    one = pd.DataFrame({"id": np.arange(270), "a": a, "b": b, "state": state})
    table = pd.concat([one.assign(year=year) for year in range(2001, 2007)], ignore_index=True)
    since = table["year"] - STATES["first"].to_numpy()[table["state"]]
    table["y"] = (1 + since / 2).where(since >= 0, 0) + rng.normal(0, 0.05, len(table))
    table["y"] += table["state"] + np.sin(table["a"] / 90) * (table["year"] - 2001) / 5
    return located(table)


def staggered(table, states=STATES):
    return gx.estimate_borders(
        table, states, "name", "y", period="year", start="first", unit_id="id"
    )


@pytest.fixture(scope="module")
def found():
    return staggered(counties())


RNG = np.random.default_rng(0)
TOWN = town().assign(events=RNG.poisson(3, 200), agent=np.arange(200) % 21)
DESIGNS = {
    "window": (TOWN, {"window": 300, "weights": "size"}),
    "fuzzy": (TOWN, {"fuzzy": "took"}),
    "panel": (years(), PANEL),
    "clusters": (TOWN, {"cluster": "agent", "covariates": ["age"]}),
    "counts": (TOWN.assign(y=TOWN["events"]), {"family": "poisson", "exposure": "size"}),
}


@pytest.mark.extended
@pytest.mark.parametrize("name", DESIGNS)
def test_one_pair_is_estimate(name):
    table, options = DESIGNS[name]
    both = gx.estimate_borders(
        table, regions().assign(on=[1, 0]), "name", "y", treatment="on", **options
    )
    options = dict(options)
    alone = estimate(table, *options.pop("covariates", []), **options).robust.to_numpy()
    assert_close(both.effects[FIVE].to_numpy(float)[0], alone, 1e-6)
    assert_close(both.pooled.to_numpy(), alone, 1e-6)


@pytest.mark.extended
def test_a_border_counts_only_while_its_control_is_untreated(found):
    table = found.effects.set_index(["treated", "control"])
    assert "treated from the first period" in table["reason"]["h", "e"]
    assert (table["reason"] == "").sum() == 8
    assert "at 8 borders" in found.summary()
    assert_close(
        table["mean"][[("a", "b"), ("c", "b"), ("g", "d")]].to_numpy(float),
        np.array([1.75, 1.5, 1.25]),
        0.1,
    )
    late = staggered(counties(), STATES.assign(first=[2003, 2005, *STARTS[2:]]).iloc[:2]).effects
    # Were the years from 2005 on used, in which `b` is said to be treated, this would be 1.75.
    assert late["mean"].item() == pytest.approx(1.25, abs=0.12)


@pytest.mark.extended
def test_the_pooled_effect_is_the_weighted_mean_and_the_event_study_is_the_truth(found):
    done = found.effects.dropna(subset="mean")
    assert_close(found.pooled["mean"], (done["weight"] * done["mean"]).sum())
    since = found.periods.index.to_numpy()
    truth = np.where(since >= 0, 1 + since / 2, 0)
    assert_close(found.periods["mean"].to_numpy(float), truth, 0, 0.1)
    assert found.pretrend_p_value > 0.05


@pytest.mark.extended
def test_a_drift_before_the_start_is_found_and_few_regions_are_warned_of():
    table = counties()
    drifts = STATES["first"].notna().to_numpy()[table["state"]]
    assert (
        staggered(table.assign(y=table["y"] + 0.3 * drifts * table["year"])).pretrend_p_value < 0.01
    )
    assert "say little" in " ".join(staggered(table, STATES.iloc[:3]).notes)


@pytest.mark.extended
def test_a_region_without_units_is_listed():
    found = staggered(counties().query("state != 0"))
    assert "no units, so their borders are left out: 'a'" in " ".join(found.notes)
    assert "at 6 borders" in found.summary()


@pytest.mark.extended
@pytest.mark.parametrize(
    ("starts", "message"),
    [([None] * 9, "No start"), ([2003, *[0] * 8], "never or always"), ([2003] * 9, "at once")],
)
def test_bad_starts(starts, message):
    with pytest.raises(ValueError, match=message):
        staggered(counties(), STATES.assign(first=starts))


@pytest.mark.extended
def test_the_command_and_its_report(found, tmp_path, capsys):
    counties().to_parquet(points := tmp_path / "counties.parquet")
    STATES.to_file(states := tmp_path / "states.geojson")
    words = f"estimate-borders {points} {states} --region-id name --outcome y --period year "
    words += f"--start first --unit-id id --json --no-cache --out {tmp_path}"
    assert main(words.split()) == 0
    printed = json.loads(capsys.readouterr().out)
    assert_close(printed["pooled"], found.pooled.to_dict(), 1e-6)
    assert len(pd.read_csv(tmp_path / "periods.csv")) == len(printed["periods"]) == 8
    assert "<script" not in (tmp_path / "report.html").read_text()


@pytest.mark.slow
def test_made_up_starts_among_real_states():
    figures = staggered_study.study(200, 3)
    assert figures["rejected"] <= 0.08
    assert figures["covered"] >= 0.91


@pytest.mark.extended
@pytest.mark.every_python
def test_rare_events_do_not_pull_the_pooled_effect_toward_0():
    """Weighed by their own sds, these borders give about half of the true 0.07."""
    shapes = {
        f"{x},{y}": shapely.box(x, y, x + 100, y + 100)
        for x in (0, 100, 200, 300)
        for y in (0, 100, 200)
    }
    layer, rng, found = regions(**shapes), np.random.default_rng(0), []
    layer["policy"], region = (np.arange(12) // 3 + np.arange(12) % 3) % 2, np.arange(720) % 12
    for _ in range(5):
        a, b = 100 * (rng.uniform(0.01, 0.99, (2, 720)) + np.divmod(region, 3))
        y = rng.random(720) < 0.01 + 0.07 * layer["policy"].to_numpy()[region]
        table = located(pd.DataFrame({"a": a, "b": b, "y": 1.0 * y}))
        one = gx.estimate_borders(table, layer, "name", "y", treatment="policy")
        jumps = one.effects["mean"] * one.effects["treatment_difference"]
        found.append([one.pooled["mean"], jumps.mean()])
    pooled, plain = np.mean(found, axis=0)
    assert pooled == pytest.approx(plain, rel=0.15)


FEW = STATES.iloc[:2]


@pytest.mark.extended
@pytest.mark.parametrize("never", [np.inf, "Never", None])
def test_starts_may_be_a_column_of_the_points_and_never_has_several_spellings(never):
    table = counties().query("state < 2")
    own = table.assign(first=np.array([2003, never], object)[table["state"]])
    expected = staggered(table, FEW).pooled.to_numpy()
    assert_close(staggered(own, FEW.drop(columns="first")).pooled.to_numpy(), expected)
    assert_close(staggered(table, FEW.assign(first=[2003, never])).pooled.to_numpy(), expected)
    with pytest.raises(ValueError, match="differs from that of its region in 6 rows: row 0 "):
        staggered(own.assign(first=own["first"].mask(own["id"] == 0)), FEW.drop(columns="first"))


@pytest.mark.extended
def test_the_command_reads_starts_from_the_points(tmp_path, capsys):
    table = counties().query("state < 2")
    table.assign(first=np.take(STARTS, table["state"]).astype(float)).to_file(tmp_path / "p.gpkg")
    FEW.drop(columns="first").to_file(tmp_path / "r.gpkg")
    words = f"estimate-borders {tmp_path}/p.gpkg {tmp_path}/r.gpkg --region-id name --outcome y "
    assert main((words + "--period year --start first --unit-id id --json --no-cache").split()) == 0
    assert_close(
        json.loads(capsys.readouterr().out)["pooled"], staggered(table, FEW).pooled.to_dict()
    )


@pytest.mark.extended
def test_the_region_with_more_of_the_policy_is_treated_and_results_can_be_pickled():
    table = counties().query("year == 2001")
    doses = STATES.assign(dose=[0, 2, 1, 3, 3, 0, 1, 5, 4])
    found = gx.estimate_borders(table.query("state != 8"), doses, "name", "y", treatment="dose")
    dose = doses.set_index("name")["dose"]
    gaps = dose[found.effects["treated"]].array - dose[found.effects["control"]].array
    assert list(found.effects["treatment_difference"]) == list(gaps)
    assert min(gaps) == 0
    copy = pickle.loads(pickle.dumps(found))
    assert (copy.summary(), copy.rows.equals(found.rows)) == (found.summary(), True)
