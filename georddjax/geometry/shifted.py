"""Placebo borders that run parallel to the real one, and stretches of border without data."""

import numpy as np
import shapely
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from georddjax._support.inputs import check_count, checked
from georddjax.geometry.estimands import convex_hull
from georddjax.geometry.lines import Shapes, nearest, parts, pieces, sentinels
from georddjax.identified import NotIdentified
from georddjax.splits import MAX_SENTINELS, PlaceboSplits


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
    found = nearest(border, coords)
    distances = checked_shifts(distances, found.distance)
    lines = shapely.multilinestrings(pieces(border))
    hull = convex_hull(np.asarray(coords, float))
    own_side = np.sign(np.bincount(found.piece, found.side, len(lines.geoms)))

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
    return PlaceboSplits(distances, found.distance > distances[:, None], np.array(rows))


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
    tree = KDTree(np.column_stack([places.real, places.imag]))
    sample = tree.data[:: 1 + tree.n // 5000]
    spacing = np.median(tree.query(sample, k=[min(6, tree.n)])[0])
    return tree.query(points)[0], 2.5 * float(spacing)
