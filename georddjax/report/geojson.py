"""Tables with shapes as GeoJSON (RFC 7946)."""

from itertools import groupby, pairwise

import geopandas as gpd
import numpy as np
import shapely
from shapely import Geometry

from georddjax.geometry.lines import parts


def to_geojson(table: gpd.GeoDataFrame) -> str:
    """Points or lines, in longitudes within ±180° if they have a place on Earth."""
    if table.crs is not None and table.crs.geodetic_crs is not None:
        table = table.to_crs(4326)
        table = table.set_geometry(list(map(_cut_at_the_antimeridian, table.geometry)), crs=4326)
    return table.to_json()


def _cut_at_the_antimeridian(shape: Geometry) -> Geometry:
    longitudes = shapely.get_coordinates(shape)[:, 0]
    if np.all(np.abs(longitudes) <= 180) and np.all(np.abs(np.diff(longitudes)) <= 180):
        return shape
    if shapely.get_dimensions(shape) == 0:
        return shapely.transform(shape, lambda xy: xy - _turns(xy[:, :1]) * [360, 0])
    lines = [piece for line in parts(shape, 1) for piece in _pieces(line)]
    return lines[0] if len(lines) == 1 else shapely.multilinestrings(lines)


def _turns(longitude: np.ndarray) -> np.ndarray:
    return np.floor((longitude + 180) / 360)


def _pieces(line: Geometry) -> list[Geometry]:
    x, y = shapely.get_coordinates(line).T
    # Rounding keeps a line that follows the antimeridian from crossing it at every vertex.
    vertices = np.column_stack([np.unwrap(x, period=360).round(9), y])
    path = [vertices[0]]
    for start, end in pairwise(vertices):
        low, high = sorted((start[0], end[0]))
        meridian = 360 * _turns(low) + 180
        if meridian < high:
            share = (meridian - start[0]) / (end[0] - start[0])
            path.append(np.array([meridian, start[1] + share * (end[1] - start[1])]))
        path.append(end)
    pieces = []
    for turns, run in groupby(pairwise(path), lambda edge: _turns((edge[0][0] + edge[1][0]) / 2)):
        edges = list(run)
        joined = np.array([edges[0][0], *(end for _, end in edges)])
        pieces.append(shapely.linestrings(joined - [360 * turns, 0]))
    return pieces
