"""Least squares with fixed effects, against indicators and against pyfixest as a black box."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import georddjax as gx
from georddjax.local.least_squares import least_squares
from georddjax.local.running import Running
from tests.support.cases import assert_close, data_path


def test_a_dose_and_its_gradients_equal_those_with_indicators():
    rng, n = np.random.default_rng(0), 120
    first = rng.integers(20, size=n)
    effects = np.column_stack([first, rng.integers(6, size=n), first // 4])  # the last adds nothing
    dose, y, term = rng.normal(size=(3, n))
    dummies = np.hstack([np.eye(20)[first], np.eye(6)[effects[:, 1], 1:]])
    columns = np.column_stack([dose, term, dummies])

    def ours(y, weights):
        data = Running(dose, y, weights, np.zeros((n, 0)), effects=jnp.asarray(effects))
        return least_squares(data, dose, term[:, None], 0.95).mean

    def dense(y, weights):
        weighted = columns.T * weights[None]
        return jnp.linalg.solve(weighted @ columns, weighted @ y)[0]

    weights = rng.uniform(0.5, 2, (2, n)) * (np.arange(n) > 2)[None]
    found = jax.jit(jax.vmap(jax.value_and_grad(ours, (0, 1)), (None, 0)))(y, weights)
    expected = jax.jit(jax.value_and_grad(dense, (0, 1)))(y, weights[1])
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert_close(a[1], b, 0, 1e-9)


@pytest.mark.extended
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("cluster", [[], ["town"], ["other"], ["town", "other"], ["other", "b"]])
@pytest.mark.parametrize("absorb", [["a"], ["a", "b"], ["a", "b", "c"]])
def test_polynomial_equals_pyfixest(absorb, cluster):
    with warnings.catch_warnings(action="ignore"):
        pyfixest = pytest.importorskip("pyfixest", reason="needs the extra `peers`")
    rng, n = np.random.default_rng(0), 900
    counts = {"a": 250, "b": 25, "c": 7, "other": 14}
    table = pd.DataFrame({name: rng.integers(count, size=n) for name, count in counts.items()})
    table = table.assign(x=rng.uniform(-1, 1, n), z=rng.normal(size=n), w=rng.uniform(0.5, 2, n))
    table = table.assign(t=1 * (table["x"] > 0), town=table["a"] // 10)
    slopes = np.sin(table["town"]) + np.cos(table["other"]) + np.sin(table["b"])
    table["y"] = slopes * table["t"] + np.sin(table["a"]) + table["z"] + rng.normal(size=n)
    formula = "y ~ t + x + t:x + z | " + " + ".join(absorb)
    errors = {"CRV1": " + ".join(cluster)} if cluster else "hetero"
    for weights in (None, "w"):
        options = {"absorb": absorb, "cluster": cluster or None, "weights": weights}
        design = gx.Design.from_distance(table, "x")
        row = gx.compare(design, "y", ["z"], methods=["polynomial"], **options).table.iloc[0]
        fit = pyfixest.feols(formula, table, errors, weights=weights, fixef_tol=1e-12)
        assert_close(row["mean"], fit.coef()["t"], 1e-8)
        expected = [fit.se()["t"], *fit.confint().loc["t"], fit.pvalue()["t"]]
        assert_close(list(row[["sd", "lower", "upper", "p_value"]]), expected, 1e-6)


@pytest.mark.extended
def test_africa_gives_the_published_estimate_and_error():
    table = pd.read_csv(data_path("africa/pixels.csv"))
    design = gx.Design.from_distance(table, "distance_km", treated="better_law")
    options = {"degree": 3, "absorb": ["homeland"], "cluster": ["country", "family"]}
    found = gx.compare(design, "lit", ["log_density", "log_area"], methods="polynomial", **options)
    assert list(found.table.loc[0, ["mean", "sd"]].astype(float).round(4)) == [0.0166, 0.0115]
