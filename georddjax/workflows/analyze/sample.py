"""A sample as the papers' formulas take it: along a route, and with sentinels."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Self

import numpy as np
from jax import Array
from shapely import Geometry

from georddjax._support.messages import listed
from georddjax.columns.encoding import MAX_LEVELS
from georddjax.geometry.lines import sentinels
from georddjax.geometry.stretches import averaged_over
from georddjax.gp.model import BorderModel
from georddjax.gp.units import Units, subset
from georddjax.rischard.levels import Working
from georddjax.sample.effects import MOST_ENTRIES, effects_as_covariates
from georddjax.sample.rules.copies import idle_ties
from georddjax.sample.sample import Sample
from georddjax.workflows.analyze.options import Options
from georddjax.workflows.analyze.routes.choice import choose_route
from georddjax.workflows.analyze.routes.exact import Route
from georddjax.workflows.analyze.tables import Unfittable
from georddjax.workflows.estimate.arrays import units_of
from georddjax.workflows.estimate.groupings import cluster_sets, shock_ratio

_MOST_CLUSTERS, _MOST_ENTRIES = 2000, 50_000_000  # each cluster is a column over all units


@dataclass(frozen=True, eq=False, kw_only=True)
class RoutedSample(Sample):
    """Units in any number of regions, and the route by which they reach the formulas."""

    route: Route
    n_sentinels: int
    working: Working | None = None  # once a family's model is fitted; all its units are one region

    @classmethod
    def of(cls, sample: Sample, options: Options) -> Self:
        """The same units, on the cheapest route that the options allow."""
        sample = effects_as_covariates(sample)
        same = {field.name: getattr(sample, field.name) for field in fields(sample)}
        if sample.levels is None:  # their prior is for numbers standardised over these very units
            x = sample.covariates
            numeric = np.array([term == str(name) for term, name in sample.terms.items()], bool)
            numeric &= np.ptp(x, 0) > 0
            same["covariates"] = np.divide(x - x.mean(0), x.std(0), x.copy(), where=numeric)
        routed = cls(**same, route=Route(), n_sentinels=options.n_sentinels)
        # A family's working outcomes are found unit by unit, so its places cannot be merged.
        columns = None if routed.is_latent else 1 + len(sample.terms) + routed._cluster_columns
        return replace(
            routed, route=choose_route(options.method, sample.coords, sample.region, columns)
        )

    @property
    def is_latent(self) -> bool:
        """Whether the model describes log odds or log rates, and not the outcome itself."""
        plain = self.period is None and self.uptake is None
        return self.family is not None and self.is_counted and plain

    @cached_property
    def units(self) -> Units:
        """All units, with a column for each cluster. For a family, its working outcomes."""
        units = units_of(self) if self.working is None else self.working.regions[0]
        if self.effects is not None:
            raise Unfittable(
                f"There are too many levels in {listed(self.absorbed)} for the method of Rischard "
                f"et al., which takes {MAX_LEVELS}, and at most {MOST_ENTRIES:,} units times "
                "levels. Use coarser groups, or keep only the units near the border."
            )
        if self.clusters is None or self.working is not None:
            return units
        if (count := self._cluster_columns) > (
            most := min(_MOST_CLUSTERS, _MOST_ENTRIES // len(self))
        ):
            raise Unfittable(
                f"There are {count:,} clusters in {listed(self.roles.clusters)}, and Rischard et "
                f"al.'s method takes at most {most:,} for {len(self):,} units. Use larger "
                "clusters, or keep only the units near the border."
            )
        # The model has one sd of shocks, so a second way of clustering gets a factor on it.
        factors = [1.0] if self.second_clusters is None else [1.0, shock_ratio(self, units)]
        ways = zip(factors, cluster_sets(self), strict=True)
        return units.replace(
            clusters=np.hstack([x * np.eye(ids.max() + 1)[ids] for x, ids in ways])
        )

    @property
    def _cluster_columns(self) -> int:
        return sum(len(np.unique(ids)) for ids in self.cluster_sets)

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
        if self.is_latent:
            return np.zeros(len(self.coords), bool)
        return idle_ties(self.coords, self.y)

    def settings(self) -> dict[str, object]:
        return super().settings() | {"method": self.route.name, "n_sentinels": self.n_sentinels}

    @property
    def line(self) -> Geometry:
        """The part of the border that the sentinels cover."""
        return averaged_over(self.whole_border, self.border)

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

    def take(self, mask: np.ndarray) -> Self:
        rest = super().take(mask)
        if self.working is None or rest is self:
            return rest
        units = subset(self.working.regions[0], mask).replace(coords=rest.coords - rest.origin)
        return replace(rest, working=self.working.replace(regions=[units]))

    def by_row(self, values: np.ndarray | Array) -> np.ndarray:
        """Values over one region's units after another's, put back in the order of the rows."""
        ordered = np.empty(len(values))
        ordered[np.argsort(self.region, kind="stable")] = values
        return ordered

    def as_normal(self, model: BorderModel) -> BorderModel:
        """The fitted model as it applies to `units`."""
        return model if self.working is None else self.working.model
