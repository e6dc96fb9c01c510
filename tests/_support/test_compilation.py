"""New values of the same shape must not trace or compile anything."""

import jax
import numpy as np
import pytest

import georddjax as gx
from georddjax._support.compiler import program
from georddjax.files.city import simulated_city
from tests.support.cases import case
from tests.support.kinds import KINDS

KEY = jax.random.key(0)


def compilations(function):
    """The names of what JAX traces or compiles while `function` runs."""
    events = []

    def listen(event, *_, fun_name=None, **__):
        if event.startswith("/jax/core/compile/"):
            events.append(fun_name)

    jax.monitoring.register_event_time_span_listener(listen)
    try:
        jax.block_until_ready(function())
    finally:
        jax.monitoring.unregister_event_time_span_listener(listen)
    return events


def sweep(c):
    return gx.placebo(*c[:2], gx.geometry.placebo_splits(c.treated.coords, np.arange(0, 180, 2), 6))


def test_the_counter_counts():
    assert "jit(<lambda>)" in compilations(lambda: jax.jit(lambda x: x + 1)(1.0))


@pytest.mark.parametrize(
    "function",
    [
        lambda c: gx.log_marginal_likelihood(c.model, c.sides),
        lambda c: gx.fit(c.model, c.sides),
        lambda c: gx.predict(c.model, c.treated, c.sentinels),
        lambda c: gx.chi2_test(gx.cliff(*c)),
        lambda c: gx.late_at(*c, np.ones(6)),
        lambda c: gx.bootstrap(KEY, *c, draws=20_000),
        sweep,
    ],
    ids=["likelihood", "fit", "predict", "chi2", "late_at", "bootstrap", "placebo"],
)
def test_a_second_call_compiles_nothing(function):
    function(case(0))
    assert compilations(lambda: function(case(1))) == []


def test_python_floats_and_arrays_share_a_program():
    c = case()
    gx.cliff(*c)
    as_arrays = jax.tree.map(jax.numpy.asarray, c)
    assert "jit(_cliff)" not in compilations(lambda: gx.cliff(*as_arrays))


def test_analyze_reuses_its_programs_for_data_of_about_the_same_size():
    def run(seed, n):
        design = gx.Design.from_regions(*simulated_city(seed, n), "district", "north", "south")
        return gx.analyze(design, "log_price", ["floor_area", "kind"]).log_likelihood

    run(0, 200)
    assert compilations(lambda: run(1, 205)) == []


@pytest.mark.parametrize("enclose", [jax.jit, jax.checkpoint, jax.grad])
def test_quick_options_give_way_to_an_enclosing_transformation(enclose):
    square = program(lambda x: x * x)

    def both(x):
        return square(x) + x * square(3.0)  # the second call has no traced argument

    assert enclose(both)(2.0) == (13 if enclose is jax.grad else 22)
    assert both(2.0) == 22


def test_an_option_that_jaxlib_has_dropped_costs_only_speed(monkeypatch):
    monkeypatch.setattr("georddjax._support.compiler._LOOPS", {"xla_no_such_option": 1})
    assert program(lambda x: x + 1, loops=True)(1.0) == 2


def test_each_new_closure_over_a_traced_value_finds_the_same_program():
    c = case()

    def likelihood(length):
        model = c.model.replace(kernel=KINDS["closure"](0.6, length))
        return gx.log_marginal_likelihood(model, c.sides)

    jax.grad(likelihood)(0.4)
    assert not any(x.startswith("jit(") for x in compilations(lambda: jax.grad(likelihood)(0.5)))


def test_a_chosen_bandwidth_and_a_given_one_share_a_program(design):
    def run(window):
        return gx.compare(design, "log_price", methods="local_linear", windows=window).table.shape

    run(1e5)
    assert compilations(lambda: run(None)) == []
