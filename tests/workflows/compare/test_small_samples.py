"""The classical methods judge the units that they use, and small samples as the field does."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from scipy import stats

import georddjax as gx
from tests.studies import awkward
from tests.support.cases import assert_close, seeds
from tests.support.towns import design, located, town

CLASSICAL = ["local_linear", "bias_aware", "polynomial"]
TOWN = town(noise=0.3).assign(belt=lambda x: (x["b"] // 50).astype(int))


def table_of(rows=TOWN, covariates=None, methods="polynomial", **options):
    return gx.compare(design(rows), "y", covariates, methods=methods, **options)


def said(found):
    return " ".join(found.notes)


@pytest.mark.extended
@pytest.mark.parametrize(
    ("rows", "options", "cause"),
    [
        (TOWN, {"cluster": "belt", "windows": 99}, "Too few clusters: 'belt' has 4"),
        (TOWN.assign(y=TOWN["y"] * (TOWN["b"].abs() > 300)), {"windows": 250}, "is constant here"),
        (TOWN.assign(y=TOWN["north"]), {"windows": 250}, "passes through them"),
        (located(TOWN.assign(b=TOWN["belt"] * 50 + 25)), {"windows": 50}, "lie at 1 distance"),
        (  # the covariate is the side only near the border
            TOWN.assign(z=np.where(TOWN["b"].abs() < 300, TOWN["north"], TOWN["age"])),
            {"covariates": "z", "windows": 250},
            "tells the sides apart",
        ),
        (
            TOWN.assign(u=TOWN["age"] + TOWN["north"]),
            {"covariates": ["u", "age"]},
            "covariates determine the side",
        ),
    ],
)
def test_what_cannot_be_identified_has_its_cause_for_a_reason(rows, options, cause):
    assert table_of(rows, methods=CLASSICAL, **options).table["reason"].str.contains(cause).all()


@pytest.mark.extended
@pytest.mark.parametrize(
    ("values", "options"),
    [
        (np.where(TOWN["id"] < 2, -1, TOWN["id"] % 10), {"segments": "z"}),
        (
            np.where(TOWN["id"] < 40, -1, TOWN["id"] % 30),
            {"segments": "z", "cluster": "z"},
        ),
        (
            TOWN["north"] * (TOWN["id"] > 1),
            {"covariates": "z", "methods": CLASSICAL, "windows": 600},
        ),
        (TOWN["north"] * TOWN["id"] % 30, {"cluster": "z"}),
    ],
)
def test_a_jump_that_rests_on_one_unit_or_cluster_has_no_interval(values, options):
    reasons = table_of(TOWN.assign(z=values), **options).table["reason"]
    assert reasons.str.startswith("One or two units or clusters alone").all()


@pytest.mark.extended
def test_a_donut_judges_the_clusters_that_it_leaves():
    rows = TOWN.assign(belt=np.clip(TOWN["belt"], -4, 3))
    donut = gx.estimate(design(rows), "y", cluster="belt").donut([0, 160])
    assert list(donut["mean"].isna()) == [False, True]


@pytest.mark.extended
@pytest.mark.parametrize("degree", [3, 4])
def test_a_polynomial_on_a_thin_arc_is_that_of_a_stable_solver(degree):
    rng = np.random.default_rng(0)
    angle, offset = rng.uniform(0.3, 1.2, 200), rng.uniform(-200, 200, 200)
    a, b = (1e5 + offset) * np.array([np.cos(angle), np.sin(angle)])
    rows = located(pd.DataFrame({"a": a, "b": b, "x": offset}))
    rows["y"] = (offset / 200) ** 3 + rng.normal(0, 0.1, 200)
    options = {"methods": "polynomial", "polynomial": "coordinates", "degree": degree}
    found = gx.compare(gx.Design.from_distance(rows, "x"), "y", **options).table
    u, v = ((x - x.mean()) / x.std() for x in (a, b))
    powers = [u**i * v**j for i in range(degree + 1) for j in range(degree + 1 - i)]
    expected = np.linalg.lstsq(np.column_stack([offset > 0, *powers]), rows["y"], 1e-14)[0][0]
    assert_close(found["mean"][0], expected, 0, 1e-5)


@pytest.mark.extended
@pytest.mark.parametrize("method", CLASSICAL)
def test_few_clusters_get_students_t_and_a_warning(method):
    options = {"cluster": "g", "curvature": 0} if method == "bias_aware" else {"cluster": "g"}
    found = table_of(
        TOWN.assign(g=TOWN["id"] % 7), methods=method, windows=450, level=0.9, **options
    )
    row = found.table.iloc[0]
    assert_close((row["upper"] - row["lower"]) / 2 / row["sd"], stats.t.ppf(0.95, 6), 1e-6)
    z = (row["upper"] + row["lower"]) / 2 / row["sd"]
    assert_close(row["p_value"], 2 * stats.t.sf(abs(z), 6), 1e-6)
    assert "under 10 clusters of 'g'" in said(found)


@pytest.mark.extended
def test_singletons_do_not_count_and_pairs_give_the_paired_t_test():
    pairs = TOWN.assign(pair=np.where(TOWN["id"] < 40, TOWN["id"] // 2, TOWN["id"] + 100))
    test = stats.ttest_rel(*(pairs["y"][side:40:2] for side in (1, 0)))
    found = table_of(pairs, degree=0, segments="pair")
    assert "singletons" in said(found)
    row = found.table.iloc[0]
    assert_close(
        [row["n_treated"], row["p_value"], row["lower"]],
        [20, test.pvalue, test.confidence_interval().low],
        1e-6,
    )
    nested = table_of(pairs, degree=0, segments="pair", cluster="pair").table.iloc[0]
    assert_close(nested["sd"], row["sd"] * (39 / 38) ** 0.5)


@pytest.mark.extended
def test_a_weak_first_stage_and_many_covariates_get_a_warning_and_sound_input_none():
    noise = TOWN.assign(took=TOWN["age"], kind=(TOWN["id"] // 2 % 30).astype(str))
    assert "first stage is weak" in said(table_of(noise, methods="local_linear", fuzzy="took"))
    assert "units for each covariate" in said(table_of(noise, "kind"))
    strong = table_of(TOWN, "age", fuzzy="took")
    assert strong.notes == []
    assert "first stage" in strong.summary()


@pytest.mark.extended
def test_a_chosen_bandwidth_holds_enough_distances():
    steps = np.resize(np.arange(1, 8), 200) * np.resize([1, -1], 200)
    rows = pd.DataFrame({"x": steps, "y": np.abs(steps) ** 3 + TOWN["age"] / 100})
    row = gx.compare(gx.Design.from_distance(rows, "x"), "y", methods="local_linear").table.iloc[0]
    assert (row["bandwidth"] >= 3, row["bias_bandwidth"] >= 4, row["reason"]) == (True, True, "")


@pytest.mark.extended
def test_a_row_of_weight_k_is_k_rows_to_the_rule_of_thumb():
    rows = pd.DataFrame({"x": TOWN["b"], "y": TOWN["y"], "k": 1 + TOWN["id"] % 3})[:60]
    weighted, repeated = (
        gx.compare(
            gx.Design.from_distance(x, "x"), "y", methods="bias_aware", rules=False, weights=w
        )
        for x, w in ((rows, "k"), (rows.loc[rows.index.repeat(rows["k"])], None))
    )
    assert_close(weighted.table["curvature"][0], repeated.table["curvature"][0], 1e-6)


@pytest.mark.extended
@pytest.mark.parametrize(
    ("cutoff", "warning"),
    [(0.15, "hardly any neighbour"), (150, None), (800, "under 10 independent")],
)
def test_conleys_cutoff_has_its_unit_and_is_judged(cutoff, warning):
    found = table_of(conley=cutoff)
    assert f"to a distance of {cutoff} m." in found.summary()
    assert warning in said(found) if warning else found.notes == []


@pytest.mark.extended
def test_groups_come_in_their_own_order():
    bins = TOWN.assign(g=pd.cut(TOWN["a"], [0, 90, 500, 1000]), h=np.resize([10, -1.5, 9], 200))
    assert [*table_of(bins, by="g").table["group"]] == [
        "all",
        "(0, 90]",
        "(90, 500]",
        "(500, 1000]",
    ]
    assert [*table_of(bins, by="h").table["group"]] == ["all", "-1.5", "9", "10"]


@pytest.mark.extended
@pytest.mark.every_python
@settings(max_examples=12, phases=[Phase.generate])
@given(seeds)
def test_each_row_of_an_awkward_table_has_a_reason_or_a_positive_sd(seed):
    for row in awkward.rows(np.random.default_rng(seed)):
        assert row["reason"] or (row["sd"] > 1e-4 and row["lower"] < row["upper"])


@pytest.mark.slow
def test_awkward_tables_without_a_warning_reject_at_most_a_tenth_of_the_time():
    found = []

    @settings(max_examples=300, phases=[Phase.generate])
    @given(seeds)
    def draw(seed):
        found.extend(awkward.rows(np.random.default_rng(seed)))

    draw()
    sizes = awkward.sizes(found)
    assert (sizes["plain"] >= 25).all()
    assert (sizes["size"] <= 0.1).all()
