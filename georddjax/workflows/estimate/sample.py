"""The rows that are analysed, as arrays for the pure functions."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import geopandas as gpd
import numpy as np
import pandas as pd
from shapely import Geometry

from georddjax.columns.clusters import check_clusters
from georddjax.columns.roles import Roles
from georddjax.design.design import Design
from georddjax.design.layers import Overlay
from georddjax.design.maps import Plane
from georddjax.geometry.lines import sentinel_positions
from georddjax.gp.padding import subset
from georddjax.gp.units import Units, covariate_count
from georddjax.report.scene import Scene
from georddjax.sample.changes import Panel
from georddjax.sample.selection import comparison, read_rows
from georddjax.sample.ties import without_copies
from georddjax.sample.variables import Rows, Variables

SIDES = ("treated", "control")


class Room(NamedTuple):
    """Sizes to pad to, so that many estimates share one compiled program."""

    rows: int = 0  # on a side
    covariates: int = 0
    clusters: int = 0

    @classmethod
    def holding(cls, rows: Iterable[Rows]) -> "Room":
        """The least that has room for each of these."""
        sizes = [(0, 0, 0)]
        for one in rows:
            clusters, most = one.variables.clusters, np.bincount(one.is_treated).max()
            count = 0 if clusters is None else int(clusters.max()) + 1
            sizes.append((int(most), len(one.variables.names), count))
        return cls(*map(int, np.max(sizes, axis=0)))


class AtBorder(NamedTuple):
    """All that a robust estimate needs. The units' clusters are ids."""

    units: Units
    distance: np.ndarray  # (n,) to the border
    is_treated: np.ndarray  # (n,)
    room: Room = Room()
    family: str | None = None

    def of(self, outcome: np.ndarray, adjusted: bool = True) -> "AtBorder":
        """With another outcome, and without the covariates unless it is to be `adjusted`."""
        if adjusted:
            return self._replace(units=self.units.replace(y=outcome))
        alone = self.units.replace(y=outcome, covariates=None)
        return self._replace(units=alone, room=self.room._replace(covariates=self.width))

    @property
    def width(self) -> int:
        """The number of covariates, with any padding."""
        return max(self.room.covariates, covariate_count(self.units))

    def without(self, rows: np.ndarray) -> "AtBorder":
        """With weight 0 for the rows in a mask, which keeps the shapes and so the programs."""
        return self._replace(units=self.units.replace(weights=self.units.weights * ~rows))

    def take(self, rows: np.ndarray) -> "AtBorder":
        """Only the rows in a mask."""
        located = self.distance[rows], self.is_treated[rows]
        return AtBorder(subset(self.units, rows), *located, self.room, self.family)


def units_of(coords: np.ndarray, given: Variables) -> Units:
    """The variables as `Units`, with the coordinates and the outcome centred."""
    covariates = given.covariates if given.names else None
    if given.names and given.family:  # a rate depends on the covariates: take their average
        covariates = given.covariates - given.covariates.mean(axis=0)
    centred = coords - coords.mean(axis=0), given.y - given.y.mean()
    return Units(*centred, covariates, given.weights, given.clusters)


def at_border(rows: Rows, room: Room) -> AtBorder:
    """The rows as the robust steps take them."""
    units = units_of(rows.coords, rows.variables)
    return AtBorder(units, rows.distance, rows.is_treated, room, rows.variables.family)


@dataclass(frozen=True, kw_only=True)
class Sample:
    """Units in any number of regions."""

    coords: np.ndarray  # (n, 2) in the design's plane
    region: np.ndarray  # (n,) positions in `names`
    names: Sequence[str]
    shapes: Sequence[Geometry]  # a polygon for each name, or none at all
    plane: Plane
    variables: Variables

    def __post_init__(self) -> None:
        if (clusters := self.variables.clusters) is not None:
            check_clusters(clusters, self.region, self.variables.roles.cluster)

    @cached_property
    def counts(self) -> np.ndarray:
        """The number of units in each region."""
        return np.bincount(self.region, minlength=len(self.names))

    @cached_property
    def origin(self) -> np.ndarray:
        """(2,) the point of the plane from which `observed` and sentinels are measured."""
        return self.coords.mean(axis=0)

    @cached_property
    def observed(self) -> Units:
        """All units, with coordinates and outcome centred."""
        return units_of(self.coords, self.variables)

    @property
    def outcomes(self) -> pd.Series:
        """The outcome as the user knows it, with its name and the rows' labels."""
        given = self.variables
        return pd.Series(given.y, given.labels, name=given.title())

    @cached_property
    def masks(self) -> list[np.ndarray]:
        """The rows of each region that has any."""
        return [self.region == index for index in np.flatnonzero(self.counts)]

    def scene(self) -> Scene:
        """What a map of the sample shows."""
        units = (self.coords, self.variables.y, self.region)
        return Scene(*units, self.names, self.shapes, self.variables.title(), self.plane.unit)

    def settings(self) -> dict[str, object]:
        """The options that made the sample."""
        return self.variables.roles.settings() | {"length_unit": self.plane.unit}


@dataclass(frozen=True, kw_only=True)
class BorderSample(Sample):
    """Units at one border. Region 0 is the treated one."""

    design: Design
    faced: Geometry | None  # the stretches of the border along which the sides face each other
    distance: np.ndarray  # (n,) to the border
    window: float | None
    panel: Panel | None  # the rows of all periods, if the units are their changes
    room: Room = field(default_factory=Room)

    @property
    def border(self) -> Geometry:
        """`faced`, for a step that cannot do without the line."""
        if self.faced is None:
            raise ValueError(
                "This needs the line of the border, and a design from distances has none. Build "
                "the design from regions or from a border line."
            )
        return self.faced

    @property
    def rows(self) -> Rows:
        """The units that are compared."""
        return Rows(self.coords, self.region == 0, self.distance, self.variables)

    def scene(self) -> Scene:
        unit, located = self.design._distance_unit, self.design._is_located
        return super().scene()._replace(border=self.faced, distance_unit=unit, is_located=located)

    def settings(self) -> dict[str, object]:
        window = {} if self.window is None else {"window": self.window}
        return {**super().settings(), **dict(zip(SIDES, self.names, strict=True)), **window}

    @cached_property
    def signed_distances(self) -> np.ndarray:
        """(n,) to the border, negative for controls."""
        return np.where(self.region == 0, self.distance, -self.distance)

    @property
    def at_border(self) -> AtBorder:
        """The units as the robust steps take them."""
        located = self.distance, self.region == 0
        return AtBorder(self.observed, *located, self.room, self.variables.family)

    def take(self, rows: np.ndarray) -> Self:
        """The sample of the rows in a mask."""
        return replace(
            self,
            coords=self.coords[rows],
            region=self.region[rows],
            distance=self.distance[rows],
            variables=self.variables.take(rows),
        )

    def distinct_units(self) -> tuple[np.ndarray, np.ndarray]:
        """The locations and sides of the units that were read, with each counted once."""
        if self.panel is None:
            return self.coords, self.region == 0
        first = np.unique(self.panel.units, return_index=True)[1]
        return self.panel.coords[first], self.panel.is_treated[first]

    def unit_table(self, **columns: np.ndarray) -> gpd.GeoDataFrame:
        """A row for each unit, with the index and geometry of the user's points."""
        points, kept = self.design.points, self.variables.kept
        table = pd.DataFrame({"side": np.take(SIDES, self.region), **columns}, points.index[kept])
        if not self.design._is_located:
            return table
        return gpd.GeoDataFrame(table, geometry=points.geometry[kept].array)

    def sentinel_table(self, line: Geometry, count: int) -> gpd.GeoDataFrame:
        """A row for each of `count` sentinels on a line, in the CRS of the user's points."""
        points, distances, pieces = sentinel_positions(line, count)
        located = gpd.points_from_xy(*points.T, crs=self.design.crs)
        table = gpd.GeoDataFrame({"distance": distances, "piece": pieces}, geometry=located)
        table = table.rename_axis("sentinel")
        return table if table.crs is None else table.to_crs(self.design.points.crs)


def border_sample(
    design: Design, roles: Roles, window: float | None, notes: list[str]
) -> BorderSample:
    """Join a design and the columns that the user named."""
    return sample_of(design, read_rows(design, roles, window, notes), window, notes)


def sample_of(design: Design, read: Rows, window: float | None, notes: list[str]) -> BorderSample:
    """The same from rows that are already read, which may be only some of the design's."""
    rows, border, panel = comparison(design, read, window, notes)
    return BorderSample(
        coords=rows.coords,
        region=1 - rows.is_treated,
        names=design.labels,
        shapes=design.regions or (),
        plane=design._plane,
        variables=rows.variables,
        design=design,
        faced=border,
        distance=rows.distance,
        window=None if window is None else float(window),
        panel=panel,
    )


def region_sample(found: Overlay, variables: Variables) -> Sample:
    """Units in regions, with their variables."""
    located = found.coords[variables.kept], found.region[variables.kept]
    variables = without_copies(Rows(*located, np.zeros(len(variables.y)), variables), []).variables
    return Sample(
        coords=found.coords[variables.kept],
        region=found.region[variables.kept],
        names=[*found.shapes],
        shapes=[*found.shapes.values()],
        plane=found.plane,
        variables=variables,
    )
