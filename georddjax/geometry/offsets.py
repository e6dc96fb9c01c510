"""Where points lie relative to a border."""

from typing import Any, NamedTuple

import numpy as np
import shapely

from georddjax._support.inputs import checked
from georddjax.geometry.lines import pieces


class Nearest(NamedTuple):
    """For each of n points, the nearest point of a border."""

    point: np.ndarray  # (n, 2)
    distance: np.ndarray  # (n,)
    piece: np.ndarray  # (n,) the piece of the border that it is on
    side: np.ndarray  # (n,) +1 left of that piece, −1 right, 0 on it or beyond one of its ends


def nearest(border: Any, coords: Any) -> Nearest:
    """Move each point (n, 2) to the border."""
    coords = np.asarray(checked(coords, "coords", "n", 2), float)
    starts, stops, piece, start_normals, stop_normals = _segments(border)
    tree = shapely.STRtree(shapely.linestrings(np.stack([starts, stops], axis=1)))
    segment = np.zeros(len(coords), int)
    for first in range(0, len(coords), 100_000):  # shapely points take far more memory than arrays
        batch = slice(first, first + 100_000)
        segment[batch] = tree.nearest(shapely.points(coords[batch]))

    start, direction = starts[segment], (stops - starts)[segment]
    fraction = np.sum((coords - start) * direction, axis=1) / np.sum(direction**2, axis=1)
    point = start + np.clip(fraction, 0, 1)[:, None] * direction
    normal = np.select(
        [fraction[:, None] <= 0, fraction[:, None] >= 1],
        [start_normals[segment], stop_normals[segment]],
        _left_normals(direction),
    )
    offset = coords - point
    distance = np.linalg.norm(offset, axis=1)
    off_the_line = distance > 1e-9 * np.ptp(np.vstack([starts, stops]), axis=0).max()
    side = np.sign(np.sum(offset * normal, axis=1)) * off_the_line
    return Nearest(point, distance, piece[segment], side)


def _left_normals(directions: np.ndarray) -> np.ndarray:
    unit = directions / np.linalg.norm(directions, axis=1, keepdims=True)
    return np.stack([-unit[:, 1], unit[:, 0]], axis=1)


def _segments(border: Any) -> tuple[np.ndarray, ...]:
    """Each segment's ends and piece, and the normals at its ends, which are 0 at a loose end."""
    columns = []
    for index, line in enumerate(pieces(border)):
        vertices = shapely.get_coordinates(shapely.remove_repeated_points(line))
        normals = _left_normals(np.diff(vertices, axis=0))
        closing = (normals[:1] + normals[-1:]) * line.is_closed
        corners = np.vstack([closing, normals[:-1] + normals[1:], closing])
        piece = np.full(len(normals), index)
        columns.append((vertices[:-1], vertices[1:], piece, corners[:-1], corners[1:]))
    return tuple(np.concatenate(column) for column in zip(*columns, strict=True))


def signed_distance(border: Any, coords: Any, treated: Any) -> np.ndarray:
    """(n,) distances to the border, negative for controls: the axis of a one-dimensional design.

    That design ignores variation along the border, so it can be confounded (Keele and Titiunik
    2015). Use it as a comparison.
    """
    distance = nearest(border, coords).distance
    return np.where(checked(treated, "treated", len(distance)), distance, -distance)
