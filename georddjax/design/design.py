"""A study's geography: the units, their sides, and the border or their distances to it."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import geopandas as gpd
import numpy as np
import pandas as pd
from pyproj import CRS
from shapely import Geometry

from georddjax._support.inputs import MIN_UNITS
from georddjax._support.lazy import once
from georddjax._support.messages import (
    Message,
    Note,
    Notes,
    counted,
    listed,
    message_of,
    number,
    option,
)
from georddjax.columns.encoding import answers, complete_rows, numbers, yes_or_no
from georddjax.columns.lookup import column
from georddjax.design import maps
from georddjax.design.layout import SIDES, Layout, located_shapes
from georddjax.design.regions import across_gaps, overlay
from georddjax.geometry.borders import outline, shared_border
from georddjax.geometry.lines import joined, nearest, parts, pieces
from georddjax.identified import NotIdentified

_FEW_CODES = 3
_USUAL_CODES = [-1, *(sign * (10**digits - 1) for digits in range(1, 8) for sign in (1, -1))]
_AS_MISSING = "If that is a code for none found, make those distances missing."


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """Units at a border. Build one with `from_regions`, `from_border` or `from_distance`.

    Attributes:
        border: A shapely line in the plane of `coords`, or None if only distances to it are known.
    """

    border: Geometry | None
    _layout: Layout

    def __post_init__(self) -> None:
        check_side_sizes(self.is_treated, self.labels, self._layout.notes)

    def __repr__(self) -> str:
        return f"Design(labels={self.labels!r}, notes={self.notes!r})"

    @property
    @once
    def points(self) -> gpd.GeoDataFrame:
        """The rows that have a side, as they were given."""
        return self._layout.table[self._layout.kept]

    @property
    @once
    def coords(self) -> np.ndarray:
        """(n, 2) their locations, in the plane in which distances are measured."""
        return self._layout.coords[self._layout.kept]

    @property
    @once
    def is_treated(self) -> np.ndarray:
        """(n,) their sides."""
        return self._layout.region[self._layout.kept] == 0

    @property
    def regions(self) -> tuple[Geometry, ...] | None:
        """The treated and the control polygon in that plane, or None."""
        return tuple(self._layout.shapes) or None

    @property
    def labels(self) -> tuple[str, ...]:
        """The names of the treated and the control side."""
        return tuple(self._layout.names)

    @property
    def notes(self) -> tuple[str, ...]:
        """What was left out, repaired or projected."""
        return tuple(self._layout.notes.shown())

    @property
    def crs(self) -> CRS | None:
        """The CRS of `coords`, `border` and `regions`, or None if the data have none."""
        return self._layout.plane.crs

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
        layout = overlay(points, regions, region_id, [treated, control], planar, tolerance)
        (first, second), (a, b) = layout.names, layout.shapes
        try:
            border = outline(a) if control is None else shared_border(a, b, tolerance)
        except ValueError as error:
            raise ValueError(
                f"Regions {first!r} and {second!r}, in {layout.plane.unit}: " + message_of(error)
            ) from None
        overlap = a.intersection(b).area / min(a.area, b.area)
        if overlap > 1e-4:
            layout.notes.add(
                f"The regions overlap on {overlap:.2%} of the smaller one, whose outline is taken "
                "as the border there."
            )
        if control is not None and tolerance is None:
            border = across_gaps(border, layout, (0, 1), layout.notes)
        return cls(border, layout)

    @classmethod
    def from_border(
        cls,
        points: gpd.GeoDataFrame,
        border: Geometry | gpd.GeoSeries,
        treated: Hashable,
        *,
        planar: bool = False,
        drop_missing: bool = False,
    ) -> "Design":
        """Compare the units on the two sides of a line.

        Args:
            points: A row for each unit, in any CRS. A polygon stands at its centroid.
            border: A GeoSeries or GeoDataFrame of lines in any CRS, or a shapely line in the
                points' CRS.
            treated: The column of `points` that says who is treated: true or false, or 1 or 0.
            planar: Take coordinates as planar even if they look like degrees or are distorted.
            drop_missing: Leave out the rows that lack `treated`. Otherwise they are an error.
        """
        located, notes = located_shapes(points, planar), Notes()
        treatment = column(points, treated, "treatment")
        if isinstance(border, Geometry):
            border = gpd.GeoSeries([border], crs=points.crs)
        layer = maps.as_layer(border, "border")
        if len(parts(layer, 1)) == 0:
            advice = Message("Design.from_regions, or pass their .boundary", "--region-id")
            raise ValueError("The border holds no line. For polygons use " + advice + ".")
        maps.check_same_world(located, layer, "border")
        maps.check_coordinates(layer, "border lines", planar or layer.crs == points.crs)
        plane = maps.choose_plane(points.crs, layer, planar, notes)
        line = joined(pieces(plane.shapes(layer)))
        layout = Layout.of(points, plane, notes).without_strays(line)
        design = cls(line, _with_sides(layout, treatment, drop_missing))
        _check_agreement(line, design.coords, design.is_treated, treated, notes)
        return design

    @classmethod
    def from_distance(
        cls,
        points: pd.DataFrame,
        distance: Hashable,
        treated: Hashable = None,
        *,
        planar: bool = False,
        drop_missing: bool = False,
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
            drop_missing: Leave out the rows that lack `treated`. Otherwise they are an error.
        """
        notes, size = Notes(), len(points) if isinstance(points, pd.DataFrame) else 0
        if isinstance(points, gpd.GeoDataFrame) or not isinstance(points, pd.DataFrame):
            located = located_shapes(points, planar)  # which says how to convert any other frame
            plane = maps.choose_plane(points.crs, located, planar, notes)
            layout = Layout.of(points, plane, notes).without_strays(None)
        else:
            layout = Layout(points, maps.Plane(None), np.zeros((size, 2)), np.full(size, -1), notes)
        given, signed = column(points, distance, "distance"), np.full(size, np.nan)
        layout = _with_a_value(layout, given)
        known = given.notna().to_numpy() & np.isfinite(layout.coords).all(axis=1)
        signed[known] = numbers(given[known], "Distance")
        if treated is None:
            region = _sides_by_sign(signed, distance, notes)
        else:
            layout = _with_sides(layout, column(points, treated, "treatment"), drop_missing)
            region = layout.region
            _check_distances(
                signed[layout.kept], region[layout.kept] == 0, distance, treated, notes
            )
        far = pd.Series(np.abs(signed), name=distance)
        if not layout.is_located:
            layout.coords[:, 0] = np.where(region == 0, far, -far)
        return cls(None, replace(layout, region=np.where(known, region, -1), distances=far))


def _with_a_value(layout: Layout, values: pd.Series) -> Layout:
    complete_rows([values[layout.kept]], drop_missing=True, notes=layout.notes)
    return layout.leave_out(values.isna().to_numpy(), "missing")


def _with_sides(layout: Layout, treatment: pd.Series, drop_missing: bool) -> Layout:
    layout = _with_a_value(layout, treatment) if drop_missing else layout
    yes_or_no(treatment[layout.kept], "Treatment column")  # the other rows may hold anything
    region = np.nan_to_num(1 - answers(treatment), nan=-1).astype(int)
    return replace(layout, region=np.where(np.isfinite(layout.coords).all(axis=1), region, -1))


def check_side_sizes(is_treated: np.ndarray, labels: Sequence[str], notes: Sequence[Note]) -> None:
    """Refuse a side that is too small to fit a surface to."""
    for role, label, rows in zip(SIDES, labels, (is_treated, ~is_treated), strict=True):
        if rows.sum() < MIN_UNITS:
            name = "" if label == role else f" (region {label!r})"
            by_rules = " ".join(note.shown() for note in notes if note.rule)
            raise NotIdentified(
                f"Too few units: the {role} side{name} has {counted(rows.sum(), 'unit')}, and "
                f"needs at least {MIN_UNITS}. Add data or choose a larger region. {by_rules}"
            )


def _check_agreement(
    border: Geometry, coords: np.ndarray, is_treated: np.ndarray, name: Hashable, notes: Notes
) -> None:
    """Compare the treatment column with the side of the line on which each unit lies."""
    feet = nearest(border, coords)
    if feet.distance.min() > np.ptp(coords, axis=0).max():
        raise ValueError(
            f"The border is far from every unit (at least {feet.distance.min():.4g} away). Check "
            "the CRS of each, and whether longitude and latitude are swapped in one."
        )
    # Which side of each piece is the treated one is decided by its units' majority.
    votes = feet.side * np.where(is_treated, 1, -1)
    wrong = np.sum(votes * np.where(np.bincount(feet.piece, votes) < 0, -1, 1)[feet.piece] < 0)
    beside = np.sum(feet.side != 0)
    if beside and not {1, -1} <= set(np.unique(feet.side)) and feet.piece.max() == 0:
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
        notes.add(f"{message}, on the other group's side of it. The column was followed. " + fuzzy)


# A column that is said to hold distances to the border, and whether it can.


def _sides_by_sign(signed: np.ndarray, name: Hashable, notes: Notes) -> np.ndarray:
    """(n,) 0 for the treated rows, which are those at 0 or more, and 1 for the others."""
    if not (np.any(signed < 0) and np.any(signed > 0)):
        raise ValueError(
            f"The distances in {name!r} all have one sign, so they do not tell the sides. If the "
            "border is not at 0, subtract its position. Otherwise name the column of sides, with "
            + Message("treated=", "--treatment")
            + "."
        )
    if codes := _codes(signed):
        notes.warn(f"the only negative distances in {name!r} are {codes}. {_AS_MISSING}")
    else:
        _warn_of_heaps(signed, name, notes)
    if on_it := np.sum(signed == 0):
        notes.add(f"Counted {counted(on_it, 'row')} at a distance of 0 as treated.")
    return 1 * (signed < 0)


def _check_distances(
    signed: np.ndarray, is_treated: np.ndarray, name: Hashable, treated: Hashable, notes: Notes
) -> None:
    """Compare the distances, with or without a sign, with the column of sides."""
    sides = signed[is_treated], signed[~is_treated]
    if not all(map(len, sides)):
        return
    if all(np.any(side > 0) for side in sides) and (codes := _codes(signed)):
        raise ValueError(
            f"The distances in {name!r} have no sign on either side, but include {codes}. "
            + _AS_MISSING
        )
    _warn_of_heaps(signed, name, notes)
    agree = ((signed > 0) == is_treated)[signed != 0]
    has_sign = np.any(signed < 0) and np.any(signed > 0)
    wrong = min(agree.sum(), (~agree).sum()) if has_sign else 0
    low, high = sorted(sides, key=np.median)
    is_off_centre = wrong > 0.01 * len(signed) if has_sign else low.max() * high.min() > 0
    if is_off_centre and low.max() <= high.min() and np.ptp(signed) > 0:
        raise ValueError(
            f"Column {name!r} is no distance to the border: {treated!r} changes where it is about "
            f"{number((low.max() + high.min()) / 2)}, and the two sides' values do not overlap. "
            "Subtract that threshold, so that the border is at 0."
        )
    if wrong:
        notes.warn(
            f"column {treated!r} disagrees with the sign of {name!r} for "
            f"{counted(wrong, 'unit')}, and was followed. If the border only shifts who is "
            "treated, leave it out here, and give it as " + option("fuzzy") + "."
        )
    elif is_off_centre and np.quantile(low, 0.9) < np.quantile(high, 0.1):
        notes.warn(
            f"the two sides' distances in {name!r} hardly overlap, so one side is extrapolated "
            "far. If the column is a position, and the border is not at 0, subtract that threshold."
        )


def _codes(signed: np.ndarray) -> str:
    """The negative values, if they are so few beside the others that they look like codes."""
    negative, positive = (np.unique(signed[rows]) for rows in (signed < 0, signed > 0))
    is_few = len(negative) <= min(_FEW_CODES, len(positive) / 10)
    is_heap = np.sum(signed < 0) > len(negative) or np.all(negative == np.round(negative))
    return listed(f"{x:g}" for x in negative) if is_few and is_heap else ""


def _warn_of_heaps(signed: np.ndarray, name: Hashable, notes: Notes) -> None:
    """Of values such as −999 that are far commoner than any other, or lie far beyond them all."""
    values, counts = np.unique(signed[~np.isnan(signed)], return_counts=True)
    if (is_usual := np.isin(values, _USUAL_CODES)).mean() < 0.2:
        is_far = np.abs(values) > 5 * np.abs(values[~is_usual]).max()
        if len(odd := values[is_usual & (is_far | (counts > 5 * counts[~is_usual].max()))]):
            codes = listed(f"{x:.0f}" for x in odd)
            notes.warn(f"the distances in {name!r} stand out at {codes}. {_AS_MISSING}")
