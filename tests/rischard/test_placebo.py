import dense
import jax
import numpy as np
import pytest
from cases import assert_close, assert_gradient, case
from shapely import LineString

import georddjax as gx
from georddjax.geometry import PlaceboSplits, placebo_splits


def halves(units, treated):
    return [jax.tree.map(lambda x, rows=rows: x[rows], units) for rows in (treated, ~treated)]


def dense_sweep(model, units, splits):
    pairs = zip(splits.treated, splits.sentinels, strict=True)
    rows = [dense.late(*dense.cliff(model, *halves(units, t), s)[:3]) for t, s in pairs]
    return list(np.transpose(rows))


@pytest.fixture(scope="module")
def region():
    model, units, _, _ = case(sizes=(61, 1))
    units.coords[1] = units.coords[0]
    return model, units, placebo_splits(units.coords, np.arange(0, 180, 2.0), 7)


def test_sweep_matches_the_formulas_angle_by_angle(region):
    assert (region[2].arcs.members >= 0).sum(axis=1).max() > 3  # arcs are really shared
    assert_close(gx.placebo(*region), dense_sweep(*region), 1e-5, 1e-7)


def test_unordered_angles_and_many_units_at_one_place():
    model, units, _, _ = case(sizes=(61, 1))
    units.coords[:25] = [1.0, 0.5]
    splits = placebo_splits(units.coords, [170, 3, 359, -40, 3, 90], 7)
    assert_close(gx.placebo(model, units, splits), dense_sweep(model, units, splits), 1e-5, 1e-7)


def test_splits_of_ones_own_are_planned_again(region):
    model, units, splits = region
    flipped = PlaceboSplits(splits.angles, ~splits.treated, splits.sentinels)
    assert_close(gx.placebo(model, units, flipped).mean, -gx.placebo(*region).mean, 1e-6, 1e-9)


def test_padding_changes_nothing(region):
    model, units, splits = region
    padded = jax.tree.map(lambda x: np.concatenate([x, np.zeros_like(x[:9])]), units)
    again = placebo_splits(padded.coords, splits.angles, 7, weights=padded.weights)
    assert_close(gx.placebo(model, padded, again), gx.placebo(*region), 1e-6, 1e-9)


@pytest.mark.extended
def test_gradient(region):
    model, units, splits = region
    assert_gradient(lambda x: gx.placebo(*x, splits).p_value.mean(), (model, units), rtol=1e-4)


def test_splits_for_other_units_are_refused(region):
    with pytest.raises(ValueError, match="one column for each unit"):
        gx.placebo(region[0], case().treated, region[2])


def test_lines_halve_the_units_with_the_left_side_treated(region):
    _, units, splits = region
    for angle, treated, line in zip(splits.angles, splits.treated, splits.sentinels, strict=True):
        along = np.array([np.cos(np.radians(angle)), np.sin(np.radians(angle))])
        left = (units.coords - line[0]) @ [-along[1], along[0]]
        assert np.array_equal(treated, left > 1e-9)
        assert abs(np.median(left)) < 1e-12
        extent = units.coords @ along
        assert_close(line @ along, np.linspace(extent.min(), extent.max(), 7))


def test_rounding_does_not_split_a_row_of_a_grid():
    grid = np.mgrid[:5, :5].reshape(2, -1).T
    assert np.array_equal(placebo_splits(grid, [90]).treated[0], grid[:, 0] < 2)


def test_a_line_through_all_units_is_refused():
    with pytest.raises(ValueError, match="angle 0 leaves one side without units"):
        placebo_splits(np.column_stack([np.arange(9), np.zeros(9)]), [0, 90])


def test_all_three_tests_match_the_single_ones(region):
    model, units, splits = region
    swept = gx.placebo_tests(jax.random.key(0), *region, draws=4000)
    assert_close(swept.late, gx.placebo(*region))
    sides = halves(units, splits.treated[40])
    single = (
        gx.chi2_test(gx.cliff(model, *sides, splits.sentinels[40])),
        gx.likelihood_ratio_test(model, *sides),
    )
    for ours, exact in zip((swept.chi2, swept.likelihood_ratio), single, strict=True):
        assert_close(ours.statistic[40], exact.statistic, 1e-6)
        assert abs(ours.p_value[40] - exact.p_value) < 0.03


def test_shifted_borders(region):
    model, units, _ = region
    splits = gx.geometry.shifted_splits(LineString([(0, 0), (2, 0)]), units.coords, [0.2, 0.6], 7)
    assert_close(splits.sentinels[..., 1], np.array([[0.2], [0.6]]) + np.zeros(7))
    assert np.array_equal(splits.treated[1], units.coords[:, 1] > 0.6)
    assert_close(gx.placebo(model, units, splits), dense_sweep(model, units, splits), 1e-5, 1e-7)


def test_a_sweep_with_one_surface_matches_each_split_and_its_gradient(region):
    base, units, splits = region
    model = gx.SharedSurface(base, 2.0)
    shifted = gx.geometry.shifted_splits(LineString([(0, 0), (2, 0)]), units.coords, [0.3, 0.6], 7)
    for plan in (splits, shifted):
        expected = []
        for treated in plan.treated:
            side = 1.0 * treated
            null = dense.covariance(base, [units])
            weights = np.linalg.solve(null + 4 * np.outer(side, side), 4 * side)
            expected.append([weights @ units.y, 4 - 4 * weights @ side, weights @ null @ weights])
        found = gx.placebo(model, units, plan)
        assert_close(
            [found.mean, found.sd**2, found.null_sd**2], list(np.transpose(expected)), 1e-7
        )
    assert_gradient(lambda m: gx.placebo(m, units, shifted).p_value.sum(), model, 1e-4, 1e-6)
    with pytest.raises(TypeError, match="constant effect"):
        gx.placebo(gx.SharedSurface(base, 2.0, base.kernel), units, splits)
