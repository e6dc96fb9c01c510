"""Where every row of the user's table lies."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import geopandas as gpd
import numpy as np
import pandas as pd
from shapely import Geometry

from georddjax._support.messages import counted, listed
from georddjax._support.notes import Note, Notes
from georddjax.design import maps
from georddjax.design.strays import far_from_the_rest
from georddjax.geometry.offsets import nearest

SIDES = ("treated", "control")
# In the attrs of a table of cells: the notes on reading them, and the window with its unit.
RASTER_NOTES, RASTER_WINDOW, RASTER_CLASSES = "raster_notes", "raster_window", "raster_classes"
LeftOut = tuple[tuple[str, np.ndarray], ...]  # reasons, each with positions in the table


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
