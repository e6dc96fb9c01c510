"""The borders between regions, with the gaps that would hide part of them."""

from collections.abc import Iterator

import numpy as np
import shapely
from shapely import Geometry

from georddjax._support.messages import length, number, option
from georddjax._support.notes import Notes
from georddjax.design.layout import Layout
from georddjax.geometry.borders import default_tolerance, find_border
from georddjax.geometry.places import some_places

_SLIVER, _RIVER = 0.02, 0.1  # the widest of each, as shares of the smaller region's width
_MANY = 0.1  # of the places
_FACING = "many units face the other region across a gap"


def shared_borders(
    layout: Layout, tolerance: float | None
) -> Iterator[tuple[tuple[int, int], Geometry, Notes]]:
    """Each pair of adjacent regions in order, with its border and any notes on gaps."""
    shapes = layout.shapes
    reach = [default_tolerance(s, s) for s in shapes] if tolerance is None else tolerance
    for a, b in sorted(shapely.STRtree(shapes).query(shapes, "dwithin", reach).T.tolist()):
        if a < b and (line := find_border(shapes[a], shapes[b], tolerance)) is not None:
            notes = Notes()
            line = across_gaps(line, layout, (a, b), notes) if tolerance is None else line
            yield (a, b), line, notes


def across_gaps(border: Geometry, layout: Layout, pair: tuple[int, int], notes: Notes) -> Geometry:
    """The border, continued across any sliver that many units face. Warns of a wider gap.

    Such units are much nearer to the other region than to the line where the two touch.
    """
    regions, unit = [layout.shapes[region] for region in pair], layout.plane.unit
    sides = [layout.coords[layout.region == region] for region in pair]
    if not all(map(len, sides)):
        return border
    width, gaps = min(region.area for region in regions) ** 0.5, []
    outlines = [region.boundary.simplify(1e-4 * width) for region in regions]
    for coords, own, other in zip(sides, outlines, outlines[::-1], strict=True):
        places = shapely.points(some_places(coords, 60))
        across = shapely.shortest_line(places, other)
        missed = shapely.length(across) < 0.7 * shapely.distance(places, border)
        gaps += [*np.where(missed, shapely.distance(shapely.get_point(across, 1), own), np.inf)]
    slivers, rivers = ([x for x in gaps if x < most * width] for most in (_SLIVER, _RIVER))
    if len(slivers) >= _MANY * len(gaps):
        tolerance = 1.5 * max(slivers)
        longer = find_border(regions[0], regions[1], tolerance)
        if longer is not None and longer.length > 1.1 * border.length:
            lengths = (border.length, tolerance, longer.length - border.length)
            touching, gap, more = (length(x, unit) for x in lengths)
            notes.add(
                f"The regions touch along {touching}, and have a gap of under {gap} along another "
                f"{more}, which was taken as border too. To choose, set "
                + option("tolerance")
                + "."
            )
            return longer
    elif len(rivers) >= 2 * _MANY * len(gaps):
        if any(_FACING in note.text for note in notes):  # a raster's cells bring this warning along
            return border
        notes.warn(
            f"{_FACING} of up to "
            f"{length(max(rivers), unit)}, which does not count as border, so they seem further "
            "from it than they are. If the gap is a road or a river on the border, pass a "
            + option("tolerance")
            + f" of {number(1.2 * max(rivers))}."
        )
    return border
