"""Regions from a GeoDataFrame: which row lies in which, and the borders and gaps between them."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import geopandas as gpd
import numpy as np
import shapely
from pandas.api import types
from shapely import Geometry

from georddjax._support.messages import Message, Notes, counted, length, listed, number, option
from georddjax.columns.lookup import column, find_id, id_text, read_ids
from georddjax.design import maps
from georddjax.design.layout import Layout, located_shapes
from georddjax.geometry.borders import (
    find_border,
    outline,
    region_shape,
    widest_gap,
    without_seams,
)
from georddjax.geometry.cells import some_places
from georddjax.geometry.lines import parts

# The treated and the control side, each an id or a list of ids, or None for every region by itself.
# A control side of None is all that is outside the treated one.
Wanted = list[Hashable | Sequence[Hashable]] | None
_SLIVER, _RIVER = 0.02, 0.1  # the widest of each, as shares of the smaller region's width
_MANY = 0.1  # of the places
_FACING = "many units face the other region across a gap"


def overlay(
    points: gpd.GeoDataFrame,
    regions: gpd.GeoDataFrame,
    region_id: Hashable,
    wanted: Wanted,
    planar: bool,
    tolerance: float | None = None,
) -> Layout:
    """Assign the units to all regions, or to the two sides in `wanted`."""
    located, notes = located_shapes(points, planar), Notes()
    plane, shapes, ids = in_plane(located, regions, region_id, wanted, planar, tolerance, notes)
    layout = Layout.of(points, plane, notes)
    region, hits = _assign(layout.coords, [*shapes.values()])
    if not hits.any():
        _explain_no_overlap(located, plane, shapes)

    if wanted is not None and wanted[1] is None:
        ((label, zone),) = shapes.items()
        layout = layout.without_strays(outline(zone))
        shapes[f"outside {label}"] = _surroundings(zone, layout.coords[layout.kept])
        region, hits = _assign(layout.coords, [*shapes.values()])
        beyond = (hits == 0) & ~layout.kept & np.isfinite(layout.coords).all(axis=1)
        region[beyond], hits[beyond] = 1, 1  # strays, in case their rule is turned off

    where = "both regions" if len(shapes) == 2 else "every region"
    layout = layout.leave_out(hits == 0, "outside", f"outside {where}.")
    layout = layout.leave_out(hits > 1, "on_border", "on a border or in two regions at once.")
    return replace(
        layout,
        region=np.where(hits == 1, region, -1),
        names=[*shapes],
        shapes=[*shapes.values()],
        ids=[ids.get(name, name) for name in shapes],
    )


def in_plane(
    located: gpd.GeoSeries,
    regions: gpd.GeoDataFrame,
    region_id: Hashable,
    wanted: Wanted,
    planar: bool,
    tolerance: float | None,
    notes: Notes,
) -> tuple[maps.Plane, dict[str, Geometry], dict[str, Hashable]]:
    """The plane for these units; by name, each valid region or side in it, and each region's id."""
    layer = maps.as_layer(regions, "regions")
    raw_ids = np.array(read_ids(column(regions, region_id, "region id")), object)
    usable = maps.has_shape(layer) & np.array([value is not None for value in raw_ids], bool)
    if not usable.all():
        notes.add(f"Left out {counted((~usable).sum(), 'region row')} with no geometry or id.")
    layer, raw_ids = layer[usable], raw_ids[usable]
    maps.check_coordinates(layer, "regions", planar)
    maps.check_same_world(located, layer, "regions")

    texts = np.array([id_text(value) for value in raw_ids])
    ids = dict(zip(texts.tolist(), raw_ids.tolist(), strict=True))
    names = sorted(ids, key=lambda text: (len(text) * text.isdigit(), text))
    groups = [[name] for name in names] if wanted is None else _sides(names, wanted, region_id)
    used = np.isin(texts, [name for group in groups for name in group])
    layer, texts = layer[used], texts[used]

    around = layer if wanted is None else _near_the_border(layer, np.isin(texts, groups[0]))
    plane = maps.choose_plane(located.crs, around, planar, notes)
    if located.crs != layer.crs:
        notes.add(
            f"The points ({located.crs.name}) and the regions ({layer.crs.name}) have different "
            "CRSs, and were brought into one."
        )
    rows, shapes = plane.shapes(layer), {}
    for group in groups:
        members = [_region(rows[texts == name], name, notes) for name in group]
        shapes[", ".join(group)] = region_shape(members) if members[1:] else members[0]
    if wanted is not None:
        for label, group in zip(list(shapes), groups, strict=True):
            if np.isin(texts, group).sum() > 1 and (len(group) > 1 or len(groups) == 1):
                shapes[label] = without_seams(shapes[label], tolerance)
    _cut_out_enclaves(shapes, notes)
    return plane, shapes, ids


def _sides(names: list[str], wanted: list[Any], region_id: Any) -> list[list[str]]:
    """The ids of the treated side, and those of the control side if it is given."""
    sides: list[list[str]] = []
    for role, given in zip(("treated", "control"), wanted, strict=True):
        if role == "control" and given is None:
            return sides
        values = list(given) if types.is_list_like(given) else [given]
        if not values:
            raise ValueError(f"{role} is an empty list. Name at least one region.")
        chosen = {find_id(names, value, f"column {region_id!r}") for value in values}
        sides.append([name for name in names if name in chosen])
    if both := [name for name in sides[0] if name in sides[1]]:
        raise ValueError(
            f"treated and control are both {listed(both)}. Name each region on one side only."
        )
    return sides


def _near_the_border(layer: gpd.GeoSeries, is_treated: np.ndarray) -> gpd.GeoSeries:
    """The rows to centre a projection on: those of one side, if the other dwarfs it."""
    areas = shapely.area(layer.to_numpy())
    for side in (is_treated, ~is_treated):
        if 0 < 100 * areas[side].sum() < areas[~side].sum():
            return layer[side]
    return layer


def _cut_out_enclaves(shapes: dict[str, Geometry], notes: Notes) -> None:
    """Take a region that lies mostly within a larger one out of that one."""
    names, given = list(shapes), np.array(list(shapes.values()))
    areas = shapely.area(given)
    pairs = shapely.STRtree(shapely.point_on_surface(given)).query(given, "contains")
    for outer, inner in pairs.T[areas[pairs[1]] < 0.999 * areas[pairs[0]]]:
        share = given[inner].intersection(given[outer]).area / areas[inner]
        rest = shapes[names[outer]].difference(given[inner])
        if share > 0.5 and rest.area > 0:
            shapes[names[outer]] = region_shape(rest)
            notes.add(
                f"Region {names[inner]} lies within region {names[outer]} ({share:.0%} of its "
                f"area), and was cut out of it. Units in both belong to {names[inner]}."
            )


def _surroundings(zone: Geometry, coords: np.ndarray) -> Geometry:
    """The land outside a zone, as far as the units reach and a little further."""
    corners = np.vstack([coords, shapely.get_coordinates(zone)])
    hull = shapely.linestrings(corners).convex_hull
    return hull.buffer(0.01 * hull.area**0.5).difference(zone)


def _region(rows: np.ndarray, name: str, notes: Notes) -> Geometry:
    if len(parts(rows, 2)) == 0:
        raise ValueError(
            f"Region {name!r} is a {rows[0].geom_type}, not a polygon. For a border given as a "
            "line, use " + Message("Design.from_border.", "--treatment.")
        )
    invalid = np.sum(~shapely.is_valid(rows))
    if invalid:
        notes.add(f"Repaired {counted(invalid, 'invalid polygon')} of region {name}.")
    if len(rows) > 1:
        notes.add(f"Merged the {len(rows)} rows of region {name}.")
    return region_shape(rows)


def _assign(coords: np.ndarray, shapes: list[Geometry]) -> tuple[np.ndarray, np.ndarray]:
    """For each point, a region that holds it, and the number of regions that do."""
    region, hits = np.zeros(len(coords), int), np.zeros(len(coords), int)
    for index, shape in enumerate(shapes):
        bounds = np.array(shape.bounds)
        near = np.flatnonzero(np.all((coords >= bounds[:2]) & (coords <= bounds[2:]), axis=1))
        shapely.prepare(shape)
        inside = near[shapely.intersects_xy(shape, coords[near])]
        region[inside] = index
        hits[inside] += 1
    return region, hits


def _explain_no_overlap(points: gpd.GeoSeries, plane: maps.Plane, shapes: dict[str, Any]) -> None:
    swapped = gpd.GeoSeries(shapely.transform(points.to_numpy(), np.fliplr), crs=points.crs)
    cause = "Check the CRS of each layer, and whether x and y are swapped in one."
    if _assign(maps.locate(swapped, plane, Notes()), list(shapes.values()))[1].any():
        cause = (
            "They would with x and y exchanged, so longitude and latitude are swapped in one "
            "layer. Longitude must be x, and latitude y."
        )
    raise ValueError(f"No units lie in the regions {listed(shapes)}. {cause}")


def shared_borders(
    layout: Layout, tolerance: float | None
) -> Iterator[tuple[tuple[int, int], Geometry, Notes]]:
    """Each pair of adjacent regions in order, with its border and any notes on gaps."""
    shapes = layout.shapes
    reach = [widest_gap(s, s) for s in shapes] if tolerance is None else tolerance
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
