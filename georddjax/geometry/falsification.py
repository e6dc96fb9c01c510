"""The geometry of falsification tests: shifted borders, gaps in the data, the density of units."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import shapely
from numpy.typing import ArrayLike
from scipy.spatial import KDTree
from shapely import Geometry

from georddjax._support.inputs import check_count, checked
from georddjax.geometry.estimands import convex_hull
from georddjax.geometry.lines import Shapes, nearest, parts, pieces, sentinels
from georddjax.identified import NotIdentified
from georddjax.splits import MAX_SENTINELS, PlaceboSplits

_MOST_UNITS = 10_000
_BANDS = 8  # on a side, narrowest at the border
_STEPS = 5  # of the raster, across the radius of an empty disc


def shifted_splits(
    border: Shapes, coords: ArrayLike, distances: ArrayLike, n_sentinels: int = 100
) -> PlaceboSplits:
    """Split one side's units along lines at fixed distances from the real border.

    Pass the result to `placebo`. The units beyond a line count as treated. Only one side's units
    take part, so the real jump cannot leak in.

    Args:
        border: The real border.
        coords: (n, 2) the units of one side.
        distances: (A,) how far to shift. They are kept in the result's `angles`.
        n_sentinels: The number of sentinels on each line, within the units' convex hull.
    """
    check_count(n_sentinels, "n_sentinels", most=MAX_SENTINELS)
    feet = nearest(border, coords)
    distances = checked_shifts(distances, feet.distance)
    lines = shapely.multilinestrings(pieces(border))
    hull = convex_hull(np.asarray(coords, float))
    own_side = np.sign(np.bincount(feet.piece, feet.side, len(lines.geoms)))

    rows = []
    for distance in distances:
        contour = parts(lines.buffer(distance).boundary.intersection(hull), 1)
        if len(contour) == 0:
            raise NotIdentified(
                f"The border shifted by {distance:.4g} does not pass among the units."
            )
        candidates = sentinels(contour, 20 * n_sentinels)
        # Around a bend, the hull also covers land of the other side.
        across = nearest(border, candidates)
        candidates = candidates[across.side * own_side[across.piece] >= 0]
        rows.append(
            candidates[
                ((np.arange(n_sentinels) + 0.5) * len(candidates)).astype(int) // n_sentinels
            ]
        )
    return PlaceboSplits(distances, feet.distance > distances[:, None], np.array(rows))


def checked_shifts(shifts: ArrayLike, distance: np.ndarray) -> np.ndarray:
    """(A,) shifts, each of which has units at a smaller and at a larger `distance`."""
    values = np.asarray(checked(np.atleast_1d(shifts), "distances", "A"), float)
    for shift in values[(values <= distance.min()) | (values >= distance.max())]:
        raise NotIdentified(
            f"A shift of {shift:.4g} leaves one side without units: they lie between "
            f"{distance.min():.4g} and {distance.max():.4g} from the border."
        )
    return values


def distance_to_data(coords: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, float]:
    """Each point's distance to the nearest unit, and the distance beyond which that is a gap.

    The limit is 2.5 times the units' median distance to their fifth neighbour. Among evenly
    scattered units, a point on their edge exceeds it about once in a million.
    """
    places = np.unique(coords @ [1, 1j])
    tree = KDTree(np.column_stack([places.real, places.imag]), balanced_tree=False)
    sample = tree.data[:: 1 + tree.n // 1000]
    spacing = np.median(tree.query(sample, k=[min(6, tree.n)])[0])
    return tree.query(points)[0], 2.5 * float(spacing)


# The inhabited land near a border, cut into plots, and the number of units on each.


class Plots(NamedTuple):
    """Pieces of land, each in one band of distance on one side, and along one stretch of border."""

    centre: np.ndarray  # (m, 2)
    signed: np.ndarray  # (m,) the mean distance to the border, negative on the control side
    units: np.ndarray  # (m,) their number
    expected: np.ndarray  # (m,) that if each stretch's units were spread evenly over its land


def plots(
    border: Geometry, coords: np.ndarray, is_treated: np.ndarray, shapes: Sequence[Geometry]
) -> Plots:
    """Count the units. `shapes` are the treated and the control polygon, or none at all."""
    unit_feet = nearest(border, coords)
    beside = (unit_feet.side != 0) | (unit_feet.distance == 0)
    depths = [np.quantile(unit_feet.distance[rows], 0.9) for rows in (is_treated, ~is_treated)]
    reach = min(*depths, np.sort(unit_feet.distance)[:_MOST_UNITS][-1])
    near = beside & (unit_feet.distance <= reach)
    if min(np.sum(near & is_treated), np.sum(near & ~is_treated)) < 10:
        raise NotIdentified(
            "Too few units: the density test needs 10 near the border on each side."
        )

    land, is_margin = inhabited_land(coords[near], coords)
    land_feet = nearest(border, land)
    if shapes:
        side = np.subtract(*(shapely.contains_xy(shape, land) for shape in shapes), dtype=int)
    else:
        votes = unit_feet.side * np.where(is_treated, 1, -1)
        side = (
            land_feet.side
            * np.sign(np.bincount(unit_feet.piece, votes, land_feet.piece.max() + 1))[
                land_feet.piece
            ]
        )
    kept = (side != 0) & (land_feet.side != 0) & (land_feet.distance <= reach)
    # Where a park reaches the border, the margin of the units opposite must not cross it.
    kept &= ~is_margin | (is_treated[KDTree(coords).query(land)[1]] == (side > 0))

    stations = KDTree(sentinels(border, int(np.clip(near.sum() // 60, 4, 30))))
    size = 2 * _BANDS * stations.n

    def plot_of(feet: np.ndarray, distance: np.ndarray, treated: np.ndarray) -> np.ndarray:
        band = np.minimum(_BANDS * (distance / reach) ** (2 / 3), _BANDS - 1).astype(int)
        return (2 * stations.query(feet)[1] + treated) * _BANDS + band

    of_land = plot_of(land_feet.point[kept], land_feet.distance[kept], side[kept] > 0)
    of_units = plot_of(unit_feet.point[near], unit_feet.distance[near], is_treated[near])
    area, count = np.bincount(of_land, minlength=size), np.bincount(of_units, minlength=size)
    stretch, used = np.arange(size) // (2 * _BANDS), area > 0
    density = np.bincount(stretch, count * used) / np.maximum(np.bincount(stretch, area), 1)
    used &= density[stretch] > 0
    x, y, signed = (
        np.bincount(of_land, values[kept], size)[used] / area[used]
        for values in (*land.T, side * land_feet.distance)
    )
    return Plots(np.column_stack([x, y]), signed, count[used], (area * density[stretch])[used])


def inhabited_land(near: np.ndarray, coords: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Points spread evenly over the land around the units `near`, less any park or water.

    Those are the discs that hold no unit, where an even scatter would put about nine. With the
    points comes whether each lies in the margin of such a disc.
    """
    radius = 0.55 * distance_to_data(near, near[:1])[1]
    if not 0 < radius < np.inf:
        raise NotIdentified("The units near the border are at one place, so they have no density.")
    step, around = radius / _STEPS, np.arange(-_STEPS - 2, _STEPS + 3)
    squares = np.unique(np.floor(near / step) @ [1, 1j])
    for direction in (1, 1j):
        squares = np.unique(squares[:, None] + direction * around)
    # A regular raster would beat against the bands of a straight border.
    jitter = np.random.default_rng(0).random((len(squares), 2))
    points = step * (np.column_stack([squares.real, squares.imag]) + jitter)
    empty = KDTree(coords).query(points)[0] > radius
    # The units at the edge of a gap keep a margin, about as wide as their share of the land.
    points, to_gap = points[~empty], KDTree(points[empty]).query(points[~empty])[0] / radius
    kept = (to_gap > 0.75) & shapely.intersects_xy(convex_hull(coords).buffer(radius / 4), points)
    return points[kept], to_gap[kept] < 1
