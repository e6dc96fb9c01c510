"""Where every row of the user's table lies, and which cannot belong, as failed geocodes."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from shapely import Geometry

from georddjax._support.messages import Note, Notes, counted, listed
from georddjax.design import maps
from georddjax.geometry.cells import radii
from georddjax.geometry.lines import nearest

_FEW_PLACES = 5
_GAP, _GAP_OF_A_GROUP = 10, 200  # in radii of the other units; a group may be a real village
SIDES = ("treated", "control")
# In the attrs of a table of cells: the notes on reading them, and the window with its unit.
RASTER_NOTES, RASTER_WINDOW, RASTER_CLASSES = "raster_notes", "raster_window", "raster_classes"
LeftOut = tuple[tuple[str, np.ndarray], ...]  # reasons, each with positions in the table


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


@dataclass(frozen=True, eq=False)
class Layout:
    """All N rows of a table, in a plane and in any number of regions."""

    table: pd.DataFrame
    plane: maps.Plane
    coords: np.ndarray  # (N, 2), not finite for a row that has no place in the plane
    region: np.ndarray  # (N,) a position in `names`, or −1. A stray keeps its own, if it has one.
    notes: Notes
    left_out: LeftOut = ()
    names: Sequence[str] = SIDES
    shapes: Sequence[Geometry] = ()  # a polygon for each name, or none at all
    ids: Sequence[Hashable] = ()  # the names as the user wrote them
    distances: pd.Series | None = None  # to the border, if the user gave them in place of the line

    @classmethod
    def of(cls, points: gpd.GeoDataFrame, plane: maps.Plane, notes: Notes) -> "Layout":
        """Points in a plane, before they have regions."""
        notes += map(Note, points.attrs.get(RASTER_NOTES, ()))
        present, coords = maps.has_shape(points.geometry), np.full((len(points), 2), np.nan)
        coords[present] = maps.locate(points.geometry[present], plane, notes)
        layout = cls(points, plane, coords, np.full(len(points), -1), notes)
        return layout.leave_out(~present, "no_location", "with no or an empty geometry.")

    @property
    def is_located(self) -> bool:
        """Whether the rows have locations. Otherwise `coords` are the signed distances, and 0."""
        return isinstance(self.table, gpd.GeoDataFrame)

    @property
    def distance_unit(self) -> str:
        """That of distances to the border."""
        return self.plane.unit if self.distances is None else f"units of {self.distances.name}"

    @property
    def kept(self) -> np.ndarray:
        """(N,) the rows that are not left out."""
        kept = np.ones(len(self.table), bool)
        for _, rows in self.left_out:
            kept[rows] = False
        return kept

    def distance_to(self, border: Geometry | None, rows: np.ndarray) -> np.ndarray:
        """Of the rows at these positions. It is infinite if there is no border yet."""
        if self.distances is not None:
            return self.distances.to_numpy()[rows]
        if border is None or not len(rows):
            return np.full(len(rows), np.inf)
        return nearest(border, self.coords[rows]).distance

    def leave_out(self, mask: np.ndarray, reason: str, why: str = "") -> "Layout":
        """Without the rows in a mask. `why` ends the note, unless that is made elsewhere."""
        if not len(rows := np.flatnonzero(mask & self.kept)):
            return self
        if why:
            self.notes.add(f"Left out {counted(len(rows), 'row')} {why}", reason)
        return replace(self, left_out=(*self.left_out, (reason, rows)))

    def without_strays(self, border: Geometry | None) -> "Layout":
        """Without the rows that lie absurdly far from the rest, and from any border."""
        kept, far = self.kept, np.zeros(len(self.table), bool)
        far[kept] = far_from_the_rest(self.table.geometry[kept], self.coords[kept], border)
        named = listed(self.table.index[far], 5)
        why = f"far from all other units, as failed geocodes are: {named}. Check their coordinates."
        return self.leave_out(far, "strays", why)


def located_shapes(points: gpd.GeoDataFrame, planar: bool) -> gpd.GeoSeries:
    """The shapes of the rows that have one, with their coordinates checked."""
    layer = maps.as_layer(points, "points")
    maps.check_coordinates(layer := layer[maps.has_shape(layer)], "points", planar)
    return layer
