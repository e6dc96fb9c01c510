"""Properties that hold for any hyperparameters and any data."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import georddjax as gx
from tests.support import dense
from tests.support.cases import assert_close, assert_rate, case, seeds

DRAWS = 20_000


@jax.jit
def null_cliffs(key, c):
    outcomes = gx.simulate_null(key, *c[:3], DRAWS)
    cliffs = jax.vmap(lambda y: gx.cliff(*c.with_outcomes(y)))(outcomes)
    return outcomes, cliffs.mean, jax.vmap(gx.late)(cliffs).p_value


def effect(c):
    return gx.late(gx.cliff(*c))


def assert_covariance(draws, cov):
    error = np.sqrt((np.outer(np.diag(cov), np.diag(cov)) + cov**2) / len(draws))
    assert np.max(np.abs(draws.T @ draws / len(draws) - cov) / error) < 5


@given(seeds)
@pytest.mark.extended
def test_p_values_are_uniform_under_the_null(seed):
    p_values = null_cliffs(jax.random.key(seed), case(seed))[2]
    assert stats.kstest(p_values, "uniform").pvalue > 1e-4
    assert_rate(p_values < 0.05, 0.05)


@given(seeds)
def test_null_cov_is_the_covariance_of_simulated_cliffs(seed):
    c = case(seed)
    outcomes, means, _ = null_cliffs(jax.random.key(seed), c)
    assert_covariance(np.asarray(outcomes), dense.null_covariance(c.model, c.sides))
    assert_covariance(np.asarray(means), np.asarray(gx.cliff(*c).null_cov))


@given(seeds)
def test_analytic_and_bootstrap_p_values_agree(seed):
    c = case(seed)
    simulated = gx.bootstrap(jax.random.key(seed), *c, draws=DRAWS).late
    assert_close(simulated.statistic, effect(c).mean)
    assert abs(simulated.p_value - effect(c).p_value) < 4 * 0.5 / np.sqrt(DRAWS)


@given(seeds, st.floats(1e-4, 10))
def test_no_weighting_beats_the_inverse_variance_one(seed, distance):
    cliff = gx.cliff(*case(seed))
    best = np.linalg.solve(cliff.cov, np.ones(6))
    other = best / best.sum() + distance * np.random.default_rng(seed).normal(size=6)
    assert gx.late(cliff).sd <= gx.late(cliff, other).sd * (1 + 1e-12)


@given(seeds)
def test_swapping_sides_flips_the_sign(seed):
    c = case(seed)
    swapped = effect(c._replace(treated=c.control, control=c.treated))
    assert_close(swapped.replace(mean=-swapped.mean), effect(c))


@given(seeds, st.booleans())
def test_unit_weights_reproduce_the_estimate(seed, uniform):
    c, weights = case(seed), np.ones(6) if uniform else None
    w_treated, w_control = gx.unit_weights(*c, weights)
    estimate = w_treated @ c.treated.y - w_control @ c.control.y
    assert_close(estimate, gx.late(gx.cliff(*c), weights).mean)


def assert_same_results(changed, c):
    assert_close(effect(changed), effect(c), 1e-7, 1e-9)
    assert_close(*(gx.log_marginal_likelihood(x.model, x.sides) for x in (changed, c)))


def moved(c, function):
    treated, control = (side.replace(coords=function(side.coords)) for side in c.sides)
    return c._replace(treated=treated, control=control, sentinels=function(c.sentinels))


@given(seeds)
def test_reordering_changes_nothing(seed):
    c, rng = case(seed), np.random.default_rng(seed)

    def shuffled(tree):
        order = rng.permutation(len(jax.tree.leaves(tree)[0]))
        return jax.tree.map(lambda x: x[order], tree)

    assert_same_results(type(c)(c.model, *map(shuffled, c[1:])), c)


@given(seeds, st.floats(0, 7), st.floats(-1e4, 1e4), st.sampled_from([1, -1]))
def test_rigid_motion_changes_nothing(seed, angle, shift, mirror):
    c = case(seed)
    c = c._replace(model=c.model.replace(sigma_trend=0))  # a trend's prior pivots on the origin
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]) * [1, mirror]
    assert_same_results(moved(c, lambda x: x @ turn + shift), c)


@given(seeds, st.floats(1e-6, 1e6))
def test_the_unit_of_length_changes_nothing(seed, factor):
    c = case(seed)
    kernel = c.model.kernel.replace(lengthscale=c.model.kernel.lengthscale * factor)
    model = c.model.replace(kernel=kernel, sigma_trend=c.model.sigma_trend / factor)
    assert_same_results(moved(c, lambda x: x * factor)._replace(model=model), c)


@given(seeds, st.floats())
def test_units_of_weight_zero_change_nothing(seed, filler):
    c = case(seed)
    longer = jax.tree.map(lambda x: np.insert(x, [0, 5, 5], filler, axis=0), c.treated)
    longer = longer.replace(weights=np.insert(c.treated.weights, [0, 5, 5], 0))
    assert_same_results(c._replace(treated=longer), c)
