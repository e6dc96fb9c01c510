"""A border as an ordered run of line pieces: points along it, and where others lie from it."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
import shapely
from numpy.typing import ArrayLike
from scipy.spatial import KDTree
from shapely import Geometry, LineString

from georddjax._support.inputs import check_count, checked

_NEAR = 16  # ends to try, before searching them all
_MANY, _STATIONS = 50_000, 2000
_ENDS = 8  # of segments, the nearest to a point


class GeoFrame(Protocol):
    """A GeoSeries or a GeoDataFrame, named without importing geopandas."""

    @property
    def geometry(self) -> Iterable[Geometry]: ...


Shapes: TypeAlias = Geometry | Iterable[Geometry] | GeoFrame


def parts(shapes: Any, dimension: int) -> np.ndarray:
    """The single points (0), lines (1) or polygons (2) in a shape or a collection of shapes."""
    members = np.atleast_1d(np.asarray(getattr(shapes, "geometry", shapes), dtype=object))
    if not all(shape is None or isinstance(shape, Geometry) for shape in members):
        raise TypeError("Expected a shapely geometry, or a sequence or GeoSeries of them.")
    while np.any(shapely.get_type_id(members) >= shapely.GeometryType.MULTIPOINT):
        members = shapely.get_parts(members)
    return members[(shapely.get_dimensions(members) == dimension) & ~shapely.is_empty(members)]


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


class Nearest(NamedTuple):
    """For each of n points, the nearest point of a border."""

    point: np.ndarray  # (n, 2)
    distance: np.ndarray  # (n,)
    piece: np.ndarray  # (n,) the piece of the border that it is on
    side: np.ndarray  # (n,) +1 left of that piece, −1 right, 0 on it or beyond one of its ends
    along: np.ndarray  # (n,) its distance from the start of that piece


def nearest(border: shapely.Geometry, coords: ArrayLike) -> Nearest:
    """Move each point (n, 2) to the border."""
    coords = np.asarray(checked(coords, "coords", "n", 2), float)
    starts, stops, piece, start_normals, stop_normals = _segments(border)
    segment = _nearest_segments(starts, stops, coords)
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
    passed = np.cumsum([0, *np.linalg.norm(stops - starts, axis=1)])
    to_start = passed[:-1] - passed[np.searchsorted(piece, piece)]
    along = to_start[segment] + np.linalg.norm(point - start, axis=1)
    return Nearest(point, distance, piece[segment], side, along)


def _nearest_segments(starts: np.ndarray, stops: np.ndarray, coords: np.ndarray) -> np.ndarray:
    """(n,). Of very many points, the far ones take the segment of the nearest of many stations.

    That is several times faster, and makes a distance too long by under 1 part in 3,000.
    """
    segment, rows = np.zeros(len(coords), int), np.arange(len(coords))
    if len(coords) > _MANY and len(starts) > 8:
        lengths = np.linalg.norm(stops - starts, axis=1)
        step = lengths.sum() / _STATIONS
        counts = np.ceil(lengths / step).astype(int)
        owner = np.repeat(np.arange(len(counts)), counts)
        shares = (np.arange(len(owner)) - np.searchsorted(owner, owner) + 0.5) / counts[owner]
        stations = starts[owner] + shares[:, None] * (stops - starts)[owner]
        # Unbalanced boxes fit a curve better, and make the search from afar much quicker.
        tree = KDTree(stations, 32, compact_nodes=False, balanced_tree=False)
        gaps, station = tree.query(coords, workers=-1)
        segment, rows = owner[station], rows[gaps < 20 * step]
    exact = shapely.STRtree(shapely.linestrings(np.stack([starts, stops], axis=1)))
    for batch in np.array_split(rows, 1 + len(rows) // _MANY):  # shapely points take much memory
        segment[batch], is_sure = _by_their_ends(starts, stops, coords[batch])
        segment[batch[~is_sure]] = exact.nearest(shapely.points(coords[batch[~is_sure]]))
    return segment


def _by_their_ends(
    starts: np.ndarray, stops: np.ndarray, coords: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(n,) the nearest of the segments whose ends are nearest, and whether it is surely the one."""
    tree = KDTree(np.vstack([starts, stops]), 32, compact_nodes=False, balanced_tree=False)
    gaps, ends = tree.query(coords, _ENDS)  # infinite beyond the last end
    near, (start, step) = ends % len(starts), (x @ [1, 1j] for x in (starts, stops - starts))
    offset = (coords @ [1, 1j])[:, None] - start[near]
    missed = offset - np.clip((offset / step[near]).real, 0, 1) * step[near]
    distance, best = np.abs(missed), np.abs(missed).argmin(axis=1)[:, None]
    segment, least, own = (np.take_along_axis(x, best, 1) for x in (near, distance, missed))
    elsewhere = (np.abs(near - segment) > 1) | (np.abs(missed - own) > 1e-9 * least)
    is_tied = np.any(elsewhere & (distance <= (1 + 1e-9) * least), axis=1)
    # Any other segment has both ends beyond the last of these, and so cannot come much nearer.
    bound = gaps[:, -1] ** 2 - np.abs(step).max() ** 2 / 4
    return segment[:, 0], ~is_tied & (least[:, 0] ** 2 < bound)


def _left_normals(directions: np.ndarray) -> np.ndarray:
    unit = directions / np.linalg.norm(directions, axis=1, keepdims=True)
    return np.stack([-unit[:, 1], unit[:, 0]], axis=1)


def _segments(border: shapely.Geometry) -> tuple[np.ndarray, ...]:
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


def signed_distance(border: shapely.Geometry, coords: ArrayLike, treated: ArrayLike) -> np.ndarray:
    """(n,) distances to the border, negative for controls: the axis of a one-dimensional design.

    That design ignores variation along the border, so it can be confounded (Keele and Titiunik
    2015). Use it as a comparison.
    """
    distance = nearest(border, coords).distance
    return np.where(checked(treated, "treated", len(distance)), distance, -distance)


def minority_shares(border: shapely.Geometry, shapes: np.ndarray) -> np.ndarray:
    """(n,) the share of each shape's area or length that the border cuts off from the rest."""
    shares, knife = np.zeros(len(shapes)), border.buffer(1e-9 * border.length)
    shapely.prepare(knife)
    met = np.flatnonzero(shapely.intersects(knife, shapes))
    knife = shapely.union_all([knife, *_ways_out(border, shapes[met])])
    cut, owner = shapely.get_parts(shapely.make_valid(shapes[met]), return_index=True)
    cut, part = shapely.get_parts(shapely.difference(cut, knife), return_index=True)
    cut, owner = cut[~shapely.is_empty(cut)], owner[part][~shapely.is_empty(cut)]
    if len(cut):
        size = np.where(shapely.get_dimensions(cut) == 2, shapely.area(cut), shapely.length(cut))
        side = nearest(border, shapely.get_coordinates(shapely.point_on_surface(cut))).side
        left, right = (np.bincount(owner, size * (side == x), len(met)) for x in (1, -1))
        shares[met] = np.minimum(left, right) / np.maximum(left + right, 1e-300)
    return shares


def _ways_out(border: shapely.Geometry, shapes: np.ndarray) -> Iterator[shapely.Geometry]:
    """Where the border ends within a shape, a thin strip that goes straight on to its outline."""
    for points in map(shapely.get_coordinates, pieces(border)):
        for end, before in ((points[0], points[1]), (points[-1], points[-2])):
            for shape in shapes[shapely.contains_xy(shapes, *end)]:
                step = (end - before) * shape.length / max(np.linalg.norm(end - before), 1e-300)
                ray = shapely.LineString([end, end + step]).intersection(shape)
                yield ray.buffer(1e-9 * border.length)
