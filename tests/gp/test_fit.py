import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize

import georddjax as gx
from georddjax.kernels import Matern12, Stationary
from tests.support import dense
from tests.support.cases import assert_close, assert_gradient

START = gx.Model(Matern12(0.5, 0.5), 0.5, sigma_mean=3.0)


@pytest.fixture(scope="module")
def units():
    rng = np.random.default_rng(1)
    coords = rng.random((80, 2))
    cov = dense.kernel(Matern12(1.0, 0.3), coords, coords) + 0.4**2 * np.eye(80)
    return gx.Units(coords, np.linalg.cholesky(cov) @ rng.normal(size=80))


@pytest.fixture(scope="module")
def optimum(units):
    def loss(logs):
        sigma, lengthscale, noise = np.exp(logs)
        return -dense.log_likelihood(gx.Model(Matern12(sigma, lengthscale), noise, 3.0), [units])

    found = optimize.minimize(loss, np.zeros(3), method="Nelder-Mead", tol=1e-9)
    return np.exp(found.x), -found.fun


@pytest.mark.parametrize("start", [(0.5, 0.5, 0.5), (30, 20, 0.01), (0.02, 0.03, 10)])
def test_fit_finds_the_dense_optimum_and_holds_what_is_fixed(units, optimum, start):
    fitted = gx.fit(gx.Model(Matern12(*start[:2]), start[2], 3.0), [units])
    assert fitted.converged
    assert_close(fitted.log_likelihood, optimum[1], 0, 1e-5)
    assert_close(fitted.model, [*optimum[0], 3.0, 0.0, 0.0], 5e-3, 0)


@pytest.mark.parametrize("optimizer", [optax.adam(0.1), optax.lbfgs()], ids=["adam", "lbfgs"])
def test_any_optax_optimizer(units, optimum, optimizer):
    fitted = gx.fit(START, [units], optimizer=optimizer)
    assert fitted.converged
    assert_close(fitted.log_likelihood, optimum[1], 0, 1e-4)


def test_fixed_names_replace_the_default(units):
    with pytest.warns(UserWarning, match="sigma_mean"):
        fitted = gx.fit(START, [units], fixed=["kernel"]).model
    assert_close(fitted.kernel, START.kernel)
    assert abs(fitted.sigma_mean - 3.0) > 0.1
    with pytest.raises(ValueError, match=r"kernel\.lengthscale"):
        gx.fit(START, [units], fixed=["length"])


def test_running_out_of_steps_is_reported(units):
    fitted = gx.fit(START, [units], max_steps=2)
    assert (fitted.steps, fitted.converged) == (2, False)
    assert_close(fitted.log_likelihood, dense.log_likelihood(fitted.model, [units]))


def test_an_optimum_at_zero_converges(units):
    alternating = (-1.0) ** np.arange(80)  # no positive correlation to explain
    line = gx.Units(np.column_stack([np.arange(80.0) / 80, np.zeros(80)]), alternating)
    fitted = gx.fit(START, [line])
    assert fitted.converged
    assert fitted.model.kernel.sigma < 0.02


class Fragile(Stationary):
    def correlation(self, r):
        return jnp.where(self.sigma < 0.6, jnp.exp(-r), jnp.nan)


@pytest.mark.parametrize("optimizer", [None, optax.sgd(1.0)], ids=["default", "sgd"])
def test_the_last_finite_point_is_kept(units, optimizer):
    fitted = gx.fit(START.replace(kernel=Fragile(0.5, 0.5)), [units], optimizer=optimizer)
    assert not fitted.converged
    assert 0.5 <= fitted.model.kernel.sigma < 0.6
    assert fitted.log_likelihood >= dense.log_likelihood(START, [units]) - 1e-9


@pytest.mark.extended
@pytest.mark.every_python
def test_the_optimum_is_differentiable_in_the_data(units):
    def lengthscale(y):
        fitted = gx.fit(START, [units.replace(y=y)], tolerance=1e-14)
        return fitted.model.kernel.lengthscale + 1e-2 * fitted.log_likelihood

    assert_gradient(lengthscale, units.y, rtol=2e-3, step=1e-3)


def test_an_optimum_on_a_level_ridge_has_a_gradient(units):
    def noise(y):
        return gx.fit(START, [units.replace(y=y)]).model.sigma_noise

    gradient = jax.jit(jax.grad(noise))
    for y in np.random.default_rng(0).normal(size=(12, 80)):
        # The noise's sd doubles with the outcome, whatever share of it the surface takes.
        assert_close(gradient(y) @ y, noise(y), 0.05)


def test_fit_under_vmap(units):
    ys = np.stack([units.y, 1000 * units.y])
    starts = jax.tree.map(lambda x: np.array([x, 1000 * x]), START)
    fitted = jax.vmap(lambda m, y: gx.fit(m, [units.replace(y=y)]))(starts, ys)
    assert fitted.converged.all()
    assert_close(fitted.model.sigma_noise[1], 1000 * fitted.model.sigma_noise[0], 1e-2)
