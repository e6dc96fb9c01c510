"""The rows that are analysed, as arrays for the pure functions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import geopandas as gpd
import numpy as np
import pandas as pd

from georddjax._support.messages import counted, number
from georddjax.analysis.routes.choice import choose_route
from georddjax.analysis.routes.exact import Route
from georddjax.design.changes import Panel
from georddjax.design.clusters import check_clusters
from georddjax.design.counts import precisions
from georddjax.design.design import Design, check_side_sizes
from georddjax.design.layers import Overlay
from georddjax.design.maps import Plane
from georddjax.design.ties import copies
from georddjax.design.variables import Variables
from georddjax.geometry.lines import sentinel_positions
from georddjax.geometry.offsets import nearest, signed_distance
from georddjax.geometry.stretches import inhabited
from georddjax.gp.padding import subset
from georddjax.gp.units import Units
from georddjax.report.scene import Scene

SIDES = ("treated", "control")


def units_of(coords: np.ndarray, given: Variables) -> Units:
    """The variables as `Units`, with the outcome centred."""
    covariates = given.covariates if given.names else None
    if given.names and given.family:  # a rate depends on the covariates: take their average
        covariates = given.covariates - given.covariates.mean(axis=0)
    members = None if (ids := given.clusters) is None else np.eye(ids.max() + 1)[ids]
    return Units(coords, given.y - given.y.mean(), covariates, given.weights, members)


@dataclass(frozen=True)
class Sample:
    """Units in any number of regions."""

    coords: np.ndarray  # (n, 2) in the design's plane
    region: np.ndarray  # (n,) positions in `names`
    names: Sequence[str]
    shapes: Sequence[Any]  # a polygon for each name, or none at all
    plane: Plane
    variables: Variables
    route: Route
    n_sentinels: int

    def __post_init__(self) -> None:
        if (clusters := self.variables.clusters) is not None:
            check_clusters(clusters, self.region, self.variables.columns["cluster"])

    @cached_property
    def counts(self) -> np.ndarray:
        """The number of units in each region."""
        return np.bincount(self.region, minlength=len(self.names))

    @cached_property
    def origin(self) -> np.ndarray:
        """(2,) the point of the plane from which `units` and sentinels are measured."""
        return self.coords.mean(axis=0)

    @cached_property
    def observed(self) -> Units:
        """All units, with coordinates and outcome centred."""
        return units_of(self.coords - self.origin, self.variables)

    @property
    def units(self) -> Units:
        """The same as the papers' model takes them: for a family, its working outcomes."""
        return self.observed

    @property
    def outcomes(self) -> pd.Series:
        """The outcome as the user knows it, with its name and the rows' labels."""
        given = self.variables
        return pd.Series(given.y, given.labels, name=given.title())

    @cached_property
    def masks(self) -> list[np.ndarray]:
        """The rows of each region that has any."""
        return [self.region == index for index in np.flatnonzero(self.counts)]

    def split(self, **changes: Any) -> list[Units]:
        """Those regions' units, with any field replaced by other data on the same rows."""
        units = self.units.replace(**changes)
        return [subset(units, rows) for rows in self.masks]

    def for_likelihood(self, model: Any, **changes: Any) -> Sequence[Units]:
        """Likewise, as this model's likelihood takes them."""
        if changes or model.is_joint:
            return self.route.for_likelihood(self.split(**changes), model.is_joint)
        return self._for_likelihood

    @cached_property
    def _for_likelihood(self) -> Sequence[Units]:
        return self.route.for_likelihood(self.split())

    def take(self, rows: np.ndarray) -> Self:
        """The sample of the rows in a mask."""
        located = {"coords": self.coords[rows], "region": self.region[rows]}
        return replace(self, **located, variables=self.variables.take(rows))

    def scene(self) -> Scene:
        """What a map of the sample shows."""
        units = (self.coords, self.variables.y, self.region)
        return Scene(*units, self.names, self.shapes, self.variables.title(), self.plane.unit)

    def settings(self, **more: Any) -> dict[str, Any]:
        """The options that made the sample, and any others."""
        own = {"method": self.route.name, "length_unit": self.plane.unit}
        return self.variables.columns | own | {"n_sentinels": self.n_sentinels} | more


@dataclass(frozen=True)
class BorderSample(Sample):
    """Units at one border. Region 0 is the treated one."""

    design: Design
    border: Any  # that of the design, less any long stretch without units
    panel: Panel | None = None  # the rows of all periods, if the units are their changes
    working: Any = None  # once a family's model is fitted; its `regions` are one `Units`, by row

    @property
    def units(self) -> Units:
        return self.observed if self.working is None else self.working.regions

    def scene(self) -> Scene:
        return super().scene()._replace(border=self.border)

    def settings(self, **more: Any) -> dict[str, Any]:
        return super().settings(**dict(zip(SIDES, self.names, strict=True)), **more)

    @cached_property
    def sentinels(self) -> np.ndarray:
        """(R, 2) relative to `origin`."""
        return sentinel_positions(self.border, self.n_sentinels)[0] - self.origin

    @cached_property
    def sides(self) -> list[Units]:
        """The two sides as the cliff takes them."""
        return self.route.for_kriging(self.split(), self.sentinels)

    @cached_property
    def signed_distances(self) -> np.ndarray:
        """(n,) to the border, negative for controls."""
        return signed_distance(self.design.border, self.coords, self.region == 0)

    @property
    def at_border(self) -> tuple[Units, np.ndarray, np.ndarray]:
        """The units, their signed distances, and whether each is treated."""
        return self.observed, self.signed_distances, self.region == 0

    @cached_property
    def sides_for_checks(self) -> list[Units]:
        """The two sides as the further analyses take them."""
        return self.route.for_checks(self.split(), self.sentinels)

    def by_row(self, values: np.ndarray) -> np.ndarray:
        """Values over the sides' units, treated first, put back in the order of the rows."""
        ordered = np.empty(len(values))
        ordered[np.argsort(self.region, kind="stable")] = values
        return ordered

    def as_normal(self, model: Any) -> Any:
        """The fitted model as it applies to `units`."""
        return model if self.working is None else self.working.model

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

    def sentinel_table(self) -> gpd.GeoDataFrame:
        """A row for each sentinel, located in the CRS of the user's points."""
        points, distances, pieces = sentinel_positions(self.border, self.n_sentinels)
        located = gpd.points_from_xy(*points.T, crs=self.design.crs)
        table = gpd.GeoDataFrame({"distance": distances, "piece": pieces}, geometry=located)
        table = table.rename_axis("sentinel")
        return table if table.crs is None else table.to_crs(self.design.points.crs)


def border_sample(
    design: Design, variables: Variables, n_sentinels: int, method: str, notes: list[str]
) -> BorderSample:
    """Join a design and its variables."""
    coords, is_treated = design.coords[variables.kept], design.is_treated[variables.kept]
    check_side_sizes(is_treated, design.labels, notes)
    if variables.sizes is not None:
        variables = replace(variables, weights=precisions(coords, variables.y, variables.sizes))
    panel = None
    if variables.period is not None:
        panel = Panel(coords, is_treated, nearest(design.border, coords).distance, variables)
        coords, is_treated, variables = panel.from_before_to_after(notes)
    else:
        variables = _without_copies(design.coords, design.is_treated, variables, notes)
        coords, is_treated = design.coords[variables.kept], design.is_treated[variables.kept]
    check_side_sizes(is_treated, design.labels, notes)
    for name, values in zip(variables.names, variables.covariates.T, strict=True):
        if np.ptp(values[is_treated]) == 0 and np.ptp(values[~is_treated]) == 0:
            raise ValueError(
                f"Covariate {name!r} only tells the sides apart, so its effect cannot be told "
                "from the jump. Leave it out."
            )
    regions = (1 - is_treated, design.labels, design.regions or (), design._plane)
    route = _route(method, coords, 1 - is_treated, variables)
    border = inhabited(design.border, coords)
    if border is not design.border:
        notes.append(
            f"Only {number(border.length)} of the border's {number(design.border.length)} "
            f"{design._plane.unit} have units beside them. All averages are over that part."
        )
    return BorderSample(coords, *regions, variables, route, n_sentinels, design, border, panel)


def region_sample(
    found: Overlay, variables: Variables, method: str, n_sentinels: int, notes: list[str]
) -> Sample:
    """Join units in regions and their variables."""
    variables = _without_copies(found.coords, found.region, variables, notes)
    coords, region = found.coords[variables.kept], found.region[variables.kept]
    regions = (region, [*found.shapes], [*found.shapes.values()], found.plane)
    route = _route(method, coords, region, variables)
    return Sample(coords, *regions, variables, route, n_sentinels)


def _route(method: str, coords: np.ndarray, region: np.ndarray, given: Variables) -> Route:
    clusters = 0 if given.clusters is None else given.clusters.max() + 1
    # A family's working outcomes are found unit by unit, so its places cannot be merged.
    columns = None if given.is_latent else 1 + len(given.names) + clusters
    return choose_route(method, coords, region, columns)


def _without_copies(
    coords: np.ndarray, region: np.ndarray, variables: Variables, notes: list[str]
) -> Variables:
    given = (
        region[variables.kept],
        variables.y,
        variables.weights,
        variables.uptake,
        variables.clusters,
    )
    copied = copies(coords[variables.kept], [values for values in given if values is not None])
    if not copied.any():
        return variables
    notes.append(
        f"Left out {counted(copied.sum(), 'row')} that repeat the location and the outcome of an "
        "earlier row. Rows at one place hardly ever differ here, so they count as one. If they are "
        "separate observations, give one row for each place, with their number as its weight."
    )
    return variables.take(~copied)
