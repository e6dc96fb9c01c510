"""Small problems of one shape, so that tests share compiled programs, and shared assertions."""

import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import strategies as st

import georddjax as gx

ROOT = Path(__file__).parents[2]
HOSTILE = r"=<script>$x_1$ & 100% \input{a}"
seeds = st.integers(0, 2**31)


class Case(NamedTuple):
    model: gx.Model
    treated: gx.Units
    control: gx.Units
    sentinels: np.ndarray

    @property
    def sides(self):
        return [self.treated, self.control]

    def with_outcomes(self, y):
        n = len(self.treated.y)
        return self._replace(
            treated=self.treated.replace(y=y[:n]), control=self.control.replace(y=y[n:])
        )


def case(seed=0, kernel=gx.kernels.Matern12, sizes=(17, 13)):
    """Random hyperparameters and units on each side of y = 0, with covariates and weights."""
    rng = np.random.default_rng(seed)

    def side(n, sign):
        coords = rng.uniform([0, 0], [2, 1], (n, 2)) * [1, sign]
        y = np.sin(3 * coords[:, 0]) + 0.4 * rng.normal(size=n)
        return gx.Units(coords, y, rng.normal(size=(n, 2)), rng.uniform(0.5, 2, n))

    sigma, lengthscale, noise, trend, covariates = rng.uniform(0.3, 1.2, 5)
    model = gx.Model(kernel(sigma, lengthscale), noise / 2, 5.0, trend, covariates)
    sentinels = np.column_stack([np.linspace(0.1, 1.9, 6), np.zeros(6)])
    return Case(model, side(sizes[0], 1), side(sizes[1], -1), sentinels)


def assert_close(actual, expected, rtol=1e-8, atol=1e-10):
    """Compare two pytrees leaf by leaf. NaN equals nothing."""
    for a, b in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=rtol, atol=atol, equal_nan=False)


def assert_rate(hits, rate):
    """The share of hits is `rate`, within 3.5 Monte Carlo standard errors."""
    assert abs(np.mean(hits) - rate) < 3.5 * np.sqrt(rate * (1 - rate) / np.size(hits))


def assert_gradient(function, argument, rtol=1e-5, step=1e-7):
    """The gradient agrees with a central difference along a random direction, leaf by leaf."""
    function = jax.jit(function)
    leaves, structure = jax.tree.flatten(jax.tree.map(lambda x: np.asarray(x, float), argument))
    gradients = jax.tree.leaves(jax.grad(function)(structure.unflatten(leaves)))
    rng = np.random.default_rng(0)
    for i, (leaf, gradient) in enumerate(zip(leaves, gradients, strict=True)):
        direction = rng.normal(size=leaf.shape)
        up, down = (
            function(structure.unflatten([*leaves[:i], np.asarray(moved), *leaves[i + 1 :]]))
            for moved in (leaf + step * direction, leaf - step * direction)
        )
        assert_close(np.sum(gradient * direction), (up - down) / (2 * step), rtol, 1e-13 / step)


def data_path(name):
    """A file of the outside data. Skips the test if that is not available."""
    if "GEORDDJAX_DATA" not in os.environ:
        pytest.skip("needs outside data: set GEORDDJAX_DATA to its folder")
    return Path(os.environ["GEORDDJAX_DATA"]).resolve() / name


def nyc_case(covariates):
    """Districts 19 and 27, with the hyperparameters of Rischard et al. (2021)."""
    sales = pd.read_csv(data_path("nyc/units_19_27.csv"))
    indicators = pd.get_dummies(sales[["building_category", "sale_year"]].astype(str))
    treated, control = (
        gx.Units(
            rows[["x_ft", "y_ft"]],
            rows["log_price_per_sqft"],
            indicators.loc[rows.index] if covariates else None,
        )
        for _, rows in sales.groupby("district")
    )
    model = gx.Model(gx.kernels.Matern12(0.29, 18_700), 0.4, 20, 0, 0.14 * covariates)
    return Case(
        model, treated, control, pd.read_csv(data_path("nyc/sentinels_19_27.csv")).to_numpy()
    )


def run_python(*arguments, cwd=None, timeout=600, env=None):
    """Run a new interpreter with JAX's default compiler. It must succeed in time."""
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=cwd,
        env=os.environ | {"XLA_FLAGS": "", "PYTHONPATH": str(ROOT)} | (env or {}),
        timeout=timeout,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done
