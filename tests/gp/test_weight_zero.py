"""The derivative by a weight of 0 is the limit from above, and padding stays harmless."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import georddjax as gx
from tests.support.cases import assert_close, case

MODEL, TREATED, CONTROL, SENTINELS = case(kernel=gx.kernels.Matern32)
EVEN = np.ones(len(SENTINELS))
SITE = 3
SPLITS = gx.geometry.placebo_splits(TREATED.coords, [0, 90], 4)
PLAN = gx.geometry.plan_cells(TREATED.coords, SENTINELS, cells=6, nodes=2)


def late_under(model):
    return lambda treated: gx.late_at(model, treated, CONTROL, SENTINELS, EVEN)


def two_step(treated):
    return gx.late_at(MODEL, *gx.residualize(MODEL, [treated, CONTROL]), SENTINELS, EVEN)


def other_residuals(treated):
    return jax.tree.map(lambda x: jnp.delete(x, SITE), gx.leave_one_out(MODEL, [treated]))


FUNCTIONS = {
    "cliff": lambda treated: gx.cliff(MODEL, treated, CONTROL, SENTINELS),
    "late_at": late_under(MODEL),
    "shared_surface": late_under(gx.SharedSurface(MODEL, 5.0, MODEL.kernel)),
    "separate_sides": late_under(gx.SeparateSides(MODEL, MODEL.kernel, 0.3)),
    "unit_weights": lambda treated: gx.unit_weights(MODEL, treated, CONTROL, SENTINELS, None),
    "influence": lambda treated: gx.influence(MODEL, treated, CONTROL, SENTINELS),
    "placebo": lambda treated: gx.placebo(MODEL, treated, SPLITS),
    "predict": lambda treated: gx.predict(MODEL, treated, SENTINELS),
    "merge": lambda treated: gx.predict(MODEL, gx.merge(treated, PLAN), SENTINELS),
    "residualize": two_step,
    "leave_one_out": other_residuals,
    "likelihood_ratio": lambda treated: gx.likelihood_ratio_test(MODEL, treated, CONTROL),
}


def with_weight(weight, units=TREATED):
    return units.replace(weights=jnp.asarray(units.weights).at[SITE].set(weight))


def filled(value, *fields):
    changes = {name: jnp.asarray(getattr(TREATED, name)).at[SITE].set(value) for name in fields}
    return with_weight(0.0, TREATED.replace(**changes))


@pytest.mark.extended
@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_derivative_at_zero_is_the_limit_from_above(name):
    function = jax.jit(lambda weight: FUNCTIONS[name](with_weight(weight)))
    value, slope = jax.jvp(function, (0.0,), (1.0,))
    assert_close(value, function(0.0), 1e-11, 1e-13)
    step = 1e-6
    difference = jax.tree.map(lambda a, b: (a - b) / step, function(step), value)
    assert_close(slope, difference, 1e-3, 1e-6)
    assert any(np.abs(leaf).max() > 1e-4 for leaf in jax.tree.leaves(slope))


@jax.jit
def gradients(model, treated):
    def total(model, treated):
        return sum(jax.tree.leaves(late_under(model)(treated)))

    return jax.value_and_grad(total, (0, 1))(model, treated)


@pytest.mark.extended
def test_reverse_mode_under_vmap():
    slopes = jax.vmap(lambda w: gradients(MODEL, with_weight(w))[1][1].weights)
    assert_close(*slopes(jnp.array([0.0, 1e-9])), 1e-5)


@pytest.mark.extended
@pytest.mark.parametrize("junk", [np.nan, np.inf, 1e300, -1e30])
@pytest.mark.parametrize("field", ["coords", "y", "covariates"])
def test_junk_in_padding_reaches_no_value_and_no_other_derivative(field, junk):
    (value, (by_model, by_units)), clean = (
        gradients(MODEL, units) for units in (filled(junk, field), with_weight(0.0))
    )
    assert_close((value, by_model, by_units.y), (clean[0], clean[1][0], clean[1][1].y))
    assert_close(np.delete(by_units.weights, SITE), np.delete(clean[1][1].weights, SITE))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(by_units))


@pytest.mark.extended
def test_a_site_without_an_outcome_has_the_derivative_of_the_sd():
    slope = jax.jit(jax.grad(lambda w, units: late_under(MODEL)(with_weight(w, units)).sd))
    assert_close(slope(0.0, filled(np.nan, "y")), slope(1e-9, filled(0.0, "y")), 1e-5)


@pytest.mark.extended
def test_without_noise_a_weight_of_zero_still_removes_the_unit():
    exact, removed = MODEL.replace(sigma_noise=0.0), with_weight(0.0)
    assert_close(gradients(exact, removed)[0], sum(jax.tree.leaves(late_under(exact)(removed))))


@pytest.mark.extended
def test_a_mixed_second_derivative():
    def by_model(weight):
        return jax.grad(lambda model: late_under(model)(with_weight(weight)).sd)(MODEL)

    slope = jax.jit(jax.jacfwd(by_model))
    assert_close(slope(0.0), slope(1e-8), 1e-4, 1e-8)
