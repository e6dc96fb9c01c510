import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from shapely import LineString

import georddjax as gx
from georddjax.geometry import PlaceboSplits, placebo_splits
from georddjax.rischard.arcs import factor_arc, map_arcs, split_features
from georddjax.rischard.split_weights import iterate_arc
from tests.support import dense, under_vmap
from tests.support.cases import assert_close, assert_gradient, case


def halves(units, treated):
    return [jax.tree.map(lambda x, rows=rows: x[rows], units) for rows in (treated, ~treated)]


def dense_sweep(model, units, splits, late=dense.late):
    pairs = zip(splits.treated, splits.sentinels, strict=True)
    rows = [late(*dense.cliff(model, *halves(units, t), s)[:3]) for t, s in pairs]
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


@pytest.mark.extended
@pytest.mark.every_python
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


@pytest.fixture(scope="module")
def large():
    """Enough of everything for the shortcut, with covariates, a trend and uneven weights."""
    model, units, _, _ = case(sizes=(1000, 1))
    units.coords[1] = units.coords[0]
    return model, units, placebo_splits(units.coords, [*range(20, 27), 100, 101], 40)


def assert_same_z(found, expected, most=1e-4):
    mean, sd, null_sd = expected[:3]
    assert_close(found.mean / found.null_sd, mean / null_sd, 0, most)
    assert_close(found.mean / sd, mean / sd, 0, most)
    assert_close([found.sd, found.null_sd], [sd, null_sd], most, 0)


@jax.jit
def shortcut_alone(model, units, splits):
    """Each split's sd by the iteration with no fallback, and whether its arc is trusted."""
    block = model._block(units)
    features = split_features(block)

    def iterate(arc):
        factored = factor_arc(block, features, arc)
        variance, _, trusted = iterate_arc(model, block, features, arc, factored, arc.sentinels)
        return variance**0.5, jax.numpy.full(variance.shape, trusted)

    return map_arcs(iterate, splits, None)


@pytest.mark.extended
@pytest.mark.every_python
def test_a_large_sweep_takes_the_shortcut_and_matches_the_formulas(large):
    found, (sd, trusted) = gx.placebo(*large), shortcut_alone(*large)
    expected = dense_sweep(*large)
    assert trusted.all()
    assert_close(found.sd, sd, 1e-11, 0)
    assert_same_z(found, expected)
    assert not np.allclose(found.mean, expected[0], 0, 1e-9)  # so it did not solve directly


def test_the_shortcut_ignores_units_of_weight_0(large):
    model, units, splits = large
    kept = np.arange(1000) % 7 > 0
    units = units.replace(weights=units.weights * kept, y=np.where(kept, units.y, 1e6))
    fewer = PlaceboSplits(splits.angles, splits.treated[:, kept], splits.sentinels)
    assert shortcut_alone(model, units, splits)[1].all()
    expected = dense_sweep(model, halves(units, kept)[0], fewer)
    assert_same_z(gx.placebo(model, units, splits), expected)


def test_sentinels_in_any_order_and_on_a_curve_give_the_formulas(large):
    model, units, splits = large
    bent = splits.sentinels + 0.1 * np.sin(5 * splits.sentinels[..., ::-1])
    own = PlaceboSplits(
        splits.angles, splits.treated, np.random.default_rng(0).permutation(bent, 1)
    )
    assert_same_z(gx.placebo(model, units, own), dense_sweep(model, units, own))


@pytest.mark.extended
@pytest.mark.every_python
def test_the_shortcut_falls_back_on_a_smooth_kernel_also_under_jit(large):
    model, units, splits = large
    model = model.replace(kernel=gx.kernels.SquaredExponential(1.0, 0.5), sigma_noise=0.1)

    def with_nugget(mean, cov, null_cov):
        padded = cov + 1e-8 * np.diag(cov).mean() * np.eye(len(cov))
        return dense.late(mean, cov, null_cov, np.linalg.solve(padded, np.ones(len(cov))))

    sd, trusted = shortcut_alone(model, units, splits)
    expected = dense_sweep(model, units, splits, with_nugget)
    assert not trusted.any()
    assert not np.allclose(sd, expected[1], 1e-4, 0)
    assert_same_z(jax.jit(gx.placebo)(model, units, splits), expected)


@pytest.mark.extended
def test_the_shortcut_in_mixed_precision(large):
    found, expected = gx.placebo(*large, precision="mixed"), dense_sweep(*large)
    assert_same_z(found, expected, 2e-3)
    assert not np.allclose(found.sd, expected[1], 1e-8, 0)  # so it did not fall back to float64


@pytest.mark.extended
def test_derivatives_of_a_large_sweep(large):
    model, units, splits = large

    def total(model):
        return gx.placebo(model, units, splits).p_value.sum()

    point, unravel = ravel_pytree(model)
    steps = 1e-5 * np.eye(len(point))
    slopes = np.array([total(unravel(point + h)) - total(unravel(point - h)) for h in steps]) / 2e-5
    assert_close(ravel_pytree(jax.grad(total)(model))[0], slopes, 1e-4, 1e-5)
    ones = jax.tree.map(np.ones_like, model)
    assert_close(jax.jvp(total, (model,), (ones,))[1], slopes.sum(), 1e-4, 1e-5)


@pytest.mark.extended
def test_a_large_sweep_under_vmap_batches_no_lapack_call(large):
    model, units, splits = large
    under_vmap.check(lambda m: gx.placebo(m, units, splits), False, 1, model)


def test_vmap_over_outcomes_solves_a_large_sweep_once(large):
    model, units, splits = large
    many = jax.vmap(lambda y: gx.placebo(model, units.replace(y=y), splits))
    loops = [
        str(jax.make_jaxpr(function)(y)).count("scan[")
        for function, y in (
            (many, np.zeros((3, 1000))),
            (lambda y: gx.placebo(model, units.replace(y=y), splits), units.y),
        )
    ]
    assert loops[0] == loops[1]


@pytest.mark.parametrize("precision", [None, "mixed"])
def test_a_large_sweep_relies_on_no_promotion(large, precision):
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        jax.eval_shape(lambda *arguments: gx.placebo(*arguments, precision=precision), *large)
