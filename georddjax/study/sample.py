"""A design's data as arrays for the pure functions."""

from dataclasses import dataclass
from functools import cached_property

import geopandas as gpd
import numpy as np

from georddjax.geometry.lines import sentinel_positions
from georddjax.geometry.offsets import signed_distance
from georddjax.gp.units import Units
from georddjax.study import modelling, routes
from georddjax.study.design import Design, check_side_sizes
from georddjax.study.variables import Variables

SIDES = ("treated", "control")


@dataclass(frozen=True)
class Sample:
    """The rows that are analysed. Coordinates are relative to `origin`, and outcomes centred."""

    design: Design
    variables: Variables
    origin: np.ndarray  # (2,) in the design's plane
    units: Units
    is_treated: np.ndarray  # (n,)
    sentinels: np.ndarray  # (R, 2)
    distances: np.ndarray  # (R,) along the border
    pieces: np.ndarray  # (R,) the piece of the border that each sentinel is on
    exact: bool

    @property
    def coords(self) -> np.ndarray:
        """(n, 2) in the design's plane."""
        return self.design.coords[self.variables.kept]

    @property
    def masks(self) -> tuple[np.ndarray, np.ndarray]:
        """The treated rows, and the control rows."""
        return self.is_treated, ~self.is_treated

    @property
    def unpadded(self) -> list[Units]:
        """The treated and the control units."""
        return [modelling.subset(self.units, rows) for rows in self.masks]

    @cached_property
    def sides(self) -> list[Units]:
        """The two sides as the cliff takes them: padded, or merged into cells."""
        return (
            self.split(self.units) if self.exact else routes.merged(self.unpadded, self.sentinels)
        )

    @cached_property
    def signed_distances(self) -> np.ndarray:
        """(n,) to the border, negative for controls."""
        return signed_distance(self.design.border, self.coords, self.is_treated)

    def split(self, units: Units) -> list[Units]:
        """Any data on these rows, as two padded sides."""
        return modelling.padded_regions([modelling.subset(units, rows) for rows in self.masks])

    def by_row(self, values: np.ndarray) -> np.ndarray:
        """Values over the padded sides, treated first, put back in the order of the rows."""
        ordered = np.empty(len(self.is_treated))
        for rows, part in zip(self.masks, np.split(values, [len(self.sides[0].y)]), strict=True):
            ordered[rows] = part[: rows.sum()]
        return ordered

    def unit_table(self, **columns: np.ndarray) -> gpd.GeoDataFrame:
        """A row for each unit, with the index and geometry of the user's points."""
        shapes = self.design.points.geometry[self.variables.kept]
        side = np.where(self.is_treated, *SIDES)
        return gpd.GeoDataFrame({"side": side, **columns}, shapes.index, geometry=shapes.array)


def build_sample(
    design: Design, variables: Variables, n_sentinels: int, method: str, notes: list[str]
) -> Sample:
    """Join a design and its variables."""
    coords, is_treated = design.coords[variables.kept], design.is_treated[variables.kept]
    check_side_sizes(is_treated, design.labels, notes)
    exact = routes.is_exact(method, [is_treated.sum(), (~is_treated).sum()])
    for name, values in zip(variables.names, variables.covariates.T, strict=True):
        if np.ptp(values[is_treated]) == 0 and np.ptp(values[~is_treated]) == 0:
            raise ValueError(
                f"Covariate {name!r} only tells the sides apart, so its effect cannot be told "
                "from the jump. Leave it out."
            )
    origin = coords.mean(axis=0)
    sentinels, distances, pieces = sentinel_positions(design.border, n_sentinels)
    units = modelling.centred_units(coords, variables)
    return Sample(
        design, variables, origin, units, is_treated, sentinels - origin, distances, pieces, exact
    )
