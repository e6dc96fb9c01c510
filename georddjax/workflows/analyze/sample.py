"""A sample as the papers' formulas take it: along a route, and with sentinels."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Self

import numpy as np
from jax import Array
from shapely import Geometry

from georddjax.geometry.lines import sentinels
from georddjax.geometry.stretches import averaged_over
from georddjax.gp.model import BorderModel
from georddjax.gp.padding import subset
from georddjax.gp.units import Units
from georddjax.rischard.levels import Working
from georddjax.sample.ties import copies
from georddjax.workflows.analyze.options import Options
from georddjax.workflows.analyze.routes.choice import choose_route
from georddjax.workflows.analyze.routes.exact import Route
from georddjax.workflows.analyze.tables import Unfittable
from georddjax.workflows.estimate.sample import BorderSample, Sample

_MOST_CLUSTERS, _MOST_ENTRIES = 2000, 5e7  # each cluster is a column over all units


@dataclass(frozen=True, kw_only=True)
class RoutedSample(Sample):
    """Units in any number of regions, and the route by which they reach the formulas."""

    route: Route
    n_sentinels: int

    @classmethod
    def of(cls, sample: Sample, options: Options) -> Self:
        """The same rows, on the cheapest route that the options allow."""
        given = sample.variables
        clusters = 0 if given.clusters is None else given.clusters.max() + 1
        # A family's working outcomes are found unit by unit, so its places cannot be merged.
        columns = None if given.is_latent else 1 + len(given.names) + clusters
        route = choose_route(options.method, sample.coords, sample.region, columns)
        same = {field.name: getattr(sample, field.name) for field in fields(sample)}
        return cls(**same, route=route, n_sentinels=options.n_sentinels)

    @cached_property
    def units(self) -> Units:
        """All units, with a column for each cluster."""
        if (ids := self.variables.clusters) is None:
            return self.observed
        if (count := ids.max() + 1) > (most := min(_MOST_CLUSTERS, int(_MOST_ENTRIES / len(ids)))):
            raise Unfittable(
                f"There are {count:,} clusters in {self.variables.roles.cluster!r}, and the "
                f"papers' method takes at most {most:,} for {len(ids):,} units. Use larger "
                "clusters, or keep only the units near the border."
            )
        return self.observed.replace(clusters=np.eye(count)[ids])

    def split(self, **changes: np.ndarray | None) -> list[Units]:
        """The units of each region that has any, with any field replaced by other data."""
        units = self.units.replace(**changes)
        return [subset(units, rows) for rows in self.masks]

    def for_fit(self, **changes: np.ndarray | None) -> list[Units]:
        """Likewise, less the `tied` rows unless the data are changed."""
        if changes:
            return self.split(**changes)
        return [subset(self.units, rows & ~self.tied) for rows in self.masks]

    def for_likelihood(self, model: BorderModel, **changes: np.ndarray | None) -> Sequence[Units]:
        """Those, as this model's likelihood takes them."""
        if changes or model.is_joint:
            return self.route.for_likelihood(self.for_fit(**changes), model.is_joint)
        return self._for_likelihood

    @cached_property
    def _for_likelihood(self) -> Sequence[Units]:
        return self.route.for_likelihood(self.for_fit())

    @cached_property
    def tied(self) -> np.ndarray:
        """Real rows that equal others at their place, and would tell a fit that noise is 0."""
        if self.variables.is_latent:
            return np.zeros(len(self.coords), bool)
        return copies(self.coords, [self.variables.y, self.region], rare=True)

    def settings(self) -> dict[str, object]:
        return super().settings() | {"method": self.route.name, "n_sentinels": self.n_sentinels}


@dataclass(frozen=True, kw_only=True)
class RoutedBorder(RoutedSample, BorderSample):
    """The same at one border."""

    working: Working | None = None  # once a family's model is fitted; `regions` is one `Units`

    @cached_property
    def units(self) -> Units:
        """For a family, these are its working outcomes."""
        return super().units if self.working is None else self.working.regions

    @property
    def line(self) -> Geometry:
        """The part of the border that the sentinels cover."""
        return averaged_over(self.design.border, self.border)

    @cached_property
    def sentinels(self) -> np.ndarray:
        """(R, 2) relative to `origin`."""
        return sentinels(self.line, self.n_sentinels) - self.origin

    @cached_property
    def sides(self) -> list[Units]:
        """The two sides as the cliff takes them."""
        return self.route.for_kriging(self.split(), self.sentinels)

    @cached_property
    def sides_for_checks(self) -> list[Units]:
        """The two sides as the further analyses take them."""
        return self.route.for_checks(self.split(), self.sentinels)

    def take(self, rows: np.ndarray) -> Self:
        if self.working is None:
            return super().take(rows)
        working = self.working.replace(regions=subset(self.working.regions, rows))
        return replace(super().take(rows), working=working)

    def by_row(self, values: np.ndarray | Array) -> np.ndarray:
        """Values over the sides' units, treated first, put back in the order of the rows."""
        ordered = np.empty(len(values))
        ordered[np.argsort(self.region, kind="stable")] = values
        return ordered

    def as_normal(self, model: BorderModel) -> BorderModel:
        """The fitted model as it applies to `units`."""
        return model if self.working is None else self.working.model
