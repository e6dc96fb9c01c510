"""New values of the same shape must not trace or compile anything."""

import jax
import numpy as np
import pytest

import georddjax as gx
from georddjax._support.compiler import program
from georddjax._support.padding import padded_count
from georddjax.files.city import simulated_city
from tests.support.cases import case
from tests.support.kinds import KINDS

KEY = jax.random.key(0)


def compilations(function, kind="/jax/core/compile/"):
    """The names of what JAX traces or compiles while `function` runs."""
    events = []

    def listen(event, *_, fun_name=None, **__):
        if event.startswith(kind):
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


def programs(function):
    """The names of the programs that it compiles, or reads from the cache on disk."""
    return compilations(function, "/jax/core/compile/backend_compile")


def wide_design(n):
    sales, districts = simulated_city(n=n)
    sales[[*"abcdefgh"]] = np.random.default_rng(0).normal(size=(n, 8))
    return gx.Design.from_regions(sales, districts, "district", "north", "south")


@pytest.mark.parametrize("n", [1000, pytest.param(5000, marks=pytest.mark.extended)])
def test_after_an_estimate_on_each_route_other_specifications_compile_nothing(n):
    design, larger = wide_design(n), wide_design(n + n // 10)
    for window in (None, 100):
        gx.estimate(design, "log_price", window=window)

    def others():
        for count, window in ((8, None), (1, 1500), (3, 700), (8, 200), (0, 60)):
            gx.estimate(design, "log_price", [*"abcdefgh"[:count]], window)
        gx.estimate(larger, "log_price", [*"ab"], weights="floor_area")
        with jax.enable_x64(True):
            gx.robust_late(**gx.estimate(larger, "log_price").arrays())

    assert compilations(others) == []


def test_the_classical_methods_and_their_bootstrap_are_padded_likewise():
    def run(n, count, clusters, window):
        sales, districts = simulated_city(n=n)
        sales["block"] = np.arange(n) % clusters
        design = gx.Design.from_regions(sales, districts, "district", "north", "south")
        options = {"methods": "polynomial", "cluster": "block", "bootstrap": 99, "windows": window}
        return gx.compare(design, "log_price", ["floor_area", "kind"][:count], **options).table.size

    run(300, 0, 30, None)
    assert compilations(lambda: [run(330, 2, 11, None), run(1000, 1, 29, 900)]) == []


@pytest.mark.extended
@pytest.mark.every_python
def test_a_whole_report_compiles_few_programs_and_the_shared_ones_once(tmp_path):
    jax.clear_caches()
    design = wide_design(1000)  # whose sides take different routes in the placebos
    names = programs(lambda: gx.estimate(design, "log_price", [*"ab"]).save(tmp_path) or 0)
    assert len(names) <= 60
    shared = ["lay_out", "noise_pattern", "in_cells", "curve_terms", "_rows", "_summary"]
    assert [names.count(f"jit({name})") for name in shared] == [1] * len(shared)


@pytest.mark.parametrize("least", [8, 1408])
def test_padded_counts_are_few_and_waste_little_where_that_would_matter(least):
    counts = np.arange(1, 1000 * least, max(1, least // 50))
    sizes = np.array([padded_count(count, least) for count in counts])
    assert np.all(sizes >= counts)
    assert set(sizes[counts <= 16 * least] // least) == {1, 2, 4, 8, 16}
    assert np.all((sizes <= 1.25 * counts)[counts > 16 * least])
