"""Only the user's own outcome is held to a family's range, and nothing that is derived from it."""

import numpy as np
import pytest

from tests.support.towns import PANEL, estimate, town, years


def with_votes(table, chance, seed=0):
    return table.assign(y=1 * (np.random.default_rng(seed).random(len(table)) < chance))


@pytest.mark.parametrize("periods", [(2002, 2003), (2001, 2002, 2003, 2004)])
def test_a_centred_change_may_pass_one(periods):
    table = years(periods=periods)
    table = with_votes(table, 0.3 + 0.3 * table["north"] * (table["year"] >= 2003))
    found = estimate(table, family="binomial", **PANEL)
    assert found.robust["lower"] < 0.3 < found.robust["upper"]
    assert found.periods["change_mean"].iloc[1:].notna().all()


def test_a_covariate_keeps_its_own_units():
    table = with_votes(town(), 0.4).assign(age=lambda x: 12 * x["age"] + 30 * x["north"])
    row = estimate(table, "age", family="binomial").balance().loc["age"]
    assert 0 < row["lower"] < 30 < row["upper"]


def test_the_uptake_may_be_continuous():
    table = town().assign(school=lambda x: 9 + 4 * x["north"] + x["age"])
    table = with_votes(table, 0.5 + 0.08 * (table["school"] - 11))
    found = estimate(table, fuzzy="school", family="binomial")
    assert found.first_stage["lower"] < 4 < found.first_stage["upper"]
    assert found.robust["lower"] < 0.08 < found.robust["upper"]
