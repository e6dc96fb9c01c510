"""Where the units of a design would lie, worked out from its map before there are any units."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from pyproj import CRS, Transformer
from shapely import Geometry

from georddjax._support.messages import Message, Note, Notes, counted, listed, option
from georddjax.design import maps
from georddjax.design.layout import Layout
from georddjax.design.regions import across_gaps, in_plane, shared_borders
from georddjax.geometry.borders import outline, shared_border
from georddjax.geometry.lines import joined, nearest, parts, pieces

Side = Hashable | Sequence[Hashable]

_COMPASS = {"north": (0, 1), "east": (1, 0), "south": (0, -1), "west": (-1, 0)}
_LEAST_SLANT = 0.2  # the sine of a line's angle to a compass direction, for a side to face that way
_MOST_TALLIED, _CHORDS = 4, 200
_PROBES = 30  # across each region, to stand for evenly spread units


@dataclass(frozen=True)
class Vicinity:
    """Borders in a plane, and all the lines at which treatment may change."""

    plane: maps.Plane
    borders: Sequence[Geometry]
    edges: Sequence[Geometry]
    described: str  # the borders, in words
    land: Geometry | None = None  # the regions, if no unit outside them is of use
    gaps: Sequence[Note] = ()  # warnings on stretches too far apart to count as border
    treated_side: int = 0  # of a line: 1 for its left, −1 for its right
    regions: Mapping[str, Geometry] = field(default_factory=dict)

    def tally(self, coords: np.ndarray) -> str:
        """A sentence on how many of some cells lie on each side."""
        if self.regions:
            inside = shapely.STRtree(shapely.points(coords)).query(
                [*self.regions.values()], "contains"
            )
            counts = np.bincount(inside[0], minlength=len(self.regions))
            most = sorted(np.argsort(-counts, kind="stable")[:_MOST_TALLIED])
            tally = {f"in {[*self.regions][index]}": int(counts[index]) for index in most}
        else:
            side = nearest(joined(self.borders), coords).side * (self.treated_side or 1)
            names = ("treated", "control") if self.treated_side else ("one", "other")
            tally = {
                f"on the {x} side": int(np.sum(side == s))
                for x, s in zip(names, (1, -1), strict=True)
            }
        if rest := len(coords) - sum(tally.values()):
            tally["elsewhere"] = rest
        return "There are " + ", ".join(f"{n:,} {where}" for where, n in tally.items()) + "."

    def sides(self, coords: np.ndarray) -> np.ndarray:
        """(n,) 1 on a line's treated side, −1 on the other, and 0 beyond its ends."""
        return nearest(joined(self.borders), coords).side * self.treated_side


def vicinity_of(
    shapes: gpd.GeoDataFrame | gpd.GeoSeries | Geometry,
    crs: CRS,
    region_id: Hashable,
    sides: tuple[Side, Side],
    planar: bool,
    tolerance: float | None,
) -> Vicinity:
    """For units in `crs`, in the plane that their design will have."""
    shapes = gpd.GeoSeries([shapes], crs=crs) if isinstance(shapes, Geometry) else shapes
    layer = maps.as_layer(shapes, "regions_or_border")
    if layer.crs is None:
        raise ValueError(
            "The map has no CRS, so it cannot be laid over the raster. Give it one with "
            + Message("set_crs().", "--regions-crs.")
        )
    if len(parts(layer, 2)) == 0:
        if region_id is not None or sides[1] is not None:
            raise ValueError(
                "The map holds no polygons, so leave out "
                + (option("region_id") + " and " + option("control") + ".")
            )
        return _of_line(layer, crs, sides[0], planar)
    wanted = None if all(side is None for side in sides) else [*sides]
    if wanted and (region_id is None or sides[0] is None):
        raise ValueError(
            "To choose among regions, give "
            + option("region_id")
            + " and "
            + option("treated")
            + "."
        )
    if region_id is None:
        region_id = "row"
        shapes = gpd.GeoDataFrame(
            {region_id: [f"row {number}" for number in range(len(layer))]}, geometry=layer.array
        )
    # The design repairs and projects the regions again, and says so then.
    units = gpd.GeoSeries(crs=crs)
    plane, regions, _ = in_plane(units, shapes, region_id, wanted, planar, tolerance, Notes())
    return _of_regions(_evenly_filled(plane, regions), wanted is not None, tolerance)


def _of_regions(layout: Layout, is_chosen: bool, tolerance: float | None) -> Vicinity:
    regions, names, gaps = layout.shapes, layout.names, Notes()
    edges = [outline(region) for region in regions]
    if is_chosen and len(regions) == 2:
        border = shared_border(regions[0], regions[1], tolerance)
        borders = [across_gaps(border, layout, (0, 1), gaps) if tolerance is None else border]
        alone, described = [], f"the border between {names[0]} and {names[1]}"
    else:
        borders, has_neighbour = [], set[int]()
        for pair, border, on_gaps in shared_borders(layout, tolerance):
            borders.append(border)
            has_neighbour.update(pair)
            between = " (This is at the border of {} and {}.)".format(*(names[x] for x in pair))
            gaps += [note._replace(text=note.text + between) for note in on_gaps]
        alone = [edge for index, edge in enumerate(edges) if index not in has_neighbour]
        count = "border" if len(borders) == 1 else counted(len(borders), "border")
        shared = f"the {count} between adjacent regions"
        outlines = f"the outline of {counted(len(alone), 'region')} with no neighbour"
        described = " or ".join([shared] * bool(borders) + [outlines] * bool(alone))
        described = f"the outline of {names[0]}" if is_chosen else described
    warnings = [note for note in gaps if note.severity == "warning"][:1]
    named = dict(zip(names, regions, strict=True))
    land = shapely.union_all(regions) if borders else None
    return Vicinity(layout.plane, borders + alone, edges, described, land, warnings, regions=named)


def _evenly_filled(plane: maps.Plane, regions: dict[str, Geometry]) -> Layout:
    """Regions with units all over them, by which the gaps between them are judged."""
    steps = (np.arange(_PROBES) + 0.5) / _PROBES
    shares, inside = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2), []
    for region in regions.values():
        low, high = np.reshape(region.bounds, (2, 2))
        probes = low + shares * (high - low)
        inside.append(probes[shapely.contains_xy(region, probes)])
    index = np.repeat(np.arange(len(inside)), [*map(len, inside)])
    coords, shapes = np.concatenate(inside), [*regions.values()]
    return Layout(pd.DataFrame(), plane, coords, index, Notes(), names=[*regions], shapes=shapes)


def _of_line(layer: gpd.GeoSeries, crs: CRS, treated: Side, planar: bool) -> Vicinity:
    if len(parts(layer, 1)) == 0:
        raise ValueError("The map holds neither polygons nor lines. Give regions, or a border.")
    maps.check_coordinates(layer, "border lines", planar)
    plane = maps.choose_plane(crs, layer, planar, Notes())
    lines = pieces(plane.shapes(layer))
    side = 0 if treated is None else _side_towards(lines, plane.crs or crs, treated)
    return Vicinity(plane, lines, lines, "the border", treated_side=side)


def _side_towards(lines: Sequence[Geometry], crs: CRS, direction: Side) -> int:
    """1 if the left of the lines faces that way, and −1 if their right does."""
    name = str(direction).lower()
    if name not in _COMPASS:
        raise ValueError(
            "For a border line, "
            + option("treated")
            + f" is the side's direction: one of {listed(_COMPASS)}, and not {direction!r}."
        )
    facing, along = np.transpose([_extents(line, crs, _COMPASS[name]) for line in lines])
    spans, length = np.hypot(facing, along).sum(), sum(line.length for line in lines)
    is_clear = abs(facing.sum()) > max(_LEAST_SLANT * spans, length / 100)
    if not is_clear or np.any(facing * facing.sum() <= 0):
        raise ValueError(
            f"The border has no clear {name} side: it runs that way itself, or it is a ring, or "
            "its pieces run different ways. Name another direction, or give the regions as "
            "polygons, or give a raster that says which cells are treated."
        )
    return int(np.sign(facing.sum()))


def _extents(line: Geometry, crs: CRS, compass: tuple[int, int]) -> tuple[float, float]:
    """How far a line runs with that direction of the globe on its left, and how far along it.

    The axes of a CRS may point any way, and near a pole north turns along the line.
    """
    shares = np.linspace(0, 1, _CHORDS + 1)
    points = shapely.get_coordinates(shapely.line_interpolate_point(line, shares, normalized=True))
    chords, middles = np.diff(points, axis=0) @ [1, 1j], (points[1:] + points[:-1]) / 2
    to_globe = Transformer.from_crs(crs, crs.geodetic_crs, always_xy=True)
    degrees = np.column_stack(to_globe.transform(*middles.T))
    ends = [
        np.column_stack(to_globe.transform(east, north, direction="INVERSE"))
        for east, north in ((degrees + x * np.array(compass)).T for x in (1e-5, -1e-5))
    ]
    towards = np.nan_to_num(ends[0] - ends[1], posinf=0, neginf=0) @ [1, 1j]
    total = np.sum(np.exp(1j * np.angle(towards)) * chords.conj())
    return total.imag, total.real
