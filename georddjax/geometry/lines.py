"""A border as an ordered run of line pieces, and points along it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import shapely
from shapely import Geometry, LineString

from georddjax._support.inputs import check_count


def parts(shapes: Any, dimension: int) -> np.ndarray:
    """The single points (0), lines (1) or polygons (2) in a shape or a collection of shapes."""
    found = np.atleast_1d(np.asarray(getattr(shapes, "geometry", shapes), dtype=object))
    if not all(shape is None or isinstance(shape, Geometry) for shape in found):
        raise TypeError("Expected a shapely geometry, or a sequence or GeoSeries of them.")
    while np.any(shapely.get_type_id(found) >= shapely.GeometryType.MULTIPOINT):
        found = shapely.get_parts(found)
    return found[(shapely.get_dimensions(found) == dimension) & ~shapely.is_empty(found)]


def pieces(border: Any) -> list[LineString]:
    """The connected pieces of a border, ordered and turned so that the gaps between are short.

    A single line keeps its direction. Several pieces run from south to north, or west to east.
    """
    lines = shapely.force_2d(parts(border, 1))
    lines = lines[shapely.length(lines) > 0]
    if len(lines) == 0:
        raise ValueError("The border has no length. Pass a LineString or a MultiLineString.")
    if len(lines) == 1:
        return [LineString(lines[0].coords)]
    return chained(parts(shapely.line_merge(shapely.multilinestrings(lines)), 1))


def chained(lines: np.ndarray) -> list[LineString]:
    """Order and turn separate lines, in a way that does not depend on how they were given."""
    ends = np.array([[line.coords[0], line.coords[-1]] for line in lines])  # (pieces, 2, 2)

    def walk(piece: int, entry: int) -> tuple[float, list[tuple[int, int]]]:
        route, crossed = [(piece, entry)], 0.0
        visited = np.arange(len(lines)) == piece
        while not visited.all():
            gaps = np.linalg.norm(ends - ends[piece, 1 - entry], axis=2)
            gaps[visited] = np.inf
            piece, entry = divmod(int(gaps.argmin()), 2)
            route.append((piece, entry))
            visited[piece], crossed = True, crossed + gaps[piece, entry]
        return crossed, route

    along = ends[..., np.ptp(ends, axis=(0, 1)).argmax()]
    starts = [divmod(int(flat), 2) for flat in np.argsort(along, axis=None)]
    tried = starts if len(starts) <= 40 else starts[:20] + starts[-20:]
    _, route = min((walk(*start) for start in tried), key=lambda walked: walked[0])
    if along[route[0]] > along[route[-1][0], 1 - route[-1][1]]:
        route = [(piece, 1 - entry) for piece, entry in reversed(route)]
    return [lines[piece].reverse() if entry else lines[piece] for piece, entry in route]


def sentinel_positions(border: Any, n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The sentinels (n, 2), their distance along the border (n,), and the piece of each (n,)."""
    check_count(n, "The number of sentinels", most=1_000_000)
    lines = np.array(pieces(border))
    edges = np.concatenate([[0], np.cumsum(shapely.length(lines))])
    distances = (np.arange(n) + 0.5) * edges[-1] / n
    piece = np.searchsorted(edges, distances, side="right") - 1
    points = shapely.line_interpolate_point(lines[piece], distances - edges[piece])
    return shapely.get_coordinates(points), distances, piece


def sentinels(border: Any, n: int) -> np.ndarray:
    """(n, 2) points, evenly spaced and in order along a border. Gaps between pieces do not count.

    Each lies in the middle of an equal stretch, so their plain mean is the uniform average.

    Example:
        >>> sentinels(LineString([(0, 0), (4, 0)]), 2)
        array([[1., 0.],
               [3., 0.]])
    """
    return sentinel_positions(border, n)[0]


def joined(lines: Sequence[LineString]) -> Geometry:
    """One line, or several in their order."""
    return lines[0] if len(lines) == 1 else shapely.multilinestrings(lines)
