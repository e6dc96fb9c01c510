"""Hyperparameters that may take either sign, and those that run to 0 for want of it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import georddjax as gx
from tests.support.cases import assert_close

ANGLE = -0.5
SIGNED = ["kernel.angle"]


class Rotated(gx.kernels.Kernel):
    """A surface that is five times as smooth along `angle` as across it."""

    sigma: float
    lengthscale: float
    angle: float

    def __call__(self, a, b):
        cos, sin = jnp.cos(self.angle), jnp.sin(self.angle)
        turn = jnp.array([[cos, -5 * sin], [sin, 5 * cos]])
        return gx.kernels.Matern32(self.sigma, self.lengthscale)(a @ turn, b @ turn)


def start(angle):
    return gx.Model(Rotated(1.0, 1.0, angle), 0.2, 3.0)


@pytest.fixture(scope="module")
def units():
    rng = np.random.default_rng(0)
    coords = rng.random((120, 2))
    cov = Rotated(1.0, 1.0, ANGLE)(coords, coords) + 0.1**2 * np.eye(120)
    return gx.Units(coords, np.linalg.cholesky(cov) @ rng.normal(size=120))


@pytest.mark.parametrize("angle", [0.3, 0.0, -1.2])
def test_a_signed_angle_finds_its_optimum_from_either_side(units, angle):
    fitted = gx.fit(start(angle), [units], signed=SIGNED)
    assert fitted.converged
    assert abs(fitted.model.kernel.angle - ANGLE) < 0.1

    def loss(angle):
        kernel = fitted.model.kernel.replace(angle=angle)
        return -float(gx.log_marginal_likelihood(fitted.model.replace(kernel=kernel), [units]))

    assert_close(fitted.model.kernel.angle, optimize.minimize_scalar(loss, (-0.6, -0.4)).x, 1e-3)


def test_an_angle_that_runs_to_zero_is_named_with_the_fix(units):
    with pytest.warns(UserWarning, match=r'kernel.angle ran to 0.*signed=\["kernel.angle"\]') as w:
        gx.fit(start(0.3), [units])
    assert [warning.filename for warning in w] == [__file__]
    with pytest.warns(UserWarning, match=r"kernel.angle starts at 0.*`signed`"):
        gx.fit(start(0.0), [units])


def test_a_traced_fit_does_not_warn(units):
    assert jax.jit(lambda: gx.fit(start(0.3), [units]))().model.kernel.angle < 1e-3


def test_a_parameter_that_only_started_far_too_high_does_not_warn(units):
    def kernel(reach, a, b):
        return gx.kernels.Matern32(1.0, reach)(a, b)

    fitted = gx.fit(gx.Model(jax.tree_util.Partial(kernel, 30.0), 0.2, 3.0), [units])
    assert fitted.model.kernel.args[0] < 3


def test_names_are_those_of_fixed(units):
    by_group = gx.fit(start(0.3), [units], signed="kernel")
    each = ["kernel.sigma", "lengthscale", "angle"]
    assert_close(by_group, gx.fit(start(0.3), [units], signed=each))
    with pytest.raises(ValueError, match=r"signed names 'angel'.*kernel\.angle"):
        gx.fit(start(0.3), [units], signed=["angel"])
    with pytest.raises(ValueError, match="cannot be negative"):
        gx.fit(start(0.3), [units], signed=["sigma_noise"])


def test_the_posterior_of_a_signed_angle_that_starts_at_zero(units):
    posterior = gx.log_posterior(start(0.0), [units], signed=SIGNED)
    found, place = gx.laplace(posterior), posterior.names.index("kernel.angle")
    assert found.converged
    assert found.mean[place] == posterior.model(found.mean).kernel.angle
    assert abs(found.mean[place] - ANGLE) < 3 * np.sqrt(found.cov[place, place]) < 0.3


@pytest.mark.extended
def test_a_signed_angle_in_a_model_of_counts(units):
    counts = units.replace(y=np.round(50 * np.exp(units.y)) / 50, weights=np.full(120, 50.0))
    fitted = gx.fit(start(0.3), [counts], family="poisson", signed=SIGNED)
    assert abs(fitted.model.kernel.angle - ANGLE) < 0.15
