import jax
import numpy as np
import pytest

import georddjax as gx
from tests.support import dense
from tests.support.cases import assert_close, assert_gradient, case


@pytest.mark.parametrize("kernel", [gx.kernels.Matern12, gx.kernels.SquaredExponential])
def test_cliff_matches_the_dense_formula(kernel):
    c = case(kernel=kernel)
    assert_close(gx.cliff(*c), dense.cliff(*c)[:3])


@pytest.mark.parametrize("weights", [None, np.arange(1.0, 7.0)], ids=["inverse", "given"])
def test_late_matches_the_dense_formula(weights):
    c = case()
    expected = dense.late(*dense.cliff(*c)[:3], weights)
    assert_close(gx.late(gx.cliff(*c), weights), expected, 1e-6)
    assert_close(gx.late_at(*c, weights), expected, 1e-6)


def test_late_at_many_points_keeps_no_square_matrix():
    c = case()
    points, weights = np.tile(c.sentinels, (1000, 1)), np.ones(6000)
    compiled = jax.jit(gx.late_at).lower(*c[:3], points, weights).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 8 * 6000**2 / 10
    assert_close(compiled(*c[:3], points, weights), gx.late(gx.cliff(*c), np.ones(6)))


def test_a_one_dimensional_design():
    c = case()
    treated, control = (side.replace(coords=side.coords[:, 1:]) for side in c.sides)
    arguments = (c.model, treated, control, np.zeros((1, 1)))
    assert_close(gx.late(gx.cliff(*arguments)), dense.late(*dense.cliff(*arguments)[:3]))


def test_a_smooth_kernel_with_dense_sentinels_stays_finite():
    c = case(kernel=gx.kernels.SquaredExponential)
    cliff = gx.cliff(*c[:3], np.column_stack([np.linspace(0, 2, 200), np.zeros(200)]))
    assert 0 < gx.late(cliff).sd < gx.late(cliff, np.ones(200)).sd


@pytest.mark.parametrize(
    "function",
    [
        lambda *c: sum(jax.tree.leaves(gx.late(gx.cliff(*c)))),
        lambda *c: sum(jax.tree.leaves(gx.late_at(*c, np.arange(1.0, 7.0)))),
        lambda model, units, _, points: sum(
            jax.tree.leaves(gx.predict(model, units, points))
        ).sum(),
    ],
    ids=["late", "late_at", "predict"],
)
def test_gradients_with_repeated_locations_and_a_sentinel_on_a_unit(function):
    c = case()
    c.treated.coords[1] = c.treated.coords[0]
    c.treated.coords[2] = c.control.coords[0] = c.sentinels[3]
    assert_gradient(lambda x: function(*x), c, rtol=1e-4)


def test_float32_stays_float32(monkeypatch):
    monkeypatch.setattr("georddjax._support.inputs._warn_of_float32", lambda: None)
    c = case()
    effect = gx.late(gx.cliff(c.model, *jax.tree.map(np.float32, c[1:])))
    assert {leaf.dtype for leaf in jax.tree.leaves(effect)} == {np.dtype("float32")}
    assert_close(effect, gx.late(gx.cliff(*c)), 1e-2)


def test_a_numerical_failure_shows_as_nan():
    c = case()
    c.treated.coords[:] = 0
    assert np.isnan(gx.late(gx.cliff(c.model.replace(sigma_noise=0), *c[1:])).p_value)


def test_bad_arguments_are_refused():
    c = case()
    with pytest.raises(ValueError, match=r"sentinels must have shape \(R, 2\)"):
        gx.cliff(*c[:3], np.zeros((4, 3)))
    with pytest.raises(ValueError, match="weights sum to 0"):
        gx.late_at(*c, np.zeros(6))
    with pytest.raises(ValueError, match=r"weights must have shape \(6,\)"):
        gx.late(gx.cliff(*c), np.ones(5))
    with pytest.raises(ValueError, match="control has no units"):
        gx.cliff(c.model, c.treated, c.control.replace(weights=np.zeros(13)), c.sentinels)
    with pytest.raises(ValueError, match="draws must be a whole number"):
        gx.simulate_null(jax.random.key(0), *c[:3], 0)
