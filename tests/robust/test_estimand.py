"""What the robust estimate is an average of, and what it must not depend on."""

import numpy as np
import pytest
from scipy import ndimage

import georddjax as gx
from tests.studies import maps, no_jump
from tests.support.cases import assert_close

N = 900  # which shares the programs of `test_neighbours.py`


def late(coords, y, weights=None, signed=None, **options):
    signed = coords[:, 1] if signed is None else signed
    case = no_jump.Case(coords, y, signed, None, weights=weights)
    return gx.robust_late(*no_jump.sides(case, y), **options)


def strip(seed):
    rng = np.random.default_rng(seed)
    return rng, rng.uniform([-5, -1], [5, 1], (N, 2))


def lattice():
    """30 by 30 cells, and their distances to a slanting line."""
    coords = np.mgrid[:30, :30].reshape(2, -1).T - 14.5
    return coords, (coords[:, 1] - 0.24 * coords[:, 0]) / np.hypot(1, 0.24)


def test_the_pattern_of_the_noise_does_not_decide_the_estimand():
    """The effect is 4 in the east and 0 in the west. Either half may be the noisy one."""
    rng, coords = strip(0)
    (east, treated), noise = coords.T > 0, rng.normal(size=N)
    outcomes = [4.0 * east * treated + noise * np.where(x, 1, 0.2) for x in (east, ~east)]
    for y in outcomes:
        found = late(coords, y)
        assert found.lower < 2 < found.upper
        assert abs(found.mean - 2) < 0.3
    quiet_west, quiet_east = (late(coords, y, estimand="inverse_variance").mean for y in outcomes)
    assert quiet_east - quiet_west > 1


@pytest.mark.parametrize("cause", ["crowded", "heavy half", "heavy units"])
def test_units_count_by_their_number_and_weight_beside_a_strong_surface(cause):
    """Four fifths of the weight have an effect of 1. The surface would even out their pull."""
    rng, coords = strip(1)
    affected, weights = rng.random(N) < (0.8 if cause == "crowded" else 0.5), np.ones(N)
    if cause != "heavy units":
        coords[:, 0] = abs(coords[:, 0]) * np.where(affected, 1, -1)
    if cause != "crowded":
        weights += 3 * affected
    rest = 0.5 * maps.field(coords, rng) + rng.normal(0, 0.1, N) / weights**0.5
    found = late(coords, rest + affected * (coords[:, 1] > 0), weights)
    assert abs(found.mean - 0.8) < 0.08


def test_the_rows_of_a_whole_lattice_may_come_in_any_order():
    (coords, signed), rng = lattice(), np.random.default_rng(0)
    y = np.exp(
        rng.normal(size=N) + 5 * ndimage.gaussian_filter(rng.normal(size=(30, 30)), 2).ravel()
    )
    coords, signed = 300.7 * coords + [5e5, 1e6], 300.7 * signed
    for estimand in ("density", "inverse_variance"):
        first = late(coords, y, None, signed, estimand=estimand)
        for rows in (rng.permutation(N) for _ in range(3)):
            again = late(coords[rows], y[rows], None, signed[rows], estimand=estimand)
            assert_close(again, first, 0, 1e-4 * float(first.sd))


def test_interpolating_a_raster_makes_no_jump():
    """If the surface were not blurred too, these z would have an sd of about 1.8."""
    (coords, signed), rng = lattice(), np.random.default_rng(0)
    finer = (ndimage.zoom(rng.normal(size=(6, 6)), 5, order=1).ravel() for _ in range(20))
    found = [late(coords, y, None, signed) for y in finer]
    assert np.mean([(x.mean / x.sd) ** 2 for x in found]) < 1.3**2


def test_the_estimate_does_not_zigzag_with_the_prior():
    rng, coords = strip(2)
    y = maps.field(3 * coords, rng) + rng.normal(0, 0.5, N)
    factors = np.geomspace(0.5, 2, 13)
    means = [late(coords, y, prior=gx.RobustPrior(roughness=x)).mean for x in factors]
    assert len(set(np.sign(np.diff(means)))) == 1


def test_pooled_weights_decide_the_mean_of_jumps_that_differ():
    pairs, policy = np.arange(8).reshape(4, 2), np.tile([1, 0], 4)
    jumps, sds, units = np.array([0, 0, 1, 3]), np.array([0.01, 0.01, 1, 2]), [1, 1, 2, 4]
    found = gx.pooled_late(jumps, sds, pairs, policy, weights=units)
    assert_close(found.mean, np.average(jumps, weights=units))
    assert found.sd > np.linalg.norm(sds * units) / 8
    with pytest.raises(ValueError, match="weights must be finite and zero or positive"):
        gx.pooled_late(jumps, sds, pairs, policy, weights=[1, 1, -1, 1])
