"""Our results as columns of maketables, beside pyfixest's."""

import pandas as pd
import pytest

import georddjax as gx
from tests.support.cases import HOSTILE
from tests.support.towns import design, estimate, town

pytestmark = pytest.mark.extended

TOWN = town().assign(street=lambda x: x["id"] // 2 % 20, agent=lambda x: x["id"] % 11)
TOWN = TOWN.assign(treated=TOWN["north"], shop=TOWN["id"] % 3, **{HOSTILE: TOWN["age"]})


def cells(results, **options):
    shown = pytest.importorskip("maketables").ETable(results, **options).df
    return {label: list(row) for (_, label), row in shown.iterrows()}


def test_rows_merge_with_pyfixests():
    formula, data = "y ~ treated + age | street+shop", pd.DataFrame(TOWN.drop(columns="geometry"))
    theirs = pytest.importorskip("pyfixest").feols(formula, data, vcov={"CRV1": "agent"})
    found = estimate(TOWN, "age", absorb=["street", "shop"], cluster=["agent", "street"])
    options = {"windows": [300, 5], "methods": "polynomial", "segments": "shop", "cluster": "agent"}
    table = gx.compare(design(TOWN), "y", **options)
    columns = [theirs, found, *table.results]
    shown = cells(columns, coef_fmt="b:.4f se:.4f ci95l:.4f ci95u:.4f p:.4f")
    for cell, effect in zip(shown["treated"][1:], (found.robust, columns[2].effect), strict=True):
        assert cell == " ".join(f"{x:.4f}" for x in effect)
    assert shown["treated"][0]
    assert (shown["street"], shown["shop"]) == (["x", "x", "-"], ["x", "x", "x"])
    assert shown["Observations"] == ["200", "200", str(sum(TOWN["b"].abs() <= 300))]
    assert shown["Clusters"] == ["11", "11 / 20", "11"]
    assert shown["Control mean"][1] == f"{TOWN['y'][TOWN['north'] == 0].mean():.3f}".rstrip("0")
    assert shown["Bandwidth"] == ["-", "-", "300 m"]
    assert shown["Method"] == ["-", "Robust", "Polynomial"]
    assert shown["Controls"] == ["-", "age", "-"]
    errors = cells(columns, model_stats=["se_type"])["S.E. type"]
    assert errors == ["by: agent", "by: agent+street", "by: agent"]


def test_a_fuzzy_design_a_level_a_group_and_a_name_with_markup():
    found = estimate(TOWN, HOSTILE, fuzzy="took", level=0.9)
    shown = cells([found], coef_fmt="ci90l:.4f")
    assert shown["took"] == [f"{found.robust['lower']:.4f}"]
    assert not set(shown["Controls"][0]) & set("\\<$&%_")
    groups = gx.compare(design(TOWN), "y", methods="polynomial", by="shop").results
    assert cells(groups)["Group"] == ["-", "0", "1", "2"]


def test_an_analysis_gives_its_robust_estimate_or_else_the_papers():
    both, one = (gx.analyze(design(TOWN), "y", placebo=False, robust=x) for x in (True, False))
    shown = cells([both, one], coef_fmt="b:.6f")
    means = both.robust["mean"], one.effects.loc["inverse_variance", "mean"]
    assert shown["treated"] == [f"{x:.6f}" for x in means]
    assert shown["Method"] == ["Robust", "Rischard et al."]
