"""The χ², likelihood-ratio and homogeneity tests, bands and power."""

import jax
import numpy as np
import pytest
from scipy import stats

import georddjax as gx
from georddjax._support.numerics import tail_probability
from georddjax.rischard.cliff import Cliff
from tests.support import dense
from tests.support.cases import assert_close, assert_gradient, assert_rate, case

KEY = jax.random.key(0)
DRAWS = 4000


@pytest.mark.parametrize("positive", [False, True])
@pytest.mark.parametrize("degrees", [1, 50])
def test_tail_of_equal_weights_is_chi_squared(degrees, positive):
    for p in (0.9999, 0.5, 0.05, 1e-8, 1e-100):
        x = 0.3 * stats.chi2.isf(p, degrees)
        assert_close(tail_probability(np.full(degrees, 0.3), x, positive), p, 1e-8, 0)


@pytest.mark.parametrize("x", [-40.0, -4.0, -1e-3, 0.0, 3.0, 34.0, 200.0])
def test_tail_with_both_signs_is_a_difference_of_exponentials(x):
    expected = 0.25 * np.exp(-x / 2) if x >= 0 else 1 - 0.75 * np.exp(x / 6)
    assert_close(tail_probability(np.array([1.0, 1, -3, -3]), x), expected, 1e-8, 0)


def test_tail_with_many_small_weights_against_one_large_one():
    weights = np.append(np.full(2000, 2e-3), -1)
    for x in (0.5, 3.5, 4.3):
        expected = stats.chi2(2000).expect(
            lambda s, x=x: stats.chi2.cdf(2e-3 * s - x, 1), 1500, 2500
        )
        assert_close(tail_probability(weights, x), expected, 1e-5)


def test_chi2_and_homogeneity_far_in_the_tail():
    cov = gx.cliff(*case()).cov  # when the null covariance is 2Σ, the law is 2χ²
    mean = np.linalg.cholesky(cov) @ np.array([5.0, -6, 3, 4, -2, 3])
    chi2, homogeneity = (f(Cliff(mean, cov, 2 * cov)) for f in (gx.chi2_test, gx.homogeneity_test))
    assert chi2.p_value < 1e-8
    assert_close(chi2, [99.0, stats.chi2.sf(99 / 2, 6)], 1e-5, 0)
    centred = mean - dense.late(mean, cov, cov)[0]
    expected = centred @ np.linalg.solve(cov, centred)
    assert_close(homogeneity, [expected, stats.chi2.sf(expected / 2, 5)], 1e-5, 0)


def test_likelihood_ratio_far_in_the_tail():
    # Two distant pairs with correlation ρ: the ratio less its constant is Laplace with scale ρ.
    model, coords = gx.Model(gx.kernels.Matern12(1, 1), 1, sigma_mean=0), np.array([[0.0], [1e3]])
    test = gx.likelihood_ratio_test(model, *(gx.Units(coords, np.full(2, y)) for y in (3.2, -3.2)))
    expected = np.exp(-(test.statistic - np.log(1 - 0.5**2)) / 0.5) / 2
    assert expected < 1e-8
    assert_close(test.p_value, expected, 1e-6, 0)


@pytest.mark.parametrize("swap", [False, True])
def test_likelihood_ratio_matches_the_dense_eigenproblem(swap):
    c = case()
    sides = c.sides[::-1] if swap else c.sides
    y, two, one = (
        dense.outcomes(sides),
        *(f(c.model, sides) for f in (dense.covariance, dense.null_covariance)),
    )
    statistic, at_zero = (dense.log_density(x, two) - dense.log_density(x, one) for x in (y, 0 * y))
    weights = (1 - np.linalg.eigvals(np.linalg.solve(two, one)).real) / 2
    expected = [statistic, tail_probability(weights, statistic - at_zero)]
    assert_close(gx.likelihood_ratio_test(c.model, *sides), expected, 1e-6)


@jax.jit
def p_values(c, outcomes):
    def run(y):
        one = c.with_outcomes(y)
        cliff = gx.cliff(*one)
        tests = gx.late(cliff), gx.chi2_test(cliff), gx.likelihood_ratio_test(*one[:3])
        return [test.p_value for test in (*tests, gx.homogeneity_test(cliff))]

    return jax.vmap(run)(outcomes)


def simulate(c, effect):
    return gx.simulate_null(KEY, *c[:3], DRAWS) + effect * (np.arange(30) < 17)


@pytest.mark.extended
def test_every_test_has_the_right_size():
    for p in p_values(case(), simulate(case(), 0)):
        assert_rate(p < 0.05, 0.05)
        assert stats.kstest(p, "uniform").pvalue > 1e-3


@pytest.mark.extended
def test_homogeneity_ignores_a_large_constant_jump_and_finds_a_varying_one():
    c = case()
    c = c._replace(model=c.model.replace(sigma_mean=200.0))
    assert_rate(p_values(c, simulate(c, 20))[3] < 0.05, 0.05)
    varying = 6 * np.append(c.treated.coords[:, 0], np.zeros(13))
    assert np.mean(p_values(c, simulate(c, varying))[3] < 0.05) > 0.9


@pytest.mark.parametrize("seed", range(12))
def test_a_cliff_that_no_unit_can_bend_is_homogeneous(seed):
    c = case(seed)
    c = c._replace(model=gx.Model(gx.kernels.Matern12(0.5, 1e-5), 0.3, 5.0, sigma_covariates=1.0))
    assert gx.homogeneity_test(gx.cliff(*c)).p_value == pytest.approx(1)


def test_bootstrap_agrees_with_the_exact_tests():
    c = case(3)
    simulated = gx.bootstrap(KEY, *c, draws=20_001)
    exact = gx.chi2_test(gx.cliff(*c)), gx.likelihood_ratio_test(*c[:3])
    for ours, test in zip((simulated.chi2, simulated.likelihood_ratio), exact, strict=True):
        assert ours.draws.shape == (20_001,)
        assert_close(ours.statistic, test.statistic)
        assert abs(ours.p_value - test.p_value) < 0.012
    huge = c._replace(treated=c.treated.replace(y=c.treated.y + 100))
    assert gx.bootstrap(KEY, *huge, draws=20_001).late.p_value == 1 / 20_002


@pytest.mark.extended
def test_power_is_the_rate_of_rejection():
    c = case()
    c = c._replace(model=c.model.replace(sigma_mean=200.0))
    effect = gx.detectable_effect(gx.cliff(*c), power=0.6)
    power = gx.power(KEY, *c, effect, draws=100_000)
    assert_close(power.late, 0.6, 1e-4)
    observed = p_values(c, simulate(c, effect))
    for p, expected in zip(
        observed, (power.late, power.chi2, power.likelihood_ratio), strict=False
    ):
        assert_rate(p < 0.05, expected)


def test_the_simultaneous_band_covers_the_true_cliff():
    c, rng = case(), np.random.default_rng(0)
    _, cov, _, w = dense.cliff(*c)
    y = rng.multivariate_normal(np.zeros(30), dense.covariance(c.model, c.sides), DRAWS)
    truth = y @ w.T + rng.multivariate_normal(np.zeros(6), cov, DRAWS)
    band = jax.vmap(lambda y: gx.simultaneous_band(KEY, gx.cliff(*c.with_outcomes(y))))(y)
    assert_rate(np.all((band.lower < truth) & (truth < band.upper), axis=1), 0.95)


def test_posterior_draws_have_the_posterior_moments():
    cliff = gx.cliff(*case())
    draws = gx.sample_cliff(KEY, cliff, 100_000)
    assert_close([draws.mean(axis=0), np.cov(draws.T)], [cliff.mean, cliff.cov], 0, 0.03)


@pytest.mark.extended
def test_exact_p_values_are_differentiable():
    c = case()

    def total(model):
        cliff = gx.cliff(model, *c[1:])
        return (
            gx.homogeneity_test(cliff).p_value + gx.likelihood_ratio_test(model, *c.sides).p_value
        )

    assert_gradient(total, c.model, rtol=1e-4, step=1e-5)
