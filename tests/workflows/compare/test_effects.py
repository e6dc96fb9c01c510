"""Fixed effects, two-way clusters and the bootstrap in the classical methods."""

import jax
import numpy as np
import pandas as pd
import pytest

import georddjax as gx
from georddjax.local.least_squares import wild_weights
from georddjax.local.local_linear import worst_bias
from tests.support.cases import assert_close

FIVE = ["mean", "sd", "lower", "upper", "p_value"]
LOCAL = ["local_linear", "bias_aware"]


def units(seed=0, n=600, levels=6, clusters=(8, 15)):
    """With no jump. Each way of clustering shocks the treated side."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"x": rng.uniform(-1, 1, n), "w": rng.uniform(0.5, 2, n)})
    table["y"] = table["x"] + rng.normal(size=n)
    table["level"] = rng.integers(levels, size=n)
    table["y"] += 3 * rng.normal(size=levels)[table["level"]]
    for name, count in zip("gh", clusters, strict=False):
        table[name] = rng.integers(count, size=n)
        table["y"] += 0.7 * rng.normal(size=count)[table[name]] * (table["x"] > 0)
    return table.assign(kind="k" + table["level"].astype(str))


def compare(table, methods="polynomial", **options):
    return gx.compare(gx.Design.from_distance(table, "x"), "y", methods=methods, **options)


def row_of(table, method="polynomial", **options):
    return compare(table, method, **options).table.iloc[0]


@pytest.mark.extended
@pytest.mark.parametrize("method", LOCAL)
def test_few_effects_equal_covariates(method):
    absorbed, given = (
        compare(units(n=1500, clusters=()), method, windows=[None, 0.8], **options).table[FIVE]
        for options in ({"absorb": ["level"]}, {"covariates": ["kind"]})
    )
    assert_close(absorbed.to_numpy(float), given.to_numpy(float), 1e-5)


@pytest.mark.extended
@pytest.mark.parametrize(("method", "order"), [("local_linear", 2), ("bias_aware", 1)])
def test_many_effects_give_the_jump_of_a_regression_on_indicators(method, order):
    table = units(levels=150)
    row = row_of(table, method, windows=[0.8], absorb=["level"], cluster=["g", "h"], weights="w")
    x, y, w, level = (table[name].to_numpy() for name in ("x", "y", "w", "level"))
    terms = [(x > 0) * x**k for k in range(order + 1)] + [x ** (k + 1) for k in range(order)]
    root = np.sqrt(w * np.maximum(1 - abs(x) / 0.8, 0))
    jump = np.linalg.lstsq(root[:, None] * np.column_stack([*terms, np.eye(150)[level]]), root * y)
    assert_close((row["lower"] + row["upper"]) / 2, jump[0][0], 1e-7)


@pytest.mark.extended
@pytest.mark.parametrize("method", LOCAL)
def test_effects_that_determine_the_side_within_the_bandwidth_are_refused(method):
    table = units()
    table["level"] = np.where(table["x"].abs() < 0.5, table["x"] > 0, table["level"] % 2)
    assert "determine the side" in row_of(table, method, windows=[0.4], absorb=["level"])["reason"]


def test_the_worst_bias_of_a_plain_line_is_that_of_a_parabola():
    x = np.linspace(-1, 1, 40)
    sign, kernel = np.sign(x), 1.1 - abs(x)
    columns = np.column_stack([x > 0, x**0, x, abs(x)])
    pulls = np.linalg.solve(columns.T * kernel @ columns, columns.T * kernel)[0]
    assert_close(worst_bias(x, pulls), abs(pulls @ (sign * x**2)) / 2)


def test_a_negative_two_way_variance_gives_way_to_the_larger_one_way():
    table = units(clusters=(6, 6))
    table["y"] += 9 * np.sign(table["x"]) * (-1.0) ** (table["g"] + table["h"])
    found = compare(table, cluster=["g", "h"])
    one_way = [row_of(table, cluster=name)["sd"] for name in "gh"]
    assert_close(found.table.loc[0, "sd"], max(one_way))
    assert any("two-way variance is negative" in note for note in found.notes)
    assert any("wild cluster bootstrap is more reliable" in note for note in found.notes)


def dense_p_value(table, ways, null, weights):
    """Each draw fits the indicators again. `weights` are (draws, clusters of the first way)."""
    x, w, side = table["x"].to_numpy(), table["w"].to_numpy(), (table["x"] > 0).to_numpy()
    others = np.column_stack([x, x * side, pd.get_dummies(table["level"])]).astype(float)
    columns, y = np.column_stack([side, others]), table["y"].to_numpy() - null * side
    solver = np.linalg.solve(columns.T * w @ columns, columns.T * w)
    ids = [pd.factorize(table[name])[0] for name in ways]

    def t_of(y):
        scores = solver[0] * (y - columns @ (solver @ y))
        first, last, both = (
            np.sum(np.bincount(one, scores) ** 2)
            for one in (ids[0], ids[-1], 99 * ids[0] + ids[-1])
        )
        variance = first + last - both if first + last > both else max(first, last)
        return abs(solver[0] @ y) / variance**0.5

    fitted = others @ np.linalg.solve(others.T * w @ others, others.T * w @ y)
    draws = np.array([t_of(fitted + one[ids[0]] * (y - fitted)) for one in weights])
    return (1 + np.sum(draws >= t_of(y) * (1 - 1e-9))) / (1 + len(draws))


@pytest.mark.parametrize(
    ("ways", "count"),
    [("gh", 8), *(pytest.param("g", x, marks=pytest.mark.extended) for x in (8, 20, 120))],
)
def test_the_bootstrap_equals_a_dense_loop(ways, count):
    table = units(clusters=(count, 15))
    options = {"absorb": ["level"], "weights": "w", "cluster": [*ways[::-1]], "seed": 3}
    row = row_of(table, bootstrap=99, **options)
    keys = jax.random.split(jax.random.key(3), 99)
    weights = np.asarray(
        jax.vmap(lambda key: wild_weights(key, *2 * [table["g"].nunique()], float))(keys)
    )
    assert len(np.unique(weights)) == (6 if count == 8 else 2)
    assert_close(row["p_value"], dense_p_value(table, ways, 0, weights))
    for end, inward in ((row["lower"], 1e-5), (row["upper"], -1e-5)):
        inside, outside = (dense_p_value(table, ways, end + x, weights) for x in (inward, -inward))
        assert outside <= 0.05 < inside


def test_the_bootstrap_says_what_it_cannot_do():
    table = units().assign(uptake=lambda x: 1.0 * (x["x"] > 0) * (x["w"] > 1))
    for options in ({"bootstrap": 5}, {"bootstrap": 99.5}, {"bootstrap": True}, {"seed": -1}):
        with pytest.raises(ValueError, match="must be a whole number"):
            compare(table, cluster="g", **options)
    assert "cannot take" in row_of(table, bootstrap=99, cluster="g", fuzzy="uptake")["reason"]


@pytest.mark.slow
def test_the_bootstrap_holds_its_size_with_eight_clusters():
    def p_value(seed):
        table = units(seed, clusters=(8,))
        return row_of(table, absorb=["level"], cluster="g", bootstrap=399, seed=seed)["p_value"]

    assert np.mean([p_value(seed) <= 0.05 for seed in range(300)]) <= 0.08


@pytest.mark.slow
@pytest.mark.parametrize("method", LOCAL)
def test_the_local_methods_hold_their_size_with_small_levels(method):
    tables = (units(seed, 1200, 300, ()) for seed in range(300))
    p_values = np.array([row_of(x, method, absorb=["level"])["p_value"] for x in tables], float)
    assert np.isfinite(p_values).mean() > 0.95
    assert np.mean(p_values <= 0.05) <= 0.08
