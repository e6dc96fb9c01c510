"""Run every pure function under `jit` and `vmap`, at the size at which batched LAPACK calls hang.

`test_transforms.py` starts this in a process of its own, with a time limit.
"""

import sys

import jax
import numpy as np
from cases import assert_close, case

import georddjax as gx

jax.config.update("jax_enable_x64", True)
C = case(sizes=(200, 200))
KEY = jax.random.key(0)
SPLITS = gx.geometry.placebo_splits(C.treated.coords, [0, 5, 90], 6)
WEIGHTS = np.ones(6)

FUNCTIONS = {
    "log_marginal_likelihood": lambda m: gx.log_marginal_likelihood(m, C.sides),
    "fit": lambda m: gx.fit(m, C.sides, max_steps=2).model,
    "predict": lambda m: gx.predict(m, C.treated, C.sentinels),
    "residualize": lambda m: [units.y for units in gx.residualize(m, C.sides)],
    "late": lambda m: gx.late(gx.cliff(m, *C[1:])),
    "late_at": lambda m: gx.late_at(m, *C[1:], WEIGHTS),
    "unit_weights": lambda m: gx.unit_weights(m, *C[1:], WEIGHTS),
    "simulate_null": lambda m: gx.simulate_null(KEY, m, *C.sides, 3),
    "bootstrap": lambda m: gx.bootstrap(KEY, m, *C[1:], draws=20),
    "chi2_test": lambda m: gx.chi2_test(gx.cliff(m, *C[1:])),
    "homogeneity_test": lambda m: gx.homogeneity_test(gx.cliff(m, *C[1:])),
    "likelihood_ratio_test": lambda m: gx.likelihood_ratio_test(m, *C.sides),
    "band": lambda m: gx.simultaneous_band(KEY, gx.cliff(m, *C[1:]), draws=50),
    "power": lambda m: gx.power(KEY, m, *C[1:], 1.0, draws=20),
    "shared_surface": lambda m: gx.cliff(gx.SharedSurface(m, 5.0, m.kernel), *C[1:]),
    "sensitivity": lambda m: gx.sensitivity(m, *C[1:]),
    "late_grid": lambda m: gx.late_grid(m, *C[1:], {"sigma_noise": np.array([0.3, 0.5])}),
    "influence": lambda m: gx.influence(m, *C[1:]),
    "donut": lambda m: gx.donut(m, *C[1:], np.linspace(-1, 1, 400), np.array([0.1])),
    "placebo_tests": lambda m: gx.placebo_tests(KEY, m, C.treated, SPLITS, 20),
    "placebo": lambda m: gx.placebo(m, C.treated, SPLITS),
}


def check(function, differentiate, calls):
    """A batch of 32 models must give what one model gives, call after call."""
    if differentiate:
        value = function
        function = jax.grad(lambda m: sum(leaf.sum() for leaf in jax.tree.leaves(value(m))))
    models = jax.tree.map(lambda x: x * np.linspace(1, 1.3, 32), C.model)
    batched = jax.jit(jax.vmap(function))
    for _ in range(calls):
        results = jax.block_until_ready(batched(models))
    last = jax.jit(function)(jax.tree.map(lambda x: x[-1], models))
    assert_close(jax.tree.map(lambda x: x[-1], results), last, 1e-5, 1e-7)


if __name__ == "__main__":
    mode, calls, *names = sys.argv[1:]
    for name in names or FUNCTIONS:
        if (name, mode) != ("fit", "gradient") or names:
            check(FUNCTIONS[name], mode == "gradient", int(calls))
            print(name, "ok", flush=True)
