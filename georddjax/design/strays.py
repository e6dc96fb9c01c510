"""Locations that cannot belong with the others, such as failed geocodes."""

import geopandas as gpd
import numpy as np
import shapely
from shapely import Geometry

from georddjax.geometry.places import radii

_FEW_PLACES = 5
_GAP, _GAP_OF_A_GROUP = 10, 200  # in radii of the other units; a group may be a real village


def far_from_the_rest(
    layer: gpd.GeoSeries, coords: np.ndarray, border: Geometry | None
) -> np.ndarray:
    """Which units lie absurdly far from the others, and from any border."""
    stray, radius = ~np.isfinite(coords).all(axis=1), np.full(len(coords), np.inf)
    radius[~stray] = radii(coords[~stray])  # the others lie beyond the projection's reach
    if layer.crs is not None:
        # Geocoders write (0, 0) for a failure, so there a much smaller gap is proof enough.
        at_origin = ~shapely.bounds(layer.to_numpy()).any(axis=1)
        if at_origin.mean() < 0.5:
            stray |= at_origin & (radius > 2 * radius[~at_origin].max())
    stray[~stray] = _beyond_a_gap(coords[~stray], radius[~stray], border)
    return stray


def _beyond_a_gap(coords: np.ndarray, radius: np.ndarray, border: Geometry | None) -> np.ndarray:
    ordered = np.sort(radius)
    gaps = ordered[:-1][(ordered[1:] > _GAP * ordered[:-1]) & (ordered[:-1] > 0)]
    for reach in gaps[gaps >= np.quantile(ordered, 0.6, method="lower")]:
        far = radius > reach
        places, others = (len(np.unique(coords[rows], axis=0)) for rows in (far, ~far))
        few = places <= _FEW_PLACES
        if places > others / (4 if few else 9):
            continue
        # A long tail has wide gaps of its own, in proportion to its length.
        tail = reach / np.median(radius[~far & (radius > 0)])
        limit = reach * max(_GAP if few else _GAP_OF_A_GROUP, tail)
        far &= radius > limit
        if border is not None:
            far[far] = shapely.distance(border, shapely.points(coords[far])) > limit
        if far.any():
            return far
    return np.zeros(len(coords), bool)
