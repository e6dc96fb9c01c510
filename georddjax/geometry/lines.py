"""A border as an ordered run of line pieces, and points along it."""

from collections.abc import Iterable, Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np
import shapely
from scipy.spatial import KDTree
from shapely import Geometry, LineString

from georddjax._support.inputs import check_count

_NEAR = 16  # ends to try, before searching them all


class Layer(Protocol):
    """A GeoSeries or a GeoDataFrame, named without importing geopandas."""

    @property
    def geometry(self) -> Iterable[Geometry]: ...


Shapes: TypeAlias = Geometry | Iterable[Geometry] | Layer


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
    # Piece k has the ends 2k and 2k + 1, so that `end ^ 1` is the other end of the same piece.
    ends = shapely.get_coordinates(shapely.get_point(lines[:, None], [0, -1]))
    gaps, near = KDTree(ends).query(ends, min(_NEAR, len(ends)))
    near = np.take_along_axis(near, np.lexsort([near, gaps]), axis=1).tolist()

    def walk(start: int) -> list[int]:
        """The end at which each piece is entered, going always to the nearest that is left."""
        route, left = [start], np.ones(len(ends), bool)
        for _ in range(len(lines) - 1):
            left[route[-1]] = left[leaving := route[-1] ^ 1] = False
            entry = next((end for end in near[leaving] if left[end]), None)
            if entry is None:
                entry = np.flatnonzero(left)[np.hypot(*(ends[left] - ends[leaving]).T).argmin()]
            route.append(entry)
        return route

    along = ends[:, np.ptp(ends, axis=0).argmax()]
    starts = np.argsort(along).tolist()
    routes = np.array([*map(walk, starts if len(starts) <= 40 else starts[:20] + starts[-20:])])
    crossed = np.linalg.norm(ends[routes[:, 1:]] - ends[routes[:, :-1] ^ 1], axis=2)
    route = routes[crossed.sum(axis=1).argmin()]
    if along[route[0]] > along[route[-1] ^ 1]:
        route = route[::-1] ^ 1
    return [*np.where(route % 2, shapely.reverse(lines[route // 2]), lines[route // 2])]


def sentinel_positions(border: Any, n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The sentinels (n, 2), their distance along the border (n,), and the piece of each (n,)."""
    check_count(n, "The number of sentinels", most=1_000_000)
    lines = np.array(pieces(border))
    edges = np.concatenate([[0], np.cumsum(shapely.length(lines))])
    distances = (np.arange(n) + 0.5) * edges[-1] / n
    piece = np.searchsorted(edges, distances, side="right") - 1
    points = shapely.line_interpolate_point(lines[piece], distances - edges[piece])
    return shapely.get_coordinates(points), distances, piece


def sentinels(border: Shapes, n: int) -> np.ndarray:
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
