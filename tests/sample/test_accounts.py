"""`rows` accounts for every row of the table, and every check reads the rows that it lists."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import georddjax as gx
from georddjax.cli.main import main
from tests.support import crossing
from tests.support.cases import HOSTILE, assert_close, seeds
from tests.support.towns import PANEL, design, estimate, located, regions, town, years

FIVE = ["mean", "sd", "lower", "upper", "p_value"]
OPTIONS = {"window": 400, "weights": "size", "drop_missing": True}
REASONS = ["outside", "on_border", "window", "missing", "no_weight", "no_location"]


def untidy(table):
    """Its first rows each have one of the `REASONS`, and every row comes twice."""
    table = table[table["b"].abs() < 390].reset_index(drop=True)
    table.loc[:2, "b"] = [900, 0, 450]
    table = located(table)
    table.loc[3, "y"], table.loc[4, "size"], table.loc[5, "geometry"] = np.nan, 0, None
    return pd.concat([table, table]).set_axis([f"r{x}" for x in range(2 * len(table))])


@pytest.mark.extended
def test_each_row_has_its_reason_side_distance_and_weight():
    table = untidy(town())
    rows, half = estimate(table, **OPTIONS).rows, len(table) // 2
    assert rows.index.equals(table.index)
    assert list(rows["reason"]) == [
        *REASONS,
        *[""] * (half - 6),
        *REASONS,
        *["copies"] * (half - 6),
    ]
    assert rows["used"].equals(rows["reason"] == "")
    placed = ~rows["reason"].isin(["outside", "on_border", "no_location"])
    assert rows[~placed][["side", "distance"]].isna().all(axis=None)
    assert_close(rows["distance"][placed].to_numpy(float), table["b"][placed].abs().to_numpy())
    assert ((rows["side"] == "treated") == (table["b"] > 0))[placed].all()
    assert_close(rows["weight"].to_numpy(), (table["size"] * rows["used"]).to_numpy())
    assert rows["group"].isna().all()


@pytest.mark.extended
@settings(max_examples=8, phases=[Phase.generate])
@given(seeds, st.sampled_from(["plain", "coast", "panel", "cross-sections"]), st.booleans())
def test_the_used_rows_alone_give_the_same_estimate(seed, kind, repeats_labels):
    table, options = untidy(town(seed)), dict(OPTIONS)
    if kind in ("panel", "cross-sections"):
        table = years(seed).query("north or year > 2001").sample(frac=0.8, random_state=seed)
        options |= PANEL | {"unit_id": "id" if kind == "panel" else None}
    table = table.set_axis(np.arange(len(table)) // 2) if repeats_labels else table

    def run(rows):
        control = None if kind == "coast" else "south"
        at = gx.Design.from_regions(rows, regions(), "name", "north", control)
        return gx.estimate(at, "y", ["age"], **options)

    found = run(table)
    again = run(table[found.rows["used"].to_numpy()])
    assert found.rows.index.equals(table.index)
    assert not found.rows["used"].all()
    assert again.rows["used"].all()
    assert_close(again.robust.to_numpy(), found.robust.to_numpy(), 1e-6)


@pytest.mark.extended
def test_the_groups_of_a_panel_give_its_estimate_by_hand():
    table = years()
    found = estimate(table, **PANEL)
    assert found.rows["group"].groupby(table["id"]).nunique().eq(1).all()
    signed = table["y"] * np.where(table["year"] >= 2003, 0.5, -0.5)
    changes = town().assign(y=signed.groupby(found.rows["group"]).sum())
    assert_close(estimate(changes).robust.to_numpy(), found.robust.to_numpy(), 1e-6)


@pytest.mark.extended
def test_the_checks_of_an_outcome_by_area_use_the_headlines_units():
    table = pd.concat([town(n=600).assign(year=x) for x in (2001, 2002, 2003)], ignore_index=True)
    tract = (table["a"] // 200 * 8 + table["b"] // 125 + 4).astype(int)
    table["own"] = (rng := np.random.default_rng(0)).normal(size=1800)
    found = estimate(table.assign(y=rng.normal(size=(40, 3))[tract, table["year"] - 2001]), **PANEL)
    assert found.rows["group"].nunique() == 40
    last = found.periods.iloc[-1][["change_mean", "change_lower", "change_upper"]]
    assert_close(last.to_numpy(float), found.robust[["mean", "lower", "upper"]].to_numpy(), 1e-6)
    own = estimate(table.assign(y=table["own"]), **PANEL)
    assert_close(found.density_test().to_numpy(), own.density_test().to_numpy(), 1e-6)


@pytest.mark.extended
def test_balance_tests_the_mean_before_the_start_in_any_order():
    table = years().assign(income=lambda x: x["age"] + 5 * x["north"] * (x["year"] >= 2003))
    expected = estimate(town().assign(y=town()["age"])).robust.to_numpy()
    for rows in (table, table[::-1]):
        assert_close(estimate(rows, **PANEL).balance("income").to_numpy()[0, :5], expected, 1e-6)


@pytest.mark.extended
def test_a_table_of_methods_accounts_for_each_outcome_in_any_order_of_the_windows():
    table = town().assign(z=lambda x: x["y"].mask(x["id"] == 7)).rename(columns={"y": 2020})
    table.loc[table["b"].sub(350).abs().idxmin(), 2020] = -99
    one, other = (
        gx.compare(design(table), [2020, "z"], windows=x, methods="robust", drop_missing=True)
        for x in ([200, 400], [400, 200])
    )
    assert one.notes == other.notes
    assert any("-99" in note for note in one.notes)
    assert one.rows.equals(other.rows)
    assert one.rows["used"].equals(table["b"].abs() <= 400)
    assert (one.rows["reason_2020"][7], one.rows["reason_z"][7]) in (
        ("", "missing"),
        ("window", "missing"),
    )


@pytest.mark.extended
@pytest.mark.parametrize("method", ["polynomial", "local_linear"])
def test_a_classical_method_has_only_the_rows_that_are_listed(method):
    table = years().sample(frac=0.5, random_state=0)
    options = PANEL | {"windows": [300], "methods": method}
    found = gx.compare(design(table), "y", **options)
    again = gx.compare(design(table[found.rows["used"]]), "y", **options)
    assert_close(again.table[FIVE].to_numpy(), found.table[FIVE].to_numpy(), 1e-6)


@pytest.mark.extended
def test_the_copy_that_stays_has_the_first_segment_in_any_order():
    table = pd.concat([town()] * 2).assign(pair=np.random.default_rng(0).integers(3, size=400))
    one, other = (
        gx.compare(design(x), "y", methods="polynomial", segments="pair").table[FIVE].to_numpy()
        for x in (table, table[::-1])
    )
    assert_close(one, other)


THREE = regions(
    north=shapely.box(0, 0, 1000, 500),
    south=shapely.box(0, -250, 1000, 0),
    far=shapely.box(0, -500, 1000, -250),
)


@pytest.mark.extended
def test_many_borders_describe_each_row_by_its_nearest():
    table = town().assign(y=lambda x: x["y"].mask(x["b"] > 400))
    found = gx.estimate_borders(table, THREE, "name", "y", window=200)
    rows, gaps = found.rows, np.abs(table["b"].to_numpy()[:, None] - [-250, 0])
    assert rows["used"].equals(pd.Series(gaps.min(axis=1) <= 200))
    assert set(rows["reason"]) == {"", "window"}
    used = rows["used"].to_numpy()
    assert_close(rows["distance"][used].to_numpy(float), gaps.min(axis=1)[used])
    treated = found.effects["treated"][rows["border"][used]].to_numpy()
    assert ((rows["side"] == "treated")[used] == (rows["region"][used] == treated)).all()


COUNTS = town().assign(y=np.random.default_rng(0).poisson(3, 200))
DESIGNS = {
    "untidy": (untidy(town()), OPTIONS),
    "fuzzy": (town(), {"fuzzy": "took"}),
    "panel": (years(), PANEL),
    "counts": (COUNTS, {"family": "poisson", "exposure": "size"}),
}


@pytest.mark.parametrize(
    "name", [x if x != "counts" else pytest.param(x, marks=pytest.mark.extended) for x in DESIGNS]
)
def test_analyze_borders_at_one_pair_is_analyze(name):
    table, options = DESIGNS[name]
    both = gx.analyze_borders(table, regions(), "name", "y", **options)
    alone = gx.analyze(design(table), "y", placebo=False, **options)
    assert_close(both.model, alone.model, 1e-4)
    if name == "counts":  # each border settles its working outcomes afresh, as for a given model
        alone = gx.analyze(design(table), "y", placebo=False, model=both.model, **options)
    row = both.effects.iloc[0]
    assert_close(
        row[FIVE].to_numpy(float), alone.effects[FIVE].loc["inverse_variance"].to_numpy(), 1e-4
    )
    assert_close(row["robust_mean"], alone.robust["mean"], 1e-6)
    assert both.rows[alone.rows.columns].equals(alone.rows)


@pytest.mark.extended
def test_analyze_borders_keeps_every_column_of_the_robust_estimates():
    quarters = regions(**crossing.QUARTERS).assign(policy=[1, 1, 0, 0])
    both = gx.analyze_borders(town(), quarters, "name", "y", treatment="policy")
    assert "weight" in both.estimate.effects
    for name, values in both.estimate.effects.items():
        kept = both.effects.get(f"robust_{name}", both.effects.get(name))
        assert kept.tolist() == values.tolist(), name


@pytest.mark.extended
def test_the_papers_method_has_each_borders_own_window():
    both = gx.analyze_borders(town(), THREE, "name", "y", window=100, robust=False)
    near = town()["b"].between(-100, 0).sum()
    assert both.effects["n_control"][1] == near
    pair = gx.Design.from_regions(town(), THREE, "name", "north", "south")
    alone = gx.analyze(pair, "y", placebo=False, window=100, model=both.model, robust=False)
    assert_close(both.effects["mean"][1], alone.effects["mean"]["inverse_variance"], 2e-3)


@pytest.mark.extended
def test_the_command_switches_rules_and_writes_the_rows(tmp_path, capsys):
    table = pd.concat([town()] * 2, ignore_index=True)
    table.to_parquet(points := tmp_path / "points.parquet")
    regions().to_file(shapes := tmp_path / "regions.gpkg")
    words = f"compare {points} {shapes} --region-id name --treated north --control south --json "
    words += f"--outcome y --methods polynomial --no-cache --out {tmp_path / 'out'}"
    for more, used in (
        ("", 200),
        (" --rules copies=off", 400),
        (" --rules copies=on all=off", 200),
    ):
        assert main((words + more).split()) == 0
        assert ("rules" in json.loads(capsys.readouterr().out)["settings"]) == bool(more)
        assert pd.read_csv(tmp_path / "out" / "rows.csv")["used"].sum() == used
        assert f"<td>used</td><td>{used}</td>" in (tmp_path / "out" / "report.html").read_text()


@pytest.mark.extended
def test_the_labels_of_the_rows_stay_text_in_their_file(tmp_path):
    table = town().assign(**{HOSTILE: HOSTILE, "side": 1}).set_index([HOSTILE, "side"])
    gx.compare(design(table), "y", methods="polynomial").save(tmp_path)
    stored = pd.read_csv(tmp_path / "rows.csv")
    assert stored.columns[0] == stored.iloc[0, 0] == "'" + HOSTILE


@pytest.mark.extended
def test_a_result_can_be_pickled_after_its_cliff_and_an_own_average_reads_that_table():
    found = estimate(town())
    mean = found.averages({"dense": lambda table: ~table["sparse"]})["mean"]["dense"]
    assert_close(mean, found.cliff().query("not sparse")["mean"].mean())
    copy = pickle.loads(pickle.dumps(found))
    assert copy.rows.equals(found.rows)
    assert copy.cliff().equals(found.cliff())
