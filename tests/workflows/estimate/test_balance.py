"""Each line of the balance table is the estimate for that column, on the rows that have it."""

import numpy as np
import pytest

import georddjax as gx
from tests.support.cases import assert_close
from tests.support.towns import design, estimate, town

TOWN = town().assign(street=lambda x: x["id"] // 2 % 10, agent=lambda x: x["id"] % 11)
TOWN["income"] = (50 + TOWN["age"] + 9 * np.sin(TOWN["street"])).mask(TOWN["id"] % 7 == 0)
TOWN["kind"] = np.where(TOWN["id"] % 3, "flat", "house")
TOWN["northern"], TOWN["empty"] = TOWN["age"].where(TOWN["north"] == 1), np.nan


def test_each_line_has_its_own_rows_counts_and_means():
    table = estimate(TOWN, weights="size").balance(["income", "age", "kind"])
    columns = TOWN.assign(**{"kind=flat": TOWN["kind"] == "flat"})
    for name in ("income", "age", "kind=flat"):
        for side, north in (("treated", 1), ("control", 0)):
            rows = columns[columns["north"] == north].dropna(subset=name)
            assert table.loc[name, f"n_{side}"] == len(rows)
            mean = np.average(rows[name], weights=rows["size"])
            assert_close(table.loc[name, f"mean_{side}"], mean)
    assert table["n_treated"].dtype == int
    assert list(table["missing"]) == [29, 0, 0, 0]


@pytest.mark.extended
@pytest.mark.every_python
def test_fixed_effects_and_clusters_stay_in_force():
    options = {"absorb": ["street"], "cluster": "agent"}
    line = estimate(TOWN, "size", **options).balance("income").iloc[0, :4].to_numpy()
    own = estimate(TOWN.assign(y=TOWN["income"]).dropna(subset="y"), **options).robust
    assert_close(line, own.to_numpy()[:4], 0, 0.05 * own["sd"])


def test_a_column_that_a_side_lacks_has_no_jump():
    table = estimate(TOWN).balance(["northern", "empty", "age"])
    assert list(table["mean"].isna()) == [True, True, False]
    assert list(table["n_treated"]) == [100, 0, 100]
    assert "NaN" not in table.to_string()


@pytest.mark.extended
def test_the_papers_method_keeps_the_effects_and_bears_the_gaps():
    plain, absorbed = (
        gx.analyze(design(TOWN), "y", placebo=False, absorb=x).balance(["income", "northern"])
        for x in (None, ["street"])
    )
    assert absorbed.loc["income", "sd"] < 0.5 * plain.loc["income", "sd"]
    assert list(absorbed["mean"].isna()) == list(absorbed["robust_mean"].isna()) == [False, True]
    assert list(absorbed["n_control"]) == [85, 0]
