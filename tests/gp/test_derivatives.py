"""Every function that takes a model has the right derivatives, however its kernel is written."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.flatten_util import ravel_pytree

import georddjax as gx
from tests.support.cases import assert_close, case, seeds
from tests.support.kinds import KINDS

C, KEY, WEIGHTS = case(), jax.random.key(0), np.ones(6)
COUNTS = [gx.Units(units.coords, np.round(3 * np.exp(units.y / 2))) for units in C.sides]
SPLITS = gx.geometry.placebo_splits(C.treated.coords, [0, 5, 90], 4)
ONLY_NOISE = ["kernel", "sigma_mean", "sigma_trend", "sigma_covariates"]


def held(model):
    """A search moves only the noise, so that the kernel's values decide where it ends."""
    return ONLY_NOISE[not jax.tree.leaves(gx.Model(model.kernel, 1.0))[4:] :]


def overturned(model):
    """With a jump that half as much noise again would make insignificant."""
    treated = C.treated.replace(y=C.treated.y + 1)
    return gx.overturn(model, treated, *C[2:], WEIGHTS, fixed=held(model)).cost


def balance(model):
    """Of a covariate with a surface and no trend, so that no scale runs to 0."""
    sides = [units.replace(covariates=units.y[:, None]) for units in C.sides]
    return gx.covariate_balance(model.replace(sigma_trend=0.0), *sides, C[3], WEIGHTS).effect.sd


def posterior(model):
    return gx.log_posterior(model, C.sides, fixed=held(model))


CALLS = {
    "bootstrap": lambda m: gx.bootstrap(KEY, m, *C[1:], draws=5).chi2.statistic,
    "cliff": lambda m: gx.cliff(m, *C[1:]),
    "covariate_balance": balance,
    "difference_cliff": lambda m: gx.difference_cliff(gx.linearize(m, COUNTS, "poisson"), C[3]),
    "donut": lambda m: gx.donut(m, *C[1:], np.linspace(-1, 1, 30), [0.2], WEIGHTS),
    "fit": lambda m: gx.fit(m, C.sides, fixed=held(m), tolerance=1e-13).model.sigma_noise,
    "influence": lambda m: gx.influence(m, *C[1:], WEIGHTS),
    "laplace": lambda m: gx.laplace(posterior(m)).cov,
    "late_at": lambda m: gx.late_at(m, *C[1:], WEIGHTS),
    "late_grid": lambda m: gx.late_grid(m, *C[1:], {"sigma_trend": [0.3, 0.5]}, WEIGHTS),
    "late_over_draws": lambda m: gx.late_over_draws(
        m.replace(sigma_noise=m.sigma_noise * np.array([1, 1.2, 1.5])), *C[1:], WEIGHTS
    ),
    "leave_one_out": lambda m: gx.leave_one_out(m, C.sides),
    "likelihood_ratio_test": lambda m: gx.likelihood_ratio_test(m, *C.sides).statistic,
    "linearize": lambda m: gx.linearize(m, COUNTS, "poisson").log_likelihood,
    "log_marginal_likelihood": lambda m: gx.log_marginal_likelihood(m, C.sides),
    "log_posterior": lambda m: posterior(m)(jnp.full(1, 0.1)),
    "null_sd": lambda m: gx.null_sd(m, *C.sides, np.linspace(-1, 1, 30)),
    "overturn": overturned,
    "placebo": lambda m: gx.placebo(m, C.treated, SPLITS),
    "placebo_tests": lambda m: gx.placebo_tests(KEY, m, C.treated, SPLITS, 5).chi2.statistic,
    "power": lambda m: gx.power(KEY, m, *C[1:], 1.0, draws=5).late,
    "predict": lambda m: gx.predict(m, C.treated, C.sentinels, full_cov=True),
    "residualize": lambda m: [units.y for units in gx.residualize(m, C.sides)],
    "sensitivity": lambda m: gx.sensitivity(m, *C[1:], WEIGHTS).derivative.mean.sigma_noise,
    "simulate_null": lambda m: gx.simulate_null(KEY, m, *C.sides, 2),
    "unit_weights": lambda m: gx.unit_weights(m, *C[1:], WEIGHTS),
}
# A search stops within its tolerance, which a short step would magnify. These are the steps. The
# balance cannot be given a finer tolerance, and its sd ends up to 6e-5 from that of the optimum.
SEARCHES = {"covariate_balance": 6e-2, "fit": 1e-2, "laplace": 1e-2, "overturn": 1e-2}


def test_the_list_has_every_pure_function_that_takes_a_model():
    functions = {name: x for name in gx.__all__ if inspect.isfunction(x := getattr(gx, name))}
    takes = {"model", "models", "working", "posterior"}
    names = {name for name, x in functions.items() if takes & {*inspect.signature(x).parameters}}
    assert names - {"analyze", "analyze_borders", "save_model"} == {*CALLS}


def derivatives(name, kind):
    """One program for a weighted sum of the results, and its slope along a line in both modes."""

    def total(values):
        kernel = KINDS[kind](values[0], values[1])
        flat = ravel_pytree(CALLS[name](C.model.replace(kernel=kernel, sigma_noise=values[2])))[0]
        return flat @ np.cos(np.arange(len(flat)))

    return jax.jit(lambda x, along: (*jax.jvp(total, (x,), (along,)), jax.grad(total)(x) @ along))


def check(name, program, seed):
    rng = np.random.default_rng(seed)
    values, along = np.array([0.6, 0.4, 0.4]) * rng.uniform(0.95, 1.05, 3), rng.normal(size=3)
    step, tolerance = (SEARCHES[name], 2e-2) if name in SEARCHES else (1e-5, 1e-5)
    up, down = (program(values + sign * step * along / 3, along)[0] for sign in (1, -1))
    _, forward, backward = program(values, along)
    assert_close(forward, backward, 1e-5)
    assert_close(forward, 3 * (up - down) / (2 * step), tolerance, tolerance * 0.1)


def kinds_for(name):
    """Each kernel compiles for seconds, so a function has one in turn. The slow suite has all."""
    own = [*KINDS][[*CALLS].index(name) % len(KINDS)]
    yield pytest.param(name, [own], marks=pytest.mark.extended, id=f"{name}-{own}")
    yield pytest.param(name, [*KINDS], marks=pytest.mark.slow, id=f"{name}-all")


@pytest.mark.parametrize(("name", "kinds"), [x for name in CALLS for x in kinds_for(name)])
def test_derivatives_match_finite_differences(name, kinds):
    programs = {kind: derivatives(name, kind) for kind in kinds}

    @settings(max_examples=4)
    @given(st.permutations(kinds), seeds)
    def agree(drawn, seed):
        for kind in drawn:
            check(name, programs[kind], seed)

    agree()
