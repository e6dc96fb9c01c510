"""The rows that are analysed, as arrays for the pure functions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import geopandas as gpd
import numpy as np
import pandas as pd
from shapely import Geometry

from georddjax.design.changes import Panel
from georddjax.design.clusters import check_clusters
from georddjax.design.design import Design
from georddjax.design.layers import Overlay
from georddjax.design.maps import Plane
from georddjax.design.roles import Roles
from georddjax.design.selection import comparison
from georddjax.design.ties import without_copies
from georddjax.design.variables import Rows, Variables, read_variables
from georddjax.geometry.lines import sentinel_positions
from georddjax.gp.padding import subset
from georddjax.gp.units import Units
from georddjax.report.scene import Scene

SIDES = ("treated", "control")


class AtBorder(NamedTuple):
    """All that a robust estimate needs. The units' clusters are ids."""

    units: Units
    distance: np.ndarray  # (n,) to the border
    is_treated: np.ndarray  # (n,)

    def of(self, outcome: np.ndarray, adjusted: bool = True) -> "AtBorder":
        """With another outcome, and without the covariates unless it is to be `adjusted`."""
        covariates = self.units.covariates if adjusted else None
        return self._replace(units=self.units.replace(y=outcome, covariates=covariates))

    def without(self, rows: np.ndarray) -> "AtBorder":
        """With weight 0 for the rows in a mask, which keeps the shapes and so the programs."""
        return self._replace(units=self.units.replace(weights=self.units.weights * ~rows))

    def take(self, rows: np.ndarray) -> "AtBorder":
        """Only the rows in a mask."""
        return AtBorder(subset(self.units, rows), self.distance[rows], self.is_treated[rows])


def units_of(coords: np.ndarray, given: Variables) -> Units:
    """The variables as `Units`, with the coordinates and the outcome centred."""
    covariates = given.covariates if given.names else None
    if given.names and given.family:  # a rate depends on the covariates: take their average
        covariates = given.covariates - given.covariates.mean(axis=0)
    centred = coords - coords.mean(axis=0), given.y - given.y.mean()
    return Units(*centred, covariates, given.weights, given.clusters)


def at_border(rows: Rows) -> AtBorder:
    """The rows as the robust steps take them."""
    return AtBorder(units_of(rows.coords, rows.variables), rows.distance, rows.is_treated)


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
    border: Geometry  # the stretches along which the sides face each other
    distance: np.ndarray  # (n,) to the border
    window: float | None
    panel: Panel | None  # the rows of all periods, if the units are their changes

    def scene(self) -> Scene:
        return super().scene()._replace(border=self.border)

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
        return AtBorder(self.observed, self.distance, self.region == 0)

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
        shapes = self.design.points.geometry[self.variables.kept]
        side = np.take(SIDES, self.region)
        return gpd.GeoDataFrame({"side": side, **columns}, shapes.index, geometry=shapes.array)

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
    if not isinstance(design, Design):
        raise TypeError("design must come from Design.from_regions or Design.from_border.")
    notes += design.notes
    rows, border, panel = comparison(design, roles, window, notes)
    return BorderSample(
        coords=rows.coords,
        region=1 - rows.is_treated,
        names=design.labels,
        shapes=design.regions or (),
        plane=design._plane,
        variables=rows.variables,
        design=design,
        border=border,
        distance=rows.distance,
        window=None if window is None else float(window),
        panel=panel,
    )


def region_sample(found: Overlay, roles: Roles, notes: list[str]) -> Sample:
    """Join units in regions and the columns that the user named."""
    variables = read_variables(found.points, roles, notes)
    located = found.coords[variables.kept], found.region[variables.kept]
    variables = without_copies(
        Rows(*located, np.zeros(len(variables.y)), variables), notes
    ).variables
    return Sample(
        coords=found.coords[variables.kept],
        region=found.region[variables.kept],
        names=[*found.shapes],
        shapes=[*found.shapes.values()],
        plane=found.plane,
        variables=variables,
    )
