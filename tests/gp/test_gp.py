import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process import kernels as sk

import georddjax as gx
from georddjax import kernels
from tests.support import dense
from tests.support.cases import assert_close, assert_gradient, case, run_python

STATIONARY = {
    kernels.Matern12: 0.5,
    kernels.Matern32: 1.5,
    kernels.Matern52: 2.5,
    kernels.SquaredExponential: np.inf,
}


@pytest.mark.parametrize("lengthscale", [0.7, [0.5, 2.0]])
@pytest.mark.parametrize("kind", STATIONARY)
def test_kernels_match_scikit_learn(kind, lengthscale):
    a, b = (side.coords for side in case().sides)
    expected = 1.3**2 * sk.Matern(lengthscale, nu=STATIONARY[kind])(a, b)
    assert_close(kind(1.3, lengthscale)(a, b), expected)


def test_kernels_add():
    a, first, second = case().sentinels, kernels.Matern12(1, 2), kernels.Matern52(3, 1)
    assert_close(sum([first, second])(a, a), dense.kernel(first, a, a) + dense.kernel(second, a, a))


def test_close_points_far_from_the_origin_keep_their_distance():
    a = np.array([[1e9, 1e9]])
    assert_close(kernels.Matern12(1, 1)(a, a + np.array([3, 4])), np.exp(-5.0))


def test_likelihood_over_three_regions_matches_the_dense_formula():
    c = case()
    regions = [*c.sides, case(1).treated]
    assert_close(
        gx.log_marginal_likelihood(c.model, regions), dense.log_likelihood(c.model, regions)
    )


@pytest.mark.parametrize("n", [30, 1303])  # one tile, and three uneven ones
def test_likelihood_and_gradient_match_scikit_learn(n):
    rng = np.random.default_rng(0)
    x, y = rng.random((n, 3)), rng.normal(size=n)
    peer = sk.ConstantKernel(0.64) * sk.Matern(0.4, nu=1.5) + sk.WhiteKernel(0.25)
    peer = GaussianProcessRegressor(peer, alpha=0, optimizer=None).fit(x, y)
    value, gradient = peer.log_marginal_likelihood(peer.kernel_.theta, eval_gradient=True)

    model = gx.Model(kernels.Matern32(0.8, 0.4), 0.5, sigma_mean=0)
    ours, slope = jax.value_and_grad(gx.log_marginal_likelihood)(model, [gx.Units(x, y)])
    assert isinstance(slope, gx.Model)
    on_log_scale = [slope.kernel.sigma * 0.4, slope.kernel.lengthscale * 0.4, slope.sigma_noise / 4]
    assert_close([ours, np.array(on_log_scale)], [value, gradient])


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
def test_hessian_matches_differences_of_the_gradient(outer):
    c = case()
    regions = [c.treated, case(1).treated]  # of one shape, so that they go through a loop

    def likelihood(theta):
        model = c.model.replace(kernel=kernels.Matern12(theta[0], theta[1]), sigma_noise=theta[2])
        return gx.log_marginal_likelihood(model, regions)

    theta, slope = np.array([0.8, 0.5, 0.3]), jax.jit(jax.grad(likelihood))
    expected = [(slope(theta + step) - slope(theta - step)) / 2e-6 for step in 1e-6 * np.eye(3)]
    assert_close(jax.jit(outer(jax.grad(likelihood)))(theta), np.array(expected), 1e-5)


def test_likelihood_gradient_in_everything_with_repeated_locations():
    c = case()
    c.treated.coords[1] = c.treated.coords[0]
    assert_gradient(lambda x: gx.log_marginal_likelihood(x[0], [x[1]]), (c.model, c.treated))


def test_predict_matches_the_dense_formula():
    model, units, _, _ = case()
    points = np.random.default_rng(0).random((1500, 2))  # more than one chunk
    cross = dense.surface(model, points, units.coords)
    weights = np.linalg.solve(dense.covariance(model, [units]), cross.T).T
    variance = np.diag(dense.surface(model, points, points) - weights @ cross.T)
    assert_close(gx.predict(model, units, points), [weights @ units.y, np.sqrt(variance)])

    joint = gx.predict(model, units, points[:6], full_cov=True)
    cov = dense.surface(model, points[:6], points[:6]) - weights[:6] @ cross[:6].T
    assert_close(joint, [weights[:6] @ units.y, np.sqrt(variance[:6]), cov])
    assert gx.predict(model, units, points).cov is None


def test_null_sd_matches_the_dense_formula_and_the_lates():
    c, weights = case(), np.random.default_rng(0).normal(size=30)
    expected = np.sqrt(weights @ dense.null_covariance(c.model, c.sides) @ weights)
    assert_close(gx.null_sd(*c[:3], weights), expected)
    on_treated, on_control = gx.unit_weights(*c, None)
    assert_close(gx.null_sd(*c[:3], (on_treated, -on_control)), gx.late_at(*c, None).null_sd)
    with pytest.warns(UserWarning, match="negate the controls' weights"):
        gx.null_sd(*c[:3], (on_treated, on_control))
    with pytest.raises(ValueError, match=r"weights\[0\] must have shape \(17,\)"):
        gx.null_sd(*c[:3], (on_control, on_treated))
    without = c.treated.replace(weights=c.treated.weights * (np.arange(17) > 0))
    expected = gx.null_sd(*c[:3], np.r_[0, weights[1:]])
    assert_close(gx.null_sd(c.model, without, c.control, weights), expected)


def test_residualize_removes_the_posterior_mean_of_the_covariate_effects():
    c = case()
    y = dense.outcomes(c.sides)
    alpha = np.linalg.solve(dense.covariance(c.model, c.sides), y)
    residuals = gx.residualize(c.model, c.sides)
    assert_close(dense.outcomes(residuals), y - dense.covariate_term(c.model, c.sides) @ alpha)
    assert residuals[0].covariates is None


class Exponential(kernels.Kernel):
    variance: float
    rate: float

    def __call__(self, a, b):
        return self.variance * kernels.Matern12(1.0, 1 / self.rate)(a, b)


def test_a_kernel_of_ones_own_works():
    c = case()
    own = Exponential(c.model.kernel.sigma**2, 1 / c.model.kernel.lengthscale)
    assert_close(gx.cliff(c.model.replace(kernel=own), *c[1:]), dense.cliff(*c)[:3])


def test_a_plain_function_is_a_kernel():
    c = case()
    linear = c.model.replace(
        kernel=kernels.Matern12(0, 1) + (lambda a, b: jnp.dot(a, b.T)), sigma_trend=0
    )
    trend = c.model.replace(kernel=kernels.Matern12(0, 1), sigma_trend=1)
    assert_close(
        gx.log_marginal_likelihood(linear, [c.treated]), dense.log_likelihood(trend, [c.treated])
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": np.zeros(3)}, r"y must have shape \(17,\)"),
        ({"coords": np.zeros(17)}, r"array\[:, None\]"),
        ({"y": np.r_[np.zeros(16), np.nan]}, "missing or infinite values in 1 of 17 rows"),
        ({"coords": np.full((17, 2), np.inf)}, "coords has missing or infinite"),
        ({"weights": -np.ones(17)}, "zero or positive"),
        ({"covariates": None}, "same number of covariates"),
    ],
)
def test_bad_units_are_refused(change, message):
    c = case()
    with pytest.raises(ValueError, match=message):
        gx.log_marginal_likelihood(c.model, [c.treated.replace(**change), c.control])


def test_bad_models_are_refused():
    c = case()
    with pytest.raises(ValueError, match="sigma_covariates is 0"):
        gx.log_marginal_likelihood(c.model.replace(sigma_covariates=0), c.sides)
    with pytest.raises(ValueError, match="lengthscale must be finite and positive"):
        kernels.Matern12(1, 0)
    with pytest.raises(TypeError, match="kernel with its parameters"):
        gx.Model(kernels.Matern12, 1.0)
    with pytest.raises(ValueError, match="each of the 2 axes"):
        gx.log_marginal_likelihood(c.model.replace(kernel=kernels.Matern12(1, [1, 2, 3])), c.sides)
    with pytest.raises(ValueError, match="must have shape"):
        jax.jit(gx.log_marginal_likelihood)(c.model, [c.treated.replace(y=np.zeros((17, 1)))])


def test_import_is_light_and_float32_warns_once():
    script = """
import sys, warnings
import jax, numpy as np
before = dict(jax.config.values)
import georddjax as gx
assert not {"geopandas", "matplotlib"} & set(sys.modules)
assert all(jax.config.values[name] == value for name, value in before.items())
warnings.simplefilter("always")
model, units = gx.Model(gx.kernels.Matern12(1, 1), 1), gx.Units(np.eye(3), np.ones(3))
for _ in range(2):
    assert gx.log_marginal_likelihood(model, [units]).dtype == np.float32
"""
    assert run_python("-c", script).stderr.count('jax.config.update("jax_enable_x64", True)') == 1
