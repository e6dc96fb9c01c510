"""Run every pure function under `jit` and `vmap`, at the size at which batched LAPACK calls hang.

`test_transforms.py` starts this in a process of its own, with a time limit.
"""

import re
import sys
import time

import jax
import numpy as np

import georddjax as gx
from georddjax._support.compiler import program
from georddjax.local.bandwidths import Bandwidths
from georddjax.local.least_squares import distance_terms, polynomial
from georddjax.local.local_linear import bias_aware, local_linear
from georddjax.local.running import Conley, Running
from tests.support import spillover_numpy
from tests.support.cases import assert_close, case

jax.config.update("jax_enable_x64", True)
C = case(sizes=(200, 200))
LARGE = case(sizes=(300, 300)).sides
KEY = jax.random.key(0)
SPLITS = gx.geometry.placebo_splits(C.treated.coords, [0, 5, 90], 6)
MANY = case(sizes=(1000, 5)).treated
MANY_SPLITS = gx.geometry.placebo_splits(MANY.coords, [0, 1, 2, 3], 40)
WEIGHTS, PAIRS = np.ones(6), np.column_stack(np.triu_indices(4, 1))
COUNTS = [gx.Units(units.coords, np.round(3 * np.exp(units.y / 2))) for units in C.sides]
PLANNED = [gx.vecchia(units, 10) for units in C.sides]
CELLS = [gx.merge(u, gx.geometry.plan_cells(u.coords, C.sentinels, 100)) for u in C.sides]
CELL_SPLITS = gx.geometry.plan_placebo_cells(C.treated.coords, [0, 90], 6, 50)
Y, RUNNING, ADJACENCY, COVARIATES = spillover_numpy.simulate(200, 0.5, 2.0)
LEVELS = jax.numpy.asarray(np.arange(200)[:, None] // [1, 7] % [4, 9])
GRAPH, BASIS = gx.spillover.prepare_graph(ADJACENCY), gx.svp.spatial_basis(C.treated.coords)


def outcome(model):
    """For the companion methods, which take no model: data that vary over the batch."""
    return Y + model.sigma_noise * C.treated.y


def running(model):
    arrays = RUNNING, outcome(model), C.treated.weights, C.treated.covariates
    return Running(*map(jax.numpy.asarray, arrays))


def robust(model, function=gx.robust_late, **options):
    treated = C.treated.replace(y=outcome(model), weights=C.treated.weights**model.sigma_noise)
    return function(
        treated, C.control, [np.abs(units.coords[:, 1]) for units in C.sides], **options
    )


def opened(model):
    posterior = robust(model, gx.robust_posterior).with_outcomes(C.control.y, outcome(model))
    return (
        posterior.effect(),
        posterior.log_evidence,
        posterior.unit_weights,
        posterior.sample(KEY, 3),
    )


def by_neighbours(model):
    """Too many places and clusters for the exact route. Traced weights leave the route open."""
    sides = [u.replace(clusters=np.arange(300) + 150 * i) for i, u in enumerate(LARGE)]
    treated = sides[0].replace(weights=sides[0].weights ** model.sigma_noise)
    return gx.robust_late(treated, sides[1], [np.abs(units.coords[:, 1]) for units in sides])


def clustered(model):
    members = np.eye(8)[np.arange(200) % 8]
    sides = [units.replace(clusters=members) for units in C.sides]
    late = gx.late_at(model.replace(sigma_cluster=model.sigma_noise), *sides, C.sentinels, None)
    far = [np.abs(units.coords[:, 1]) for units in sides]
    return late, gx.robust_late(sides[0].replace(y=outcome(model)), sides[1], far)


def over_draws(model):
    return gx.late_over_draws(jax.tree.map(lambda x: x * np.array([1, 1.2]), model), *C[1:])


FUNCTIONS = {
    "log_marginal_likelihood": lambda m: gx.log_marginal_likelihood(m, C.sides),
    "predict": lambda m: gx.predict(m, C.treated, C.sentinels),
    "residualize": lambda m: [units.y for units in gx.residualize(m, C.sides)],
    "late": lambda m: gx.late(gx.cliff(m, *C[1:])),
    "robust_late": robust,
    "robust_posterior": opened,
    "robust_neighbours": by_neighbours,
    "fuzzy": lambda m: robust(m, uptake=[1 + 0.01 * Y, 0.1 * C.control.y]),
    "clustered": clustered,
    "robust_cliff": lambda m: robust(m, gx.robust_cliff, sentinels=C.sentinels),
    "robust_placebo": lambda m: gx.robust_placebo(C.treated.replace(y=outcome(m)), SPLITS),
    # Its weights carry float32's rounding, which differs between the two programs.
    "mixed_placebo": lambda m: gx.placebo(m, C.treated, SPLITS, precision="mixed").sd,
    "corrected": lambda m: local_linear(running(m), Bandwidths(0.0, 0.0), 0.95),
    "bias_aware": lambda m: bias_aware(running(m), 0.0, -1.0, 0.95),
    "polynomial": lambda m: polynomial(
        running(m).replace(
            effects=LEVELS, conley=Conley(jax.numpy.asarray(C.treated.coords), 0.3, 1.0)
        ),
        distance_terms(RUNNING, 2),
        0.95,
    ),
    "linearize": lambda m: gx.difference_cliff(gx.linearize(m, COUNTS, "poisson"), C.sentinels),
    "robust_log_ratio": lambda m: gx.robust_log_ratio(
        COUNTS[0].replace(y=COUNTS[0].y * m.sigma_noise),
        COUNTS[1],
        [np.abs(units.coords[:, 1]) for units in COUNTS],
        "poisson",
    ),
    "pooled_late": lambda m: gx.pooled_late(outcome(m)[:6], WEIGHTS, PAIRS, RUNNING[:4]),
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
    "leave_one_out": lambda m: gx.leave_one_out(m, C.sides),
    "detectable_effect": lambda m: gx.detectable_effect(gx.cliff(m, *C[1:])),
    "sample_cliff": lambda m: gx.sample_cliff(KEY, gx.cliff(m, *C[1:]), 3),
    "log_posterior": lambda m: gx.log_posterior(m, C.sides)(np.full(5, 0.1)),
    "late_over_draws": over_draws,
    "vecchia": lambda m: gx.log_marginal_likelihood(m, PLANNED),
    "cells": lambda m: gx.late(gx.cliff(m, *CELLS, C.sentinels)),
    "placebo_on_cells": lambda m: gx.placebo(m, C.treated, CELL_SPLITS),
    "local_linear": lambda m: gx.spillover.local_linear(outcome(m), RUNNING).estimate,
    "spillover": lambda m: gx.spillover.sample(
        KEY, outcome(m), RUNNING, GRAPH, 0.0, COVARIATES, draws=4
    ),
    "svp": lambda m: gx.svp.estimate(KEY, BASIS, outcome(m), RUNNING, draws=10),
    "two_steps": lambda m: gx.fit(m, C.sides, max_steps=2).model,
    "placebo_tests": lambda m: gx.placebo_tests(KEY, m, C.treated, SPLITS, 20),
    "one_surface_placebo": lambda m: gx.placebo(gx.SharedSurface(m, 5.0), C.treated, SPLITS),
    "iterated_placebo": lambda m: gx.placebo(m, MANY, MANY_SPLITS),
    "traced_placebo": lambda m: gx.placebo(m, C.treated, 90 * m.sigma_noise, n_sentinels=6),
    "null_sd": lambda m: gx.null_sd(m, *C.sides, np.linspace(-1, 1, 400)),
    "placebo": lambda m: gx.placebo(m, C.treated, SPLITS),
}
# Each of these factors many times in one call, so one call is enough.
SEARCHES = {
    "fit": lambda m: gx.fit(m, C.sides).model.sigma_noise,
    "overturn": lambda m: gx.overturn(m, *C[1:]).model.sigma_noise,
    "covariate_balance": lambda m: gx.covariate_balance(m, *C[1:]).effect.mean,
    "laplace": lambda m: gx.laplace(gx.log_posterior(m, C.sides)).mean,
}


def batched_lapack_calls(lowered):
    """The calls that can hang: those to LAPACK whose first operand is a stack of matrices."""
    calls = re.findall(r"custom_call @(lapack_\w+).*? : \(tensor<([\dx]*)[a-z]", lowered.as_text())
    return [name for name, shape in calls if shape.count("x") > 2]


def rounded_products(lowered):
    """The matrix products that a GPU would compute in TF32."""
    return [x for x in lowered.as_text().splitlines() if "dot_general" in x and "HIGHEST" not in x]


def gradient_of(function):
    return jax.grad(lambda m: sum(leaf.sum() for leaf in jax.tree.leaves(function(m))))


def check(function, differentiate, calls, model=C.model):
    """A batch of models must give what one model gives, call after call.

    The program's text shows that it cannot hang. Repeated calls confirm that, at the batch size
    at which a hang was seen.
    """
    function = gradient_of(function) if differentiate else function
    models = jax.tree.map(lambda x: x * np.linspace(1, 1.3, 32 if calls > 1 else 2), model)
    lowered = jax.jit(jax.vmap(function)).lower(models)
    assert batched_lapack_calls(lowered) == []
    assert rounded_products(lowered) == []
    batched, start = lowered.compile(), time.perf_counter()
    for _ in range(calls):
        results = jax.block_until_ready(batched(models))
    seconds = (time.perf_counter() - start) / calls
    last = program(function, small=True)(jax.tree.map(lambda x: x[-1], models))
    assert_close(jax.tree.map(lambda x: x[-1], results), last, 1e-5, 1e-7)
    return seconds


if __name__ == "__main__":
    mode, calls, *names = sys.argv[1:]
    for name in names:
        # Like `overturn`, which is meant for a fitted model, the searches start near one.
        model = gx.fit(C.model, C.sides).model if name in SEARCHES else C.model
        seconds = check((SEARCHES | FUNCTIONS)[name], mode == "gradient", int(calls), model)
        print(f"{name} ok, {seconds:.2f} s a call", flush=True)
