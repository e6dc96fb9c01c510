"""Units and regions from GeoDataFrames, and which unit lies in which region."""

from dataclasses import dataclass
from typing import Any

import geopandas as gpd
import numpy as np
import shapely
from shapely import Geometry

from georddjax._support.messages import Message, counted, listed
from georddjax.design import maps
from georddjax.design.columns import column, find_id, id_text
from georddjax.geometry.borders import region_shape
from georddjax.geometry.lines import parts


@dataclass(frozen=True)
class Overlay:
    """The units that lie in exactly one region."""

    points: gpd.GeoDataFrame
    coords: np.ndarray  # (n, 2) in the plane
    region: np.ndarray  # (n,) a position in `shapes`
    shapes: dict[str, Geometry]  # in the plane
    ids: dict[str, Any]  # each region's id as the user wrote it
    plane: maps.Plane


def usable_points(points: Any, planar: bool, notes: list[str]) -> gpd.GeoDataFrame:
    """The rows that have a location, with their coordinates checked."""
    layer = maps.as_layer(points, "points")
    present = maps.has_shape(layer)
    maps.check_coordinates(layer[present], "points", planar)
    if not present.all():
        notes.append(f"Left out {counted((~present).sum(), 'row')} with no or an empty geometry.")
    return points[present]


def overlay(
    points: Any,
    regions: Any,
    region_id: Any,
    wanted: list[Any] | None,
    planar: bool,
    notes: list[str],
) -> Overlay:
    """Assign the units to the `wanted` regions, or to all regions for None."""
    layer = maps.as_layer(regions, "regions")
    raw_ids = column(regions, region_id, "region id")
    usable = maps.has_shape(layer) & raw_ids.notna().to_numpy()
    if not usable.all():
        notes.append(f"Left out {counted((~usable).sum(), 'region row')} with no geometry or id.")
    layer, raw_ids = layer[usable], raw_ids[usable]
    points = usable_points(points, planar, notes)
    maps.check_coordinates(layer, "regions", planar)
    maps.check_same_world(points.geometry, layer, "regions")

    texts = np.array([id_text(value) for value in raw_ids])
    names = sorted(set(texts.tolist()), key=lambda text: (len(text) * text.isdigit(), text))
    if wanted is not None:
        names = [find_id(names, value, f"column {region_id!r}") for value in wanted]
        if len(set(names)) < len(names):
            raise ValueError(f"treated and control are both {names[0]!r}. Name two regions.")

    plane = maps.choose_plane(points.crs, layer[np.isin(texts, names)], planar, notes)
    if points.crs != layer.crs:
        notes.append(
            f"The points ({points.crs.name}) and the regions ({layer.crs.name}) have different "
            "CRSs, and were brought into one."
        )
    shapes = {name: _region(plane.shapes(layer[texts == name]), name, notes) for name in names}
    coords = maps.locate(points.geometry, plane, notes)
    region, hits = _assign(coords, list(shapes.values()))
    if not hits.any():
        _explain_no_overlap(points.geometry, plane, shapes)

    where = "both regions" if len(names) == 2 else "every region"
    if np.any(hits == 0):
        notes.append(f"Left out {counted(np.sum(hits == 0), 'row')} outside {where}.")
    if np.any(hits > 1):
        notes.append(
            f"Left out {counted(np.sum(hits > 1), 'row')} on a border or in two regions at once."
        )
    kept, ids = hits == 1, dict(zip(texts.tolist(), raw_ids.tolist(), strict=True))
    return Overlay(points[kept], coords[kept], region[kept], shapes, ids, plane)


def _region(rows: np.ndarray, name: str, notes: list[str]) -> Geometry:
    if len(parts(rows, 2)) == 0:
        raise ValueError(
            f"Region {name!r} is a {rows[0].geom_type}, not a polygon. For a border given as a "
            "line, use " + Message("Design.from_border.", "--treatment.")
        )
    invalid = np.sum(~shapely.is_valid(rows))
    if invalid:
        notes.append(f"Repaired {counted(invalid, 'invalid polygon')} of region {name}.")
    if len(rows) > 1:
        notes.append(f"Merged the {len(rows)} rows of region {name}.")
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
    if _assign(maps.locate(swapped, plane, []), list(shapes.values()))[1].any():
        cause = (
            "They would with x and y exchanged, so longitude and latitude are swapped in one "
            "layer. Longitude must be x, and latitude y."
        )
    raise ValueError(f"No units lie in the regions {listed(shapes)}. {cause}")
