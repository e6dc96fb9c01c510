"""The border between two regions, from polygons that need not fit together exactly."""

from typing import Any

import numpy as np
import shapely
from shapely import Geometry, LineString
from shapely.ops import substring

from georddjax._support.messages import option
from georddjax.geometry.lines import Shapes, chained, joined, parts

RELATIVE_TOLERANCE = 1e-4


def region_shape(shapes: Any) -> Geometry:
    """One valid region from any number of polygons, valid or not."""
    # make_valid keeps both halves of a bow tie, where buffer(0) would drop one.
    polygons = parts(shapely.make_valid(shapely.force_2d(parts(shapes, 2))), 2)
    if len(polygons) == 0:
        raise ValueError("A region must be a polygon with some area, or several of them.")
    return shapely.union_all(polygons)


def default_tolerance(a: Geometry, b: Geometry) -> float:
    """A ten-thousandth of the smaller region's width: half a metre for a district of 5 km."""
    return RELATIVE_TOLERANCE * min(a.area, b.area) ** 0.5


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
    gap, allowed = a.distance(b), default_tolerance(a, b) if tolerance is None else tolerance
    if gap > allowed:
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
    tolerance = default_tolerance(a, b) if tolerance is None else _checked(tolerance)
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
    width = default_tolerance(region, region) if tolerance is None else _checked(tolerance)
    closed = region.buffer(width / 2, join_style="mitre").buffer(-width / 2, join_style="mitre")
    # Buffers move every vertex a little, so a union that has no seam is left as it is.
    return closed if region.length - closed.length > 10 * width else region


def _checked(tolerance: float) -> float:
    if not 0 <= tolerance < np.inf:
        raise ValueError(f"tolerance must be a distance of 0 or more, but is {tolerance}.")
    return tolerance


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
