import jax
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import georddjax as gx
from georddjax._support.machine import on_one_thread
from tests.studies import no_jump
from tests.support import dense_robust
from tests.support.cases import assert_close, assert_gradient, case, data_path

SIDES = case(sizes=(24, 24)).sides


def distances(sides):
    return [abs(units.coords[:, 1]) for units in sides]


def robust(sides=SIDES, **options):
    return gx.robust_late(*sides, distances(sides), **options)


@pytest.mark.parametrize("estimand", ["density", "inverse_variance"])
def test_it_equals_the_dense_mixture_of_student_laws(estimand):
    expected = dense_robust.robust_late(SIDES, distances(SIDES), estimand=estimand)
    assert_close(robust(estimand=estimand), expected, 1e-3, 1e-4)


@pytest.mark.extended
def test_for_a_blurred_outcome_too():
    sides = [u.replace(y=np.sin(3 * u.coords).sum(axis=1)) for u in case(sizes=(65, 65)).sides]
    sides = [u.replace(y=u.y + 0.02 * np.sin(np.arange(65) ** 2)) for u in sides]
    expected = dense_robust.robust_late(sides, distances(sides), is_blurred=True)
    assert_close(robust(sides), expected, 2e-3, 2e-4)


def test_on_a_long_border_too():
    sides = [units.replace(coords=units.coords * [30, 1]) for units in SIDES]
    assert_close(robust(sides), dense_robust.robust_late(sides, distances(sides)), 1e-3, 1e-4)


@pytest.mark.parametrize("weight", [1e-6, 1e-8, 1e-200])
def test_a_negligible_weight_is_as_0(weight):
    found = [
        robust([SIDES[0].replace(weights=np.r_[w, SIDES[0].weights[1:]]), SIDES[1]])
        for w in (weight, 0)
    ]
    assert_close(*found)


@pytest.mark.parametrize(
    ("weight", "estimand"),
    [(1e-4, "density"), (1e-4, "inverse_variance"), (1e8, "inverse_variance")],
)
def test_one_odd_weight_does_not_rescale_the_others(weight, estimand):
    """In a mean by the weights, a huge one does decide the estimand."""
    far = np.arange(24) == np.argmax(FAR[0])
    odd = SIDES[0].replace(weights=np.where(far, weight, SIDES[0].weights))
    found, usual = robust([odd, SIDES[1]], estimand=estimand), robust(estimand=estimand)
    assert abs(found.mean - usual.mean) < 0.4 * usual.sd
    assert found.sd == pytest.approx(float(usual.sd), rel=0.25)


def test_weight_0_removes_a_unit_whatever_it_holds():
    def with_junk(units):
        junk = jax.tree.map(lambda x: np.concatenate([np.full_like(x[:24], np.nan), x]), units)
        return junk.replace(weights=np.nan_to_num(junk.weights))

    assert_close(robust([*map(with_junk, SIDES)]), robust(), 1e-7)


def test_every_row_twice_is_no_more_evidence():
    twice = jax.tree.map(lambda x: np.concatenate([x, x]), SIDES)
    assert_close(robust(twice), robust(), 1e-5)


def test_units_of_measurement_a_jump_and_the_order_of_the_sides():
    found = robust()
    moved = [
        gx.Units(u.coords * 1e4, 1e3 * (u.y + 7 + jump), 50 * u.covariates - 9, 3 * u.weights)
        for u, jump in zip(SIDES, (2, 0), strict=True)
    ]
    again = robust(moved[::-1])
    expected = -1e3 * (2 + np.array([found.mean, found.upper, found.lower]))
    assert_close([again.mean, again.lower, again.upper], list(expected), 1e-5)


def test_the_p_value_is_the_level_at_which_the_interval_reaches_0():
    found = robust(level=1 - robust().p_value)
    assert min(abs(found.lower), abs(found.upper)) < 1e-9


@pytest.mark.extended
def test_gradients_on_a_lattice_with_a_repeated_place():
    grid = np.mgrid[0:6, 0.5:4].reshape(2, -1).T
    grid[1] = grid[0]
    sides = [u.replace(coords=grid * [1, s]) for u, s in zip(SIDES, (1, -1), strict=True)]

    def upper(y, weights, far):
        treated = sides[0].replace(y=y, weights=weights)
        return gx.robust_late(treated, sides[1], (far, grid[:, 1])).upper

    assert_gradient(lambda x: upper(*x), (sides[0].y, sides[0].weights, grid[:, 1]), 1e-4, 1e-5)


def test_cells_lose_little_and_a_ramp_is_no_jump():
    """With 20,000 units, the bias of a flat extrapolation would be many sds."""
    c = no_jump.COVERAGE["ramp, 20,000 units"](np.random.default_rng(0))
    found = gx.robust_late(*no_jump.sides(c, c.y + 0.3 * (c.signed > 0)))
    assert 0.1 < found.lower < 0.3 < found.upper < 0.5


@pytest.mark.slow
@pytest.mark.parametrize("surface", ["ramp", "steep ramp"])
def test_size_on_smooth_surfaces(surface):
    rng, draw = np.random.default_rng(11), (no_jump.SMOOTH | no_jump.HARD)[surface]
    cases = (draw(rng) for _ in range(100))
    assert sum(gx.robust_late(*no_jump.sides(c, c.y)).p_value < 0.05 for c in cases) <= 11


@pytest.mark.parametrize("design", ["Ludwig-Miller", "fading"])
def test_an_effect_that_changes_with_the_distance(design):
    """If the sides had to share one climb, these would miss by several sds."""
    c = no_jump.BY_DISTANCE[design](np.random.default_rng(0), n=20_000)
    found = gx.robust_late(*no_jump.sides(c, c.y))
    assert abs(found.mean - c.truth) < 2.5 * found.sd < 0.2


@pytest.mark.slow
@pytest.mark.parametrize("design", ["Lee", "Ludwig-Miller", "fading", "growing", "weak sine"])
def test_coverage_on_the_standard_designs(design):
    rng = np.random.default_rng(11)
    cases = [no_jump.BY_DISTANCE[design](rng) for _ in range(100)]
    found = [gx.robust_late(*no_jump.sides(c, c.y)) for c in cases]
    assert sum(x.lower < c.truth < x.upper for x, c in zip(found, cases, strict=True)) >= 89


def test_the_number_of_blas_threads_is_put_back():
    with threadpool_limits(2, "blas"):
        inside = on_one_thread(lambda: min(pool["num_threads"] for pool in threadpool_info()))
        robust()
        assert inside == 1
        assert {x["num_threads"] for x in threadpool_info() if x["user_api"] == "blas"} == {2}


@pytest.mark.slow
def test_size_and_power_on_fake_borders():
    rng, sets = np.random.default_rng(11), no_jump.real_sets(data_path(""))
    cases = [no_jump.fake_border(table, rng) for table in sets.values() for _ in range(40)]
    found = np.array([jax.tree.leaves(gx.robust_late(*no_jump.sides(c, c.y))) for c in cases])
    assert np.mean(found[:, 4] < 0.05) < 0.09
    assert np.mean([found[:, 2] > -0.5, found[:, 3] < 0.5]) > 0.57


FAR = distances(SIDES)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"distances": [FAR[0], -FAR[1]]}, "control units are negative in 24 rows"),
        ({"distances": [np.r_[np.nan, FAR[0][1:]], FAR[1]]}, "missing or infinite.*row 0"),
        ({"distances": [FAR[0], np.full(24, 3)]}, "All control units lie at one distance"),
        ({"distances": [FAR[0][1:], FAR[1]]}, r"must have shape \(24,\)"),
        ({"distances": np.concatenate(FAR)}, "must be a pair"),
        ({"treated": SIDES[0].replace(weights=np.arange(24) < 4)}, "treated side has 4"),
        ({"estimand": "uniform"}, "must be 'density' or 'inverse_variance', not 'uniform'"),
        ({"level": 95}, "between 0 and 1"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        gx.robust_late(**{"treated": SIDES[0], "control": SIDES[1], "distances": FAR} | change)


def test_more_covariates_than_units():
    rng = np.random.default_rng(0)
    with pytest.raises(ValueError, match="48 cannot carry an estimate with so many covariates"):
        robust([units.replace(covariates=rng.normal(size=(24, 60))) for units in SIDES])


def test_covariates_that_determine_the_side():
    groups = [np.eye(6)[np.arange(24) % 3 + first] for first in (0, 3)]
    with pytest.raises(ValueError, match="covariates determine the side"):
        robust([units.replace(covariates=x) for units, x in zip(SIDES, groups, strict=True)])


def test_a_few_far_units_do_not_turn_a_ramp_into_a_jump():
    rng, rejected = np.random.default_rng(0), 0
    for _ in range(8):
        c = no_jump.on_a_square(no_jump.ramp, rng, n=120)
        c.coords[:6, 1] = np.geomspace(2, 50, 6)
        y = np.tanh(2.5 * c.coords[:, 1]) + rng.normal(0, 0.2, 120)
        rejected += gx.robust_late(*no_jump.sides(c, y)).p_value < 0.05
    assert rejected <= 2


@pytest.mark.extended
def test_many_irrelevant_effects_change_little_where_units_share_cells():
    """Differences within cells tell of the effects, and must not speak for a rougher surface."""
    rng = np.random.default_rng(0)
    d = rng.uniform(0, 1, (2, 12_000))
    y, effects = (
        d * [[0.5], [-0.5]] + rng.normal(0, 0.2, d.shape),
        np.eye(60)[rng.integers(0, 60, d.shape)],
    )
    plain = [gx.Units(sign * d[i][:, None], y[i]) for i, sign in enumerate((1, -1))]
    adjusted = [units.replace(covariates=x) for units, x in zip(plain, effects, strict=True)]
    found, expected = (gx.robust_late(*sides, [*d]) for sides in (adjusted, plain))
    assert_close([found.mean, found.sd], [expected.mean, expected.sd], 0, 0.25 * float(expected.sd))
