"""A study's geography: the units, their sides, and the border between them."""

from dataclasses import dataclass, field
from typing import Any

import geopandas as gpd
import numpy as np
from shapely import Geometry

from georddjax._support.inputs import MIN_UNITS
from georddjax._support.messages import Message, counted, message_of
from georddjax.design import maps
from georddjax.design.answers import yes_or_no
from georddjax.design.columns import column
from georddjax.design.gaps import across_gaps
from georddjax.design.layers import overlay, usable_points
from georddjax.design.strays import without_strays
from georddjax.geometry.borders import outline, shared_border
from georddjax.geometry.lines import joined, parts, pieces
from georddjax.geometry.offsets import nearest


@dataclass(frozen=True, eq=False)
class Design:
    """Units on two sides of a border. Build one with `from_regions` or `from_border`.

    Attributes:
        points: The rows that are used, as they were given.
        coords: (n, 2) their locations, in the plane in which distances are measured.
        is_treated: (n,) their sides.
        border: A shapely line in that plane.
        regions: The treated and the control polygon in that plane, or None.
        labels: The names of the treated and the control side.
        notes: What was left out, repaired or projected.
    """

    points: gpd.GeoDataFrame = field(repr=False)
    coords: np.ndarray = field(repr=False)
    is_treated: np.ndarray = field(repr=False)
    border: Geometry = field(repr=False)
    regions: tuple[Geometry, Geometry] | None = field(repr=False)
    labels: tuple[str, str]
    notes: tuple[str, ...]
    _plane: maps.Plane = field(repr=False)

    def __post_init__(self) -> None:
        check_side_sizes(self.is_treated, self.labels, self.notes)

    @property
    def crs(self) -> Any:
        """The CRS of `coords`, `border` and `regions`, or None if the data have none."""
        return self._plane.crs

    @classmethod
    def from_regions(
        cls,
        points: gpd.GeoDataFrame,
        regions: gpd.GeoDataFrame,
        region_id: Any,
        treated: Any,
        control: Any = None,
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
        cls, points: gpd.GeoDataFrame, border: Any, treated: Any, *, planar: bool = False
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


def check_side_sizes(is_treated: np.ndarray, labels: tuple[str, str], notes: Any) -> None:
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
    border: Geometry, coords: np.ndarray, is_treated: np.ndarray, name: Any, notes: list[str]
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
