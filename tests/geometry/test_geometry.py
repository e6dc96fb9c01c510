import numpy as np
import pytest
import shapely
from scipy import stats
from shapely import LineString, MultiLineString, Polygon, box

from georddjax.geometry import estimand, sentinels, shared_border
from georddjax.geometry.lines import nearest
from tests.support.cases import assert_close

SQUARE = box(0, 0, 1, 1)
COMB = shapely.union_all([box(1, 0, 3, 0.2), box(1, 0.7, 3, 1), box(2, 0, 3, 1)])


@pytest.mark.parametrize(
    ("other", "tolerance", "length", "pieces"),
    [
        (box(1, 0, 2, 1), None, 1, 1),
        (box(1, 0, 2, 1), 0, 1, 1),
        (box(1, 0.25, 2, 3), None, 0.75, 1),
        (box(1 + 1e-9, 0, 2, 1), None, 1, 1),
        (box(1.05, 0, 3, 1), 0.1, 1, 1),
        (box(1, 0.25, 9, 0.75), 0.1, 0.5, 1),
        (box(0.99, 0, 3, 1), None, 1, 1),
        (COMB, None, 0.5, 2),
        (box(-1, -1, 2, 2).difference(SQUARE), None, 4, 1),
        (box(-1, -1, 2, 2), None, 4, 1),
        (Polygon([(1, 0), (3, 1), (3, 0), (1, 1)]), None, 1, 1),
        ([box(1, 0, 3, 0.5), box(1, 0.5, 3, 1)], None, 1, 1),
        (Polygon([(1, 0), (3, 0.05), (3, -5), (4, -5), (4, 1), (1, 1)]), 0.01, 1, 1),
    ],
    ids=[
        *("exact", "no tolerance", "partial", "tiny gap", "wide gap", "wide tolerance", "overlap"),
        *("two pieces", "enclave", "uncut enclave", "bow tie", "two rows", "irregular"),
    ],
)
def test_shared_border(other, tolerance, length, pieces):
    border = shared_border(SQUARE, other, tolerance)
    assert border.length == pytest.approx(length, abs=1e-6)
    assert shapely.get_num_geometries(border) == pieces
    assert border.equals_exact(shared_border(other, SQUARE, tolerance), 1e-12)


def test_both_halves_of_a_bow_tie_count():
    bow_tie = Polygon([(0, 0), (2, 1), (2, 0), (0, 1)])
    assert shared_border(bow_tie, [box(-1, 0, 0, 1), box(2, 0, 3, 1)]).length == pytest.approx(2)


def test_the_tip_of_a_thin_spike_is_kept():
    spike = Polygon([(1, 0), (1.01, 0), (1, 0.9)])
    assert shared_border(SQUARE, spike, 0.002).length == pytest.approx(0.9, abs=1e-4)


@pytest.mark.parametrize(
    ("other", "tolerance", "message"),
    [
        (box(3, 0, 4, 1), None, "do not touch.* 2 apart"),
        (box(1, 1, 2, 2), None, "only at a point"),
        (box(1, 1, 2, 2), 0.2, "only at a point"),
        (SQUARE, None, "are the same"),
        (LineString([(1, 0), (1, 1)]), None, "must be a polygon"),
    ],
)
def test_no_border(other, tolerance, message):
    with pytest.raises(ValueError, match=message):
        shared_border(SQUARE, other, tolerance)


def test_sentinels_run_in_order_over_shuffled_pieces_and_skip_the_gaps():
    border = MultiLineString([[(5, 0), (4, 0)], [(7, 0), (8, 0)], [(0, 0), (2, 0)]])
    assert_close(sentinels(border, 4), np.array([[0.5, 0], [1.5, 0], [4.5, 0], [7.5, 0]]))


def test_sentinels_are_even_around_a_ring():
    points = sentinels(shapely.Point(0, 0).buffer(1, quad_segs=500).exterior, 12)
    gaps = np.linalg.norm(points - np.roll(points, 1, axis=0), axis=1)
    assert_close(gaps, 2 * np.sin(np.pi / 12), 1e-5)


def test_nearest_points_and_sides_around_a_sharp_corner():
    vertices = [(-9, 0), (1, 0), (-9, 1)]
    coords = np.random.default_rng(0).uniform(-3, 3, (500, 2))
    found = nearest(LineString(vertices), coords)
    assert_close(found.distance, shapely.distance(LineString(vertices), shapely.points(coords)))
    assert np.array_equal(found.side > 0, shapely.contains_xy(Polygon(vertices), coords))


BORDER = LineString([(0, 0), (2, 0)])


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("uniform", 1),
        ("density", 4 / 3),
        ("projected_land", 5 / 6),
        ("projected_population", 6 / 5),
    ],
)
def test_estimands_average_x_as_the_integrals_do(name, expected):
    land = [box(0, -1, 2, 0), box(0, 0, 1, 1)]  # twice as much land where x < 1
    options = {"distance": 0.5, "land": land, "density": lambda points: points[:, 0]}
    points, weights = estimand(name, BORDER, np.zeros((1, 2)), **options)
    assert np.average(points[:, 0], weights=weights) == pytest.approx(expected, abs=1e-3)
    assert np.all(points[:, 1] == 0)


def test_the_grid_of_land_does_not_turn_on_the_last_digit_of_the_distance():
    options = {"land": box(0, -9, 2, 9), "density": lambda points: 1 + points[:, 1] ** 2}
    first, *others = (
        estimand("projected_population", BORDER, np.zeros((1, 2)), distance=x, **options).weights
        for x in 0.3 + 1e-12 * np.arange(40)
    )
    assert_close(np.array(others), np.tile(first, (39, 1)), 1e-6)


@pytest.mark.parametrize("n", [500, 30_000])
def test_the_default_density_is_a_kernel_estimate(n):
    coords = np.random.default_rng(0).normal(size=(n, 2))
    points, weights = estimand("density", BORDER, coords, n_sentinels=10)
    expected = stats.gaussian_kde(coords.T)(points.T)
    assert_close(weights / weights.sum(), expected / expected.sum(), 0.05)


def test_estimands_that_cannot_be_built():
    coords = np.array([[0.0, 1], [2, 1], [1, -1]])
    with pytest.raises(ValueError, match="No unit is within 0.5"):
        estimand("projected", BORDER, coords, distance=0.5)
    with pytest.raises(ValueError, match="grid points, and the limit"):
        estimand("projected_land", BORDER, coords, distance=1, spacing=1e-5)


@pytest.mark.parametrize("count", [2, 5, 400])
def test_the_nearest_point_is_shapelys_beside_long_and_short_segments(count):
    rng = np.random.default_rng(count)
    line = shapely.linestrings(
        np.cumsum(rng.normal(size=(count, 2)) * rng.pareto(2, (count, 1)), 0)
    )
    coords = rng.normal(0, 20, (3000, 2))
    assert_close(nearest(line, coords).distance, shapely.distance(line, shapely.points(coords)))
