"""Placebo sweeps from angles, which may be traced."""

import jax
import numpy as np
import pytest

import georddjax as gx
from tests.support.cases import assert_close, case

C = case(sizes=(61, 5))
ANGLES = np.array([0.0, 37.0, 90.0, 181.0])
WEIGHTS = C.treated.weights * (np.arange(61) % 7 > 0)
PADDED = C.treated.replace(
    coords=np.where(WEIGHTS[:, None] > 0, C.treated.coords, np.nan), weights=WEIGHTS
)
# Whole rows lie on the lines at 0° and 90°, which gives the control side many more units.
LATTICE = C.treated.replace(coords=np.column_stack(np.divmod(np.arange(61), 20)) / [2, 10])


def planned(units):
    return gx.geometry.placebo_splits(units.coords, ANGLES, 6, weights=units.weights)


@jax.jit
def each_angle(model, units):
    return jax.vmap(lambda angle: gx.placebo(model, units, angle, n_sentinels=6))(ANGLES)


@pytest.mark.parametrize("units", [C.treated, PADDED, LATTICE], ids=["plain", "padded", "lattice"])
def test_vmap_over_angles_equals_the_planned_sweep(units):
    assert_close(each_angle(C.model, units), gx.placebo(C.model, units, planned(units)), 1e-6)


def test_known_angles_are_planned():
    expected = gx.placebo(C.model, C.treated, planned(C.treated))
    assert_close(gx.placebo(C.model, C.treated, ANGLES.tolist(), n_sentinels=6), expected, 0, 0)


def test_one_surface_takes_traced_angles():
    model = gx.SharedSurface(C.model, 5.0)
    assert_close(each_angle(model, PADDED), gx.placebo(model, PADDED, planned(PADDED)), 1e-6)


def test_a_traced_line_that_leaves_a_side_empty_is_nan():
    on_a_line = C.treated.replace(coords=C.treated.coords * [1, 0])
    assert np.isnan(each_angle(C.model, on_a_line).mean).tolist() == [True, False, False, False]


@pytest.mark.extended
def test_a_traced_sweep_has_the_gradient_of_the_planned_one():
    def gradient(sweep):
        return jax.grad(lambda model: sweep(model).p_value.sum())(C.model)

    expected = gradient(lambda model: gx.placebo(model, LATTICE, planned(LATTICE)))
    assert_close(gradient(lambda model: each_angle(model, LATTICE)), expected, 1e-5)


@pytest.mark.extended
@pytest.mark.parametrize("size", [61, 601], ids=["exact", "neighbours"])
def test_the_robust_sweep_takes_traced_angles(size):
    """With an odd number of units, one lies on each line."""
    units, angles = case(sizes=(size, 5)).treated, np.linspace(0, 170, 6000 // size)
    each = jax.vmap(lambda angle: gx.robust_placebo(units, angle, n_sentinels=6))(angles)
    splits = gx.geometry.placebo_splits(units.coords, angles, 6)
    assert_close(each, gx.robust_placebo(units, splits), 1e-6)


def test_bad_angles_are_refused():
    with pytest.raises(TypeError, match="splits must be angles in degrees"):
        gx.placebo(C.model, C.treated, "north")
    with pytest.raises(TypeError, match="For sides of your own"):
        gx.placebo(C.model, C.treated, C.treated.y > 0)
    with pytest.raises(ValueError, match="angles has missing"):
        gx.robust_placebo(C.treated, [0, np.nan])
    with pytest.raises(TypeError, match="cannot plan for traced angles"):
        jax.jit(lambda x: gx.placebo_tests(jax.random.key(0), C.model, C.treated, x))(ANGLES)
