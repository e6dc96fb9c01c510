"""Vecchia's likelihood and merged cells."""

import jax
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import georddjax as gx
from georddjax.geometry import plan_cells
from georddjax.kernels import Matern12, Matern32, Matern52
from tests.support import dense
from tests.support.cases import assert_close, assert_gradient, assert_rate, case

SENTINELS = np.column_stack([np.linspace(0.005, 0.995, 100), np.zeros(100)])


def test_neighbours_are_the_nearest_earlier_units():
    coords = np.random.default_rng(1).random((500, 2))
    planned = gx.vecchia(gx.Units(coords, np.zeros(500)), 7).neighbours
    order = np.random.default_rng(0).permutation(500)
    for position, row in enumerate(order):
        earlier = order[:position]
        expected = earlier[np.argsort(cdist(coords[[row]], coords[earlier])[0])[:7]]
        assert set(planned[row]) - {-1} == set(expected)


def test_with_all_neighbours_vecchia_is_exact():
    c = case()
    padded = c.treated.replace(weights=np.append(c.treated.weights[:-2], [0, 0]))
    planned = [gx.vecchia(units, 16) for units in (padded, c.control)]
    kept = [jax.tree.map(lambda x: x[:-2], c.treated), c.control]
    assert_close(gx.log_marginal_likelihood(c.model, planned), dense.log_likelihood(c.model, kept))


def test_vecchia_is_the_product_of_the_conditionals():
    model, units, _, _ = case(sizes=(300, 1))
    model = model.replace(sigma_mean=0, sigma_trend=0)
    units.coords[1] = units.coords[0]
    units = gx.vecchia(units.replace(covariates=None), 4)
    cov, expected = dense.covariance(model, [units]), 0
    for row, neighbours in enumerate(units.neighbours):
        for rows, sign in (
            ([*neighbours[neighbours >= 0], row], 1),
            (neighbours[neighbours >= 0], -1),
        ):
            if len(rows):
                expected += sign * dense.log_density(units.y[rows], cov[np.ix_(rows, rows)])
    assert_close(gx.log_marginal_likelihood(model, [units]), expected)
    assert_gradient(lambda m: gx.log_marginal_likelihood(m, [units]), case().model)


def test_merged_cells_give_the_posterior_given_their_means():
    c = case(sizes=(24, 24))
    plans = [plan_cells(side.coords, c.sentinels, cells=10, nodes=16) for side in c.sides]
    cell = np.concatenate([plans[0].cell, 10 + plans[1].cell])
    means = (cell == np.arange(20)[:, None]) * np.concatenate([side.weights for side in c.sides])
    means /= means.sum(axis=1, keepdims=True)

    cov = dense.covariance(c.model, c.sides)
    cross = dense.cliff(*c)[3] @ cov @ means.T
    w = np.linalg.solve(means @ cov @ means.T, cross.T).T
    on_units, prior = w @ means, 2 * dense.surface(c.model, c.sentinels, c.sentinels)
    null_cov = on_units @ dense.null_covariance(c.model, c.sides) @ on_units.T
    found = gx.cliff(c.model, *map(gx.merge, c.sides, plans), c.sentinels)
    assert_close(found, [on_units @ dense.outcomes(c.sides), prior - w @ cross.T, null_cov], 1e-6)


def test_placebos_on_as_many_cells_as_units_are_exact():
    model, units, _, _ = case()
    on_cells = gx.geometry.plan_placebo_cells(units.coords, [0, 5, 90], 6, cells=9)
    exact = gx.placebo(model, units, gx.geometry.placebo_splits(units.coords, [0, 5, 90], 6))
    assert_close(gx.placebo(model, units, on_cells), exact, 1e-6)


def test_cells_grow_with_distance_and_keep_an_address_together():
    coords = np.random.default_rng(0).random((5000, 2))
    coords[:300] = [0.5, 0.01]
    cell = plan_cells(coords, SENTINELS, cells=500).cell
    sizes = np.bincount(cell)[cell][300:]
    assert (len(set(cell)), len(set(cell[:300]))) == (500, 1)
    assert sizes[coords[300:, 1] < 0.02].mean() < 2
    assert sizes[coords[300:, 1] > 0.5].mean() > 100


def halves(n, clustered, seed=0):
    rng = np.random.default_rng(seed)
    coords = rng.random((2, n, 2))
    if clustered:
        towns = rng.random((2, 25, 2))[:, rng.integers(0, 25, n)] + rng.normal(0, 0.04, (2, n, 2))
        coords = np.where(rng.random((2, n, 1)) < 0.85, 1 - np.abs(1 - np.abs(towns)), coords)
    return [gx.Units(x * [1, sign], np.zeros(n)) for x, sign in zip(coords, (1, -1), strict=True)]


@pytest.mark.extended
def test_the_approximate_test_has_the_right_size():
    """20 units to a cell, and outcomes drawn from the exact null model at the real locations."""
    model, sides = gx.Model(Matern12(1.0, 0.3), 0.4), halves(1500, True)
    plans = [plan_cells(side.coords, SENTINELS[::4], cells=75) for side in sides]
    splits = gx.geometry.plan_placebo_cells(sides[0].coords, [30.0], 10, cells=60)

    def p_values(y):
        cells = [gx.merge(u.replace(y=x), p) for u, x, p in zip(sides, y, plans, strict=True)]
        real = gx.late(gx.cliff(model, *cells, SENTINELS[::4]))
        return real.p_value, gx.placebo(model, sides[0].replace(y=y[0]), splits).p_value

    outcomes = gx.simulate_null(jax.random.key(0), model, *sides, 10_000).reshape(-1, 2, 1500)
    for p in jax.jit(jax.vmap(p_values))(outcomes):
        assert_rate(p < 0.05, 0.05)


@pytest.mark.extended
def test_the_likelihood_ratio_test_of_cells_has_the_right_size():
    """6 places to a cell, which is the most that `analyze` uses it for."""
    model, sides = gx.Model(Matern12(1.0, 0.3), 0.4), halves(360, True)
    plans = [plan_cells(side.coords, SENTINELS[::4], 60, 4) for side in sides]

    def p_value(y):
        cells = [gx.merge(u.replace(y=x), p) for u, x, p in zip(sides, y, plans, strict=True)]
        return gx.likelihood_ratio_test(model, *cells).p_value

    outcomes = gx.simulate_null(jax.random.key(0), model, *sides, 4000).reshape(-1, 2, 360)
    p = jax.jit(jax.vmap(p_value))(outcomes)
    print(f"rejected at 5%: {np.mean(p < 0.05):.3f}")
    assert_rate(p < 0.05, 0.05)


def assert_near_exact(model, sides, sentinels):
    exact = gx.late(gx.cliff(model, *sides, sentinels))
    cells = [gx.merge(side, plan_cells(side.coords, sentinels)) for side in sides]
    found = gx.late(gx.cliff(model, *cells, sentinels))
    print(f"gap {(found.mean - exact.mean) / exact.sd:.4f} sd, sd ratio {found.sd / exact.sd:.5f}")
    assert abs(found.mean - exact.mean) < 0.2 * exact.sd
    assert_close([found.sd, found.null_sd], [exact.sd, exact.null_sd], 0.05)


@pytest.mark.slow
@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.parametrize("kernel", [Matern12, Matern32, Matern52])
def test_cells_match_the_exact_late_at_8000_units_a_side(kernel, clustered):
    model, sides, rng = (
        gx.Model(kernel(1.0, 0.3), 0.4),
        halves(8000, clustered),
        np.random.default_rng(1),
    )
    degrees = {Matern12: 1, Matern32: 3, Matern52: 5}[kernel]
    waves = rng.standard_normal((2, 2000)) / np.sqrt(rng.chisquare(degrees, 2000) / degrees) / 0.3
    phases = rng.uniform(0, 2 * np.pi, 2000)
    sides = [
        u.replace(
            y=np.cos(u.coords @ waves + phases).sum(1) / 1000**0.5 + rng.normal(jump, 0.4, 8000)
        )
        for u, jump in zip(sides, (0.3, 0), strict=True)
    ]
    assert_near_exact(model, sides, SENTINELS)
