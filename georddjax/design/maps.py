"""Bring layers into one plane in which distances are right."""

import os
from dataclasses import dataclass
from typing import Any

import geopandas as gpd
import numpy as np
import pyproj
import shapely

from georddjax._support.messages import Message, Notes, counted, option
from georddjax.geometry.borders import RELATIVE_TOLERANCE

_LONLAT = pyproj.CRS("EPSG:4326")
_MOST_DISTORTION = 0.02
_MOST_VERTICES = 3e6
_EARTH_RADIUS = 6.371e6
_SET_CRS = Message("set_crs(..., allow_override=True)", "--crs or --regions-crs")
_SET_LONLAT = Message(
    'set_crs("EPSG:4326", allow_override=True)', "--crs (or --regions-crs) EPSG:4326"
)


@dataclass(frozen=True)
class Plane:
    """The coordinate system in which an analysis measures distances."""

    crs: pyproj.CRS | None
    longitude: float = 0.0  # of the centre

    @property
    def unit(self) -> str:
        """The name of the unit of length."""
        name = "map units" if self.crs is None else self.crs.axis_info[0].unit_name
        return {"metre": "m", "foot": "ft", "US survey foot": "ft"}.get(name, name)

    def shapes(self, layer: gpd.GeoSeries) -> np.ndarray:
        """The layer's shapes in this plane. Shapes that must fit together go in one call."""
        shapes = shapely.force_2d(layer.to_numpy())
        if layer.crs is None or layer.crs == self.crs:
            return shapes
        if layer.crs.is_geographic:
            shapes = shapely.transform(shapes, self._unwrapped)
        if np.any(shapely.get_dimensions(shapes) > 0):
            shapes = _densified(shapes, layer.crs)
        return gpd.GeoSeries(shapes, crs=layer.crs).to_crs(self.crs).to_numpy()

    def _unwrapped(self, lonlat: np.ndarray) -> np.ndarray:
        """Longitudes that run on past 180°, so that an edge across it stays short."""
        turns = np.round((lonlat[:, :1] - self.longitude) / 360)
        return lonlat - turns * [360, 0]


def _densified(shapes: np.ndarray, crs: pyproj.CRS) -> np.ndarray:
    """Add vertices to long edges, which bend when they are projected.

    A chord of h metres misses its arc by under h²/(4 × the Earth's radius). One step for all shapes
    keeps that below a fiftieth of the gap that is bridged beside the smallest.
    """
    metres = crs.axis_info[0].unit_conversion_factor * (_EARTH_RADIUS if crs.is_geographic else 1)
    areas, lengths = shapely.area(shapes), shapely.length(shapes)
    widths = np.where(areas > 0, np.sqrt(areas), lengths)[lengths > 0]
    if len(widths) == 0:
        return shapes
    allowed = RELATIVE_TOLERANCE * widths.min() * metres / 50
    step = min(np.sqrt(4 * _EARTH_RADIUS * allowed), 2000) / metres
    return shapely.segmentize(shapes, max(step, lengths.sum() / _MOST_VERTICES))


def as_layer(layer: Any, name: str) -> gpd.GeoSeries:
    """The shapes of a GeoDataFrame or GeoSeries."""
    if isinstance(layer, str | os.PathLike):
        raise TypeError(
            f"{name} must be a GeoDataFrame. Read a file with geopandas.read_file(path), or the "
            "text of a shape with geopandas.GeoSeries.from_wkt([text], crs=...)."
        )
    if not isinstance(layer, gpd.GeoDataFrame | gpd.GeoSeries):
        # GeoDataFrame() takes another library's frame as rows, and loses the columns' names.
        lazy = ".collect()" if hasattr(layer, "collect") else ""
        foreign = lazy or hasattr(layer, "to_pandas")
        table = f"{name}{lazy}.to_pandas()" if foreign else name
        shapes = (
            'points_from_xy(table["x"], table["y"])'
            if name == "points"
            else 'GeoSeries.from_wkt(table["wkt"])'
        )
        raise TypeError(
            f"{name} must be a GeoDataFrame, but is a {type(layer).__module__.partition('.')[0]} "
            f"{type(layer).__name__}. Make one, with your own columns and CRS: table = {table}; "
            f"geopandas.GeoDataFrame(table, geometry=geopandas.{shapes}, crs=...)"
        )
    if isinstance(layer, gpd.GeoDataFrame) and layer.active_geometry_name not in layer.columns:
        raise ValueError(f"{name} has no geometry column. Choose one with set_geometry().")
    return layer.geometry


def has_shape(layer: gpd.GeoSeries) -> np.ndarray:
    """Which rows have a geometry that is not missing, empty, or a point made of blank cells."""
    shapes = layer.to_numpy()
    present = ~(shapely.is_missing(shapes) | shapely.is_empty(shapes))
    points = present & (shapely.get_type_id(shapes) == shapely.GeometryType.POINT)
    present[points] = ~np.isnan(shapely.get_coordinates(shapes[points])).any(axis=1)
    return present


def looks_like_degrees(coords: np.ndarray) -> bool:
    """Whether coordinates could be longitude and latitude, and are not a toy map at the origin."""
    reach = np.sort(np.abs(coords).max(axis=0))
    low, high = np.quantile(coords, [0.02, 0.98], axis=0)  # failed geocodes often sit at (0, 0)
    margin = 0.25 * (high - low).max()
    at_origin = np.all((low >= -10) & (low <= margin) & (high >= -margin))
    return bool(reach[0] <= 90 and reach[1] <= 360 and not at_origin)


def check_coordinates(layer: gpd.GeoSeries, name: str, planar: bool) -> None:
    """Refuse a layer whose coordinates contradict its CRS, or need one that it lacks."""
    coords, rows = shapely.get_coordinates(layer.to_numpy(), return_index=True)
    if len(coords) == 0:
        raise ValueError(f"There is no geometry in the {name}: every row is empty.")
    bad = np.unique(rows[~np.isfinite(coords).all(axis=1)])
    if len(bad):
        raise ValueError(
            f"The {name} have missing or infinite coordinates in {counted(len(bad), 'row')}, first "
            f"in row {layer.index[bad[0]]}. Remove those rows or fill them in."
        )
    bounds = np.concatenate([coords.min(axis=0), coords.max(axis=0)])
    span = "x runs from {0:.6g} to {2:.6g} and y from {1:.6g} to {3:.6g}".format(*bounds)
    if layer.crs is not None and layer.crs.is_geographic:
        x, y = np.abs(coords).max(axis=0)
        if x <= 90 < y <= 360:
            raise ValueError(
                f"The {name} have latitudes beyond 90° ({span}): longitude and latitude look "
                "swapped. Longitude must be x, and latitude y."
            )
        if x > 360 or y > 90.000001:
            raise ValueError(
                f"The CRS of the {name} is in degrees, but {span}. Give the projected CRS that "
                "they are really in, with " + _SET_CRS + "."
            )
    elif not planar and looks_like_degrees(coords):
        label = "no CRS" if layer.crs is None else f"the projected CRS {layer.crs.name!r}"
        raise ValueError(
            f"The {name} have {label}, but look like degrees of longitude and latitude ({span}). "
            "If they are, use "
            + _SET_LONLAT
            + ". If they are planar, pass "
            + option("planar", True)
            + "."
        )


def check_same_world(points: gpd.GeoSeries, other: gpd.GeoSeries, name: str) -> None:
    """Refuse two layers of which only one has a CRS."""
    if (points.crs is None) != (other.crs is None):
        lacks, has = ("points", name) if points.crs is None else (name, "points")
        raise ValueError(
            f"There is a CRS for the {has} but none for the {lacks}, so they cannot be laid over "
            "each other. Give the missing one with " + _SET_CRS + "."
        )


def choose_plane(crs: Any, around: gpd.GeoSeries, planar: bool, notes: Notes) -> Plane:
    """`crs` if its distances are right near the shapes `around`, or else a local projection."""
    if crs is None:
        notes.add("The data have no CRS. Their coordinates are taken to be planar.")
        return Plane(None)
    if crs.geodetic_crs is None:
        return Plane(crs)
    vertices = shapely.get_coordinates(around.to_numpy())
    to_lonlat = pyproj.Transformer.from_crs(around.crs, _LONLAT, always_xy=True)
    lonlat = np.column_stack(to_lonlat.transform(*vertices[:: 1 + len(vertices) // 5000].T))
    if not np.isfinite(lonlat).all():
        raise ValueError(f"The coordinates lie outside their CRS, {around.crs.name!r}. Check it.")
    # A mean direction, unlike a mean longitude, is right across the antimeridian.
    longitude = float(np.angle(np.exp(1j * np.radians(lonlat[:, 0])).mean(), deg=True))
    latitude = float(lonlat[:, 1].mean())

    if crs.is_geographic:
        reason = "Longitude and latitude are not distances"
        if latitude < -60:
            notes.add(
                "The data lie south of 60°S. Unless they are in Antarctica, longitude and latitude "
                "are swapped in every layer and the distances are wrong."
            )
    else:
        distortion = _distortion(crs, longitude, latitude)
        if planar or distortion <= _MOST_DISTORTION:
            return Plane(crs, longitude)
        reason = f"{crs.name} distorts distances here by {distortion:.0%}"
    notes.add(
        f"{reason}, so the data were projected to metres (azimuthal equidistant, centred on "
        f"longitude {longitude:.3f}, latitude {latitude:.3f})."
    )
    local = f"+proj=aeqd +lon_0={longitude:.3f} +lat_0={latitude:.3f} +datum=WGS84 +units=m"
    return Plane(pyproj.CRS(local), longitude)


def _distortion(crs: pyproj.CRS, longitude: float, latitude: float) -> float:
    """The largest relative error of a short distance on the map, in any direction."""
    east, north = (pyproj.Geod(ellps="WGS84").fwd(longitude, latitude, x, 1)[:2] for x in (90, 0))
    to_map = pyproj.Transformer.from_crs(_LONLAT, crs, always_xy=True)
    centre, *steps = (np.array(to_map.transform(*p)) for p in ((longitude, latitude), east, north))
    jacobian = (np.array(steps) - centre) * crs.axis_info[0].unit_conversion_factor
    if not np.isfinite(jacobian).all():
        return np.inf
    return float(np.abs(np.linalg.svd(jacobian, compute_uv=False) - 1).max())


def locate(layer: gpd.GeoSeries, plane: Plane, notes: Notes) -> np.ndarray:
    """(n, 2): one location in the plane for each unit."""
    if layer.has_z.any():
        notes.add("The points have Z coordinates, which were ignored.")
    shapes = plane.shapes(layer).copy()
    extended = shapely.get_type_id(shapes) != shapely.GeometryType.POINT
    if extended.any():
        whole = shapely.make_valid(shapes[extended])
        centres = shapely.centroid(whole)
        outside = (shapely.get_dimensions(whole) == 2) & ~shapely.intersects(whole, centres)
        shapes[extended] = np.where(outside, shapely.point_on_surface(whole), centres)
        notes.add(
            f"{counted(extended.sum(), 'unit')} with a polygon or other shape for a location: each "
            "stands at its centroid, or at a point inside it if the centroid is outside."
        )
    return shapely.get_coordinates(shapes)


def named_crs(name: str | int | pyproj.CRS | None) -> pyproj.CRS | None:
    """The CRS that the user gave, if any."""
    try:
        return None if name is None else pyproj.CRS.from_user_input(name)
    except pyproj.exceptions.CRSError:
        raise ValueError(f"Unknown CRS {name!r}. Give a code such as EPSG:4326.") from None
