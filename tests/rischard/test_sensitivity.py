import jax
import numpy as np
import pytest
from scipy import optimize, stats

import georddjax as gx
from georddjax.gp.model import prepare_regions
from georddjax.kernels import Matern12
from georddjax.rischard.sensitivity import appraise
from tests.support import dense
from tests.support.cases import assert_close, assert_gradient, case


def with_values(model, sigma, lengthscale, noise):
    return model.replace(kernel=Matern12(sigma, lengthscale), sigma_noise=noise)


def values(model):
    return np.array([model.kernel.sigma, model.kernel.lengthscale, model.sigma_noise])


def dense_late(model, c):
    return np.array(dense.late(*dense.cliff(model, *c[1:])[:3]))


@pytest.fixture(scope="module")
def fitted():
    c = case(2, sizes=(40, 40))
    sides = [side.replace(covariates=None) for side in c.sides]
    sides[0] = sides[0].replace(y=sides[0].y + 1.0)
    model = gx.fit(c.model.replace(sigma_trend=0, sigma_covariates=0), sides, tolerance=1e-12).model
    return type(c)(jax.tree.map(float, model), *sides, c.sentinels)


def test_derivatives_and_elasticities_match_differences():
    c = case()
    noise, found = c.model.sigma_noise, gx.sensitivity(*c)
    up, down = (dense_late(c.model.replace(sigma_noise=noise + h), c) for h in (1e-6, -1e-6))
    slopes = (up - down) / 2e-6
    assert_close([m.sigma_noise for m in vars(found.derivative).values()], list(slopes), 1e-5)
    relative = slopes * noise / dense_late(c.model, c)
    assert_close([m.sigma_noise for m in vars(found.elasticity).values()], list(relative), 1e-5)


def test_grid():
    c = case()
    grid = gx.late_grid(*c, {"sigma_noise": [0.2, 0.3, 0.5], "kernel.lengthscale": [0.5, 2.0]})
    model = with_values(c.model, c.model.kernel.sigma, 2.0, 0.3)
    expected = [*dense_late(model, c), dense.log_likelihood(model, c.sides)]
    assert grid.log_likelihood.shape == (2, 3)
    assert_close(jax.tree.map(lambda x: x[1, 1], grid), expected, 1e-6)
    with pytest.raises(ValueError, match="model has only kernel.sigma"):
        gx.late_grid(*c, {"noise": [1.0]})


@pytest.mark.parametrize(("sizes", "joint"), [((17, 13), False), ((9, 9), False), ((9, 9), True)])
def test_an_appraisal_that_factors_once_equals_its_parts(sizes, joint):
    c = case(sizes=sizes)
    model = gx.SharedSurface(c.model, 5.0, c.model.kernel) if joint else c.model
    model, sides = prepare_regions(model, c.sides)
    once, apart = (jax.jit(appraise)(model, sides, c.sentinels, other) for other in (None, sides))
    assert_close(once, apart)


@pytest.mark.extended
def test_overturn_matches_a_constrained_optimiser(fitted):
    def model(logs):
        return with_values(fitted.model, *np.exp(logs))

    peer = optimize.minimize(
        lambda logs: -dense.log_likelihood(model(logs), fitted.sides),
        np.log(values(fitted.model)),
        constraints={
            "type": "eq",
            "fun": lambda x: stats.norm.isf(dense_late(model(x), fitted)[3] / 2) - 1.959964,
        },
    )
    found = gx.overturn(*fitted)
    assert dense_late(fitted.model, fitted)[3] < 0.03
    assert found.converged
    assert_close(found.effect.p_value, 0.05, 1e-3)
    assert_close(found.cost, peer.fun + dense.log_likelihood(fitted.model, fitted.sides), 1e-2)


@pytest.mark.slow
def test_overturn_is_differentiable(fitted):
    def outcome(alpha):
        found = gx.overturn(*fitted, alpha=alpha)
        return found.cost + found.model.kernel.sigma

    assert_gradient(outcome, 0.05, rtol=0.03, step=0.02)


def test_influence_and_residuals_equal_leaving_a_unit_out():
    c, weights = case(), np.arange(1.0, 7.0)
    without = c._replace(control=jax.tree.map(lambda x: x[1:], c.control))
    full, reduced = (dense.late(*dense.cliff(*x)[:3], weights)[0] for x in (c, without))
    assert_close(gx.influence(*c, weights)[1][0], full - reduced)

    precision = np.linalg.inv(dense.covariance(c.model, c.sides))
    diagonal = np.diag(precision)
    expected = [precision @ dense.outcomes(c.sides) / diagonal, diagonal**-0.5]
    assert_close(gx.leave_one_out(c.model, c.sides), expected)


def test_donut_equals_removing_the_units():
    c = case()
    distances = np.concatenate([side.coords[:, 1] for side in c.sides])
    kept = [jax.tree.map(lambda x, u=u: x[abs(u.coords[:, 1]) >= 0.3], u) for u in c.sides]
    expected = [dense_late(c.model, c), dense_late(c.model, (c.model, *kept, c.sentinels))]
    assert_close(gx.donut(*c, distances, [0, 0.3]), list(np.transpose(expected)), 1e-6)
    with pytest.raises(ValueError, match="leaves one side without units"):
        gx.donut(*c, distances, [5.0])


@pytest.mark.extended
@pytest.mark.every_python
def test_log_posterior_and_laplace(fitted):
    posterior = gx.log_posterior(fitted.model, fitted.sides, prior_sd=0.5)
    assert posterior.names == ["kernel.sigma", "kernel.lengthscale", "sigma_noise"]

    def expected(u):
        model = with_values(fitted.model, *values(fitted.model) * np.exp(u))
        return dense.log_likelihood(model, fitted.sides) - 2 * u @ u

    point = np.array([0.3, -0.2, 0.1])
    assert_close(posterior(point), expected(point))
    normal = gx.laplace(posterior)
    assert normal.converged
    assert_close(normal.mean, 0, 0, 1e-3)
    bend = (expected(point / 100) + expected(-point / 100) - 2 * expected(0 * point)) * 1e4
    assert_close(-point @ np.linalg.solve(normal.cov, point), bend, 1e-3)
    assert_close(np.cov(normal.sample(jax.random.key(0), 50_000).T), normal.cov, 0, 5e-3)


def test_averaging_over_draws_follows_the_law_of_total_variance():
    c = case()
    models = [case(seed).model for seed in range(3)]
    each = np.array([dense_late(model, c) for model in models])
    found = gx.late_over_draws(jax.tree.map(lambda *x: np.array(x), *models), *c[1:])
    sd = np.sqrt(np.mean(each[:, 1] ** 2) + each[:, 0].var())
    assert_close([found.mean, found.sd], [each[:, 0].mean(), sd], 1e-6)
    same = gx.late_over_draws(jax.tree.map(lambda x: np.full(3, x), c.model), *c[1:])
    assert_close(same, list(dense_late(c.model, c)), 1e-6)


def test_leaves_without_an_axis_of_draws_are_held():
    c, noise = case(), np.array([0.2, 0.3, 0.5])
    model = c.model.replace(kernel=gx.kernels.Matern12(0.5, [1.0, 2.0]))
    every = jax.tree.map(lambda *x: np.array(x), *(model.replace(sigma_noise=x) for x in noise))
    expected = gx.late_over_draws(every, *c[1:])
    assert_close(gx.late_over_draws(model.replace(sigma_noise=noise), *c[1:]), expected)
    for cause, changes in {
        "but have none": {},
        "Join any chains": {"sigma_noise": np.ones((4, 3))},
        "may hold 2 draws": {"sigma_noise": noise[:2]},
        "of one length": {"sigma_noise": noise, "sigma_trend": np.ones(4)},
    }.items():
        with pytest.raises(ValueError, match=cause):
            gx.late_over_draws(model.replace(**changes), *c[1:])


def test_a_grid_that_is_too_large():
    axis = np.linspace(1, 2, 1000)
    with pytest.raises(ValueError, match="grid points is 1,000,000"):
        gx.late_grid(*case(), {"kernel.sigma": axis, "sigma_noise": axis})
