"""A study's geography: the units, their sides, and the border between them."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field

import geopandas as gpd
import numpy as np
import pandas as pd
from pyproj import CRS
from shapely import Geometry

from georddjax._support.inputs import MIN_UNITS
from georddjax._support.messages import Message, counted, message_of, option
from georddjax.columns.answers import yes_or_no
from georddjax.columns.encoding import complete_rows, numbers
from georddjax.columns.lookup import column
from georddjax.design import maps
from georddjax.design.gaps import across_gaps
from georddjax.design.layers import overlay, usable_points
from georddjax.design.strays import without_strays
from georddjax.geometry.borders import outline, shared_border
from georddjax.geometry.lines import joined, parts, pieces
from georddjax.geometry.offsets import nearest


@dataclass(frozen=True, eq=False)
class Design:
    """Units at a border. Build one with `from_regions`, `from_border` or `from_distance`.

    Attributes:
        points: The rows that are used, as they were given.
        coords: (n, 2) their locations, in the plane in which distances are measured.
        is_treated: (n,) their sides.
        border: A shapely line in that plane, or None if only the distances to it are known.
        regions: The treated and the control polygon in that plane, or None.
        labels: The names of the treated and the control side.
        notes: What was left out, repaired or projected.
    """

    points: gpd.GeoDataFrame = field(repr=False)
    coords: np.ndarray = field(repr=False)
    is_treated: np.ndarray = field(repr=False)
    border: Geometry | None = field(repr=False)
    regions: tuple[Geometry, Geometry] | None = field(repr=False)
    labels: tuple[str, str]
    notes: tuple[str, ...]
    _plane: maps.Plane = field(repr=False)
    _distances: pd.Series | None = field(default=None, repr=False)  # as the user gave them

    def __post_init__(self) -> None:
        check_side_sizes(self.is_treated, self.labels, self.notes)

    @property
    def crs(self) -> CRS | None:
        """The CRS of `coords`, `border` and `regions`, or None if the data have none."""
        return self._plane.crs

    @property
    def _distance_unit(self) -> str:
        given = self._distances
        return self._plane.unit if given is None else f"units of {given.name}"

    @property
    def _is_located(self) -> bool:
        return isinstance(self.points, gpd.GeoDataFrame)

    @classmethod
    def from_regions(
        cls,
        points: gpd.GeoDataFrame,
        regions: gpd.GeoDataFrame,
        region_id: Hashable,
        treated: Hashable | Sequence[Hashable],
        control: Hashable | Sequence[Hashable] = None,
        *,
        tolerance: float | None = None,
        planar: bool = False,
    ) -> "Design":
        """Compare the units of two adjacent regions, or groups of regions.

        Args:
            points: A row for each unit, in any CRS. A polygon stands at its centroid.
            regions: Polygons, in any CRS. Rows with the same id are merged.
            region_id: The column of `regions` that identifies them.
            treated: The id of the treated region, or a list of ids. 19, 19.0 and "19" are the same.
            control: The same for the control side. None is all that is outside the treated side.
                A side that lies within the other is cut out of it.
            tolerance: The widest gap between the regions to bridge: in the points' unit of
                length, or in metres if they have to be projected.
            planar: Take coordinates as planar even if they look like degrees or are distorted.
        """
        notes: list[str] = []
        found = overlay(points, regions, region_id, [treated, control], planar, notes, tolerance)
        (first, a), (second, b) = found.shapes.items()
        try:
            border = outline(a) if control is None else shared_border(a, b, tolerance)
        except ValueError as error:
            raise ValueError(
                f"Regions {first!r} and {second!r}, in {found.plane.unit}: " + message_of(error)
            ) from None
        overlap = a.intersection(b).area / min(a.area, b.area)
        if overlap > 1e-4:
            notes.append(
                f"The regions overlap on {overlap:.2%} of the smaller one, whose outline is taken "
                "as the border there."
            )
        sides, labels = found.region == 0, (first, second)
        if control is not None and tolerance is None:
            border = across_gaps(border, (a, b), found.coords, sides, found.plane.unit, notes)
        return cls(
            found.points, found.coords, sides, border, (a, b), labels, (*notes,), found.plane
        )

    @classmethod
    def from_border(
        cls,
        points: gpd.GeoDataFrame,
        border: Geometry | gpd.GeoSeries,
        treated: Hashable,
        *,
        planar: bool = False,
    ) -> "Design":
        """Compare the units on the two sides of a line.

        Args:
            points: A row for each unit, in any CRS. A polygon stands at its centroid.
            border: A GeoSeries or GeoDataFrame of lines in any CRS, or a shapely line in the
                points' CRS.
            treated: The column of `points` that says who is treated: true or false, or 1 or 0.
            planar: Take coordinates as planar even if they look like degrees or are distorted.
        """
        notes: list[str] = []
        points = usable_points(points, planar, notes)
        treatment = column(points, treated, "treatment")
        if isinstance(border, Geometry):
            border = gpd.GeoSeries([border], crs=points.crs)
        layer = maps.as_layer(border, "border")
        if len(parts(layer, 1)) == 0:
            advice = Message("Design.from_regions, or pass their .boundary", "--region-id")
            raise ValueError("The border holds no line. For polygons use " + advice + ".")
        maps.check_same_world(points.geometry, layer, "border")
        maps.check_coordinates(layer, "border lines", planar or layer.crs == points.crs)
        plane = maps.choose_plane(points.crs, layer, planar, notes)
        coords = maps.locate(points.geometry, plane, notes)
        line = joined(pieces(plane.shapes(layer)))
        near = without_strays(points.geometry, coords, line, notes)
        points, coords, is_treated = (
            points[near],
            coords[near],
            yes_or_no(treatment[near], "Treatment column"),
        )
        labels = ("treated", "control")
        check_side_sizes(is_treated, labels, notes)
        _check_agreement(line, coords, is_treated, treated, notes)
        return cls(points, coords, is_treated, line, None, labels, (*notes,), plane)

    @classmethod
    def from_distance(
        cls,
        points: pd.DataFrame,
        distance: Hashable,
        treated: Hashable = None,
        *,
        planar: bool = False,
    ) -> "Design":
        """Compare units whose distance to the border is known, though the line itself is not.

        `estimate` and `compare` take such a design, with windows in the units of this column.

        Args:
            points: A row for each unit. With a geometry, the robust estimate also allows for the
                surface along the border. A plain DataFrame is a design in one dimension.
            distance: The column of distances. Unless `treated` is given they have a sign, and are
                0 or more on the treated side.
            treated: The column that says who is treated: true or false, or 1 or 0.
            planar: Take coordinates as planar even if they look like degrees or are distorted.
        """
        notes: list[str] = []
        if not isinstance(points, pd.DataFrame):
            maps.as_layer(points, "points")  # which says how to convert it
        located = isinstance(points, gpd.GeoDataFrame)
        points = usable_points(points, planar, notes) if located else points
        points = points[complete_rows([column(points, distance, "distance")], True, notes)]
        signed = numbers(column(points, distance, "distance"), "Distance")
        is_treated = _sides_by_distance(points, signed, distance, treated, notes)
        plane, far = maps.Plane(None), np.abs(signed)
        coords = np.column_stack([np.where(is_treated, far, -far), np.zeros(len(far))])
        near = np.ones(len(points), bool)
        if located:
            plane = maps.choose_plane(points.crs, points.geometry, planar, notes)
            coords = maps.locate(points.geometry, plane, notes)
            near = without_strays(points.geometry, coords, None, notes)
        given, labels = pd.Series(far[near], name=distance), ("treated", "control")
        return cls(
            points[near],
            coords[near],
            is_treated[near],
            None,
            None,
            labels,
            (*notes,),
            plane,
            given,
        )


def _sides_by_distance(
    points: pd.DataFrame, signed: np.ndarray, name: Hashable, treated: Hashable, notes: list[str]
) -> np.ndarray:
    has_sign = np.any(signed < 0) and np.any(signed > 0)
    if treated is None:
        if not has_sign:
            advice = Message("treated=", "--treatment")
            raise ValueError(
                f"The distances in {name!r} all have one sign, so they do not tell the sides. Name "
                "the column that does, with " + advice + "."
            )
        if on_it := np.sum(signed == 0):
            notes.append(f"Counted {counted(on_it, 'row')} at a distance of 0 as treated.")
        return signed >= 0
    is_treated = yes_or_no(column(points, treated, "treatment"), "Treatment column")
    agree = ((signed > 0) == is_treated)[signed != 0]
    if has_sign and (wrong := min(agree.sum(), (~agree).sum())):
        notes.append(
            f"Warning: column {treated!r} disagrees with the sign of {name!r} for "
            f"{counted(wrong, 'unit')}, and was followed. If the border only shifts who is "
            "treated, leave it out here, and give it as " + option("fuzzy") + "."
        )
    return is_treated


def check_side_sizes(is_treated: np.ndarray, labels: tuple[str, str], notes: Sequence[str]) -> None:
    """Refuse a side that is too small to fit a surface to."""
    for role, label, rows in zip(
        ("treated", "control"), labels, (is_treated, ~is_treated), strict=True
    ):
        if rows.sum() < MIN_UNITS:
            name = "" if label == role else f" (region {label!r})"
            left_out = " ".join(note for note in notes if note.startswith("Left out"))
            raise ValueError(
                f"Too few units: the {role} side{name} has {counted(rows.sum(), 'unit')}, and "
                f"needs at least {MIN_UNITS}. Add data or choose a larger region. {left_out}"
            )


def _check_agreement(
    border: Geometry, coords: np.ndarray, is_treated: np.ndarray, name: Hashable, notes: list[str]
) -> None:
    """Compare the treatment column with the side of the line on which each unit lies."""
    found = nearest(border, coords)
    if found.distance.min() > np.ptp(coords, axis=0).max():
        raise ValueError(
            f"The border is far from every unit (at least {found.distance.min():.4g} away). Check "
            "the CRS of each, and whether longitude and latitude are swapped in one."
        )
    # Which side of each piece is the treated one is decided by its units' majority.
    votes = found.side * np.where(is_treated, 1, -1)
    wrong = np.sum(votes * np.where(np.bincount(found.piece, votes) < 0, -1, 1)[found.piece] < 0)
    beside = np.sum(found.side != 0)
    if beside and not {1, -1} <= set(np.unique(found.side)) and found.piece.max() == 0:
        wrong = max(wrong, beside // 2)
    message = f"Column {name!r} disagrees with the border for {counted(wrong, 'unit')}"
    fuzzy = (
        "If the border only shifts who is treated, give the side of the line as the treatment, "
        "and this column as " + Message("estimate(..., fuzzy=...).", "--fuzzy.")
    )
    if wrong > 0.2 * beside:
        raise ValueError(
            f"{message} of the {beside:,} beside it: they are on the other group's side. Check the "
            "column and the line. " + fuzzy
        )
    if wrong:
        notes.append(
            f"{message}, on the other group's side of it. The column was followed. " + fuzzy
        )
