"""The border between two polygons that need not fit, and where its two sides face each other."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import shapely
from scipy import ndimage
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from shapely import Geometry, LineString
from shapely.ops import substring

from georddjax._support.messages import option
from georddjax.geometry.cells import place_numbers, some_places
from georddjax.geometry.lines import Shapes, chained, joined, nearest, parts, pieces

RELATIVE_TOLERANCE = 1e-4
_MOST_PLACES = 3200  # a side, from which to judge
_NEAR, _NEAR_SHARE = 6, 0.0075  # the places of its side that are near one, if that share is fewer
_FEW_SHARE, _FEW_PLACES = 0.05, 8  # so few beside a one-sided stretch do no harm
_MUCH, _CHANCE = 0.2, 1e-6  # of a piece; and of so many places of one side in a row


def region_shape(shapes: Any) -> Geometry:
    """One valid region from any number of polygons, valid or not."""
    # make_valid keeps both halves of a bow tie, where buffer(0) would drop one.
    polygons = parts(shapely.make_valid(shapely.force_2d(parts(shapes, 2))), 2)
    if len(polygons) == 0:
        raise ValueError("A region must be a polygon with some area, or several of them.")
    return shapely.union_all(polygons)


def widest_gap(a: Geometry, b: Geometry, tolerance: float | None = None) -> float:
    """The `tolerance`, or 1e-4 of the smaller region's width: 0.5 m for a district of 5 km."""
    if tolerance is None:
        return RELATIVE_TOLERANCE * min(a.area, b.area) ** 0.5
    if not 0 <= tolerance < np.inf:
        raise ValueError(f"tolerance must be a distance of 0 or more, but is {tolerance}.")
    return tolerance


def shared_border(polygon_a: Shapes, polygon_b: Shapes, tolerance: float | None = None) -> Geometry:
    """The line along which two regions meet.

    Invalid polygons are repaired. Where the regions overlap, or one lies inside the other, the
    border follows the smaller one's outline. Meeting at a corner is not a border. The result does
    not depend on which region comes first.

    Args:
        polygon_a: A polygon, or a sequence or GeoSeries of polygons that form one region.
        polygon_b: The other region, in the same planar coordinates.
        tolerance: The widest gap to bridge. None is 1e-4 × the root of the smaller area.

    Returns:
        A LineString, or a MultiLineString whose pieces are in order along the border.

    Raises:
        ValueError: If the regions share no border.

    Example:
        >>> shared_border(shapely.box(0, 0, 1, 1), shapely.box(1, 0.5, 2, 3)).length
        0.5
    """
    a, b = region_shape(polygon_a), region_shape(polygon_b)
    border = find_border(a, b, tolerance)
    if border is not None:
        return border
    gap = a.distance(b)
    if gap > widest_gap(a, b, tolerance):
        raise ValueError(
            f"The regions do not touch, so they share no border: they are {gap:.4g} apart. If that "
            "gap is a road, a river or a flaw of the map, pass a "
            + option("tolerance")
            + f" above {gap:.4g}."
        )
    how = "are the same" if a.equals(b) else "touch only at a point"
    raise ValueError(f"The regions {how}, so they share no border. Choose adjacent regions.")


def find_border(a: Geometry, b: Geometry, tolerance: float | None) -> Geometry | None:
    """`shared_border` of two valid regions, or None if they have none."""
    tolerance = widest_gap(a, b, tolerance)
    # Areas are rounded so that, between regions of one size, rounding errors do not choose.
    smaller, larger = sorted((a, b), key=lambda shape: (float(f"{shape.area:.8g}"), shape.bounds))
    west, south, east, north = np.add(smaller.bounds, np.array([-2, -2, 2, 2]) * tolerance)
    nearby = larger.intersection(shapely.box(west, south, east, north)) if tolerance else larger
    other = shapely.multipolygons(parts(nearby.difference(smaller), 2))
    if other.is_empty:
        return None

    near = smaller.boundary.intersection(other.buffer(tolerance) if tolerance else other)
    merged = parts(shapely.line_merge(shapely.multilinestrings(parts(near, 1))), 1)
    trimmed = [_trim(line, other.boundary, tolerance) for line in merged]
    kept = [line for line in trimmed if line.length > tolerance]
    return _in_order(kept) if kept else None


def outline(region: Geometry) -> Geometry:
    """The border between a valid region and all that is outside it."""
    return _in_order(parts(region.boundary, 1))


def without_seams(region: Geometry, tolerance: float | None) -> Geometry:
    """A union of polygons, with the gaps between them closed up to the tolerance."""
    width = widest_gap(region, region, tolerance)
    closed = region.buffer(width / 2, join_style="mitre").buffer(-width / 2, join_style="mitre")
    # Buffers move every vertex a little, so a union that has no seam is left as it is.
    return closed if region.length - closed.length > 10 * width else region


def _in_order(lines: Any) -> Geometry:
    return joined(chained(shapely.normalize(np.array(lines))))


def _trim(line: LineString, other: Geometry, tolerance: float) -> Geometry:
    """Cut off the ends that a tolerance invents past the corners where two outlines part.

    Such an end's nearest point on the other outline is the corner, whose nearest point on this
    line is where the real border stops. Repeating the step also closes in on sharp corners.
    """
    if line.is_closed:
        return line
    cuts = []
    for end in (line, line.reverse()):
        half, cut = substring(end, 0, line.length / 2), 0.0
        for _ in range(20):
            across = shapely.get_point(shapely.shortest_line(half.interpolate(cut), other), 1)
            previous, cut = cut, max(cut, half.project(across))
            if cut == previous:
                break
        # At a thin spike that step goes past the tip, which is as close to the other outline.
        passed = shapely.points(substring(half, 0, cut).coords)
        gaps = shapely.distance(passed, other)
        cuts.append(half.project(passed[np.argmax(gaps <= gaps[-1] + 1e-3 * tolerance)]))
    return substring(line, cuts[0], line.length - cuts[1])


class _Feet(NamedTuple):
    """Each place's nearest point of the border, in order along it."""

    point: np.ndarray  # (m, 2)
    piece: np.ndarray
    along: np.ndarray  # from the start of the piece
    is_treated: np.ndarray
    spacing: np.ndarray  # the radius that holds the places near it
    reach: np.ndarray  # how far along the border the place speaks for its side


def facing(
    border: Geometry, coords: np.ndarray, is_treated: np.ndarray, always: bool = False
) -> Geometry | None:
    """The border itself, or the part of it that has units on both sides. None if no part has.

    A coast or a hole has units on one side only. They lie near the line but far from any
    comparison, so their distances must be measured to the rest. An empty stretch does no such
    harm, and is left out only if most of the border is, or if it should `always` be.
    """
    feet, lines = _feet(border, coords, is_treated), pieces(border)
    gaps = cdist(feet.point[feet.is_treated], feet.point[~feet.is_treated])
    has_opposite = np.zeros(len(feet.along), bool)
    has_opposite[feet.is_treated] = np.any(gaps <= feet.reach[~feet.is_treated], axis=1)
    has_opposite[~feet.is_treated] = np.any(gaps <= feet.reach[feet.is_treated, None], axis=0)
    has_opposite &= ~_overhanging(feet, lines)

    whole = _short_with_opposites(feet, has_opposite, lines)
    kept, served = [lines[index] for index in np.flatnonzero(whole)], int(whole[feet.piece].sum())
    for index in np.unique(feet.piece[~whole[feet.piece]]):
        rows = slice(*np.searchsorted(feet.piece, [index, index + 1]))
        for stretch, count in _stretches(
            lines[index], _Feet(*(x[rows] for x in feet)), has_opposite[rows]
        ):
            kept.append(stretch)
            served += count
    if not kept:  # all the units may lie off one end, or at one point of the border
        return border if has_opposite.all() else None
    harmless = not always and len(has_opposite) - served <= max(
        _FEW_SHARE * len(has_opposite), _FEW_PLACES
    )
    return border if harmless and sum(shapely.length(kept)) >= border.length / 2 else joined(kept)


def _feet(border: Geometry, coords: np.ndarray, is_treated: np.ndarray) -> _Feet:
    sides = [some_places(coords[rows], _MOST_PLACES) for rows in (is_treated, ~is_treated)]
    spacing = np.concatenate([*map(_spacing, sides)])
    foot, treated = nearest(border, np.vstack(sides)), np.repeat([True, False], [*map(len, sides)])
    # The second term keeps villages, whose homes lie close together, from seeming isolated.
    reach = 2 * spacing + foot.distance / 2
    order = np.lexsort([foot.along, foot.piece])
    return _Feet(*(x[order] for x in (foot.point, foot.piece, foot.along, treated, spacing, reach)))


def _spacing(places: np.ndarray) -> np.ndarray:
    count = min(max(_NEAR, round(_NEAR_SHARE * len(places))), len(places))
    return KDTree(places).query(places, [count])[0][:, 0]


def _short_with_opposites(
    feet: _Feet, has_opposite: np.ndarray, lines: Sequence[Geometry]
) -> np.ndarray:
    """The pieces too short for their own places to judge, whose neighbours all have opposites."""
    gaps, near = KDTree(feet.point).query(shapely.get_coordinates(shapely.centroid(lines)))
    is_short = np.maximum(shapely.length(lines), gaps) < 2 * feet.spacing[near]
    return is_short & has_opposite[near] & (np.bincount(feet.piece, ~has_opposite, len(lines)) == 0)


def _overhanging(feet: _Feet, lines: Sequence[Geometry]) -> np.ndarray:
    """The places at an end of the border, where one side runs on far past all of the other."""
    overhangs = np.zeros(len(feet.along), bool)
    for index in np.unique(feet.piece):
        rows, line = np.flatnonzero(feet.piece == index), lines[index]
        for order in () if line.is_closed else (rows, rows[::-1]):
            own = feet.is_treated == feet.is_treated[order[0]]
            run = order[: np.argmin(own[order])]
            # Far places pile up at the bends, and count once there.
            along = np.unique((feet.along[run] / line.length).round(7))
            if len(along) and own.mean() ** len(along) < _CHANCE:
                overhangs[run] |= np.ptp(along) > _MUCH
    return overhangs


def _stretches(
    line: Geometry, feet: _Feet, has_opposite: np.ndarray
) -> Iterator[tuple[Geometry, int]]:
    """On one piece, the runs of feet with opposites, and how many places each serves."""
    # Feet pile up at a bend, in no particular order, so there all have the longest reach.
    pile = place_numbers(np.round(feet.point / (1e-7 * line.length)))
    reach = ndimage.maximum(feet.reach, pile, np.arange(pile.max() + 1))[pile]
    order = np.arange(len(has_opposite))
    along, previous = feet.along, order - 1
    apart = np.linalg.norm(feet.point - feet.point[previous], axis=1) > reach + reach[previous]
    begins, cut = apart | (has_opposite != has_opposite[previous]), ~has_opposite
    if not line.is_closed:
        begins[0], cut = True, np.append(cut, False)  # nothing lies beyond either end
    elif not begins.any():
        yield from [(line, len(has_opposite))] * int(
            has_opposite[0] and np.ptp(1 * feet.is_treated)
        )
        return
    else:  # a ring's first vertex is arbitrary, so a run may go on into a second lap
        along = along + line.length * (order < begins.argmax())
        order, line = np.roll(order, -begins.argmax()), LineString([*line.coords, *line.coords[1:]])
    for run in np.split(order, np.flatnonzero(begins[order])[1:]):
        sides = [along[run][feet.is_treated[run] == side] for side in (True, False)]
        if has_opposite[run[0]] and all(map(len, sides)):
            # Beside a one-sided stretch, both sides must reach the end.
            first = (max if cut[run[0] - 1] else min)(map(min, sides))
            last = (min if cut[(run[-1] + 1) % len(cut)] else max)(map(max, sides))
            inside = np.abs(along[run] - (first + last) / 2) <= (0.5 + 1e-7) * (last - first)
            if last - first > 1e-9 * line.length:
                yield substring(line, first, last), int(inside.sum())


def averaged_over(border: Geometry, used_border: Geometry | None) -> Geometry:
    """The papers' estimands are over the whole border, unless the sides share under half of it."""
    return border if used_border is None or used_border.length >= border.length / 2 else used_border
