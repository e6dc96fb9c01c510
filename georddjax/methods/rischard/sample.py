"""The options of the method, and a sample as its formulas take it: on a route, with sentinels."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Self, TypeVar

import numpy as np
from jax import Array
from jax.sharding import Mesh
from shapely import Geometry

from georddjax._support.inputs import as_scale, check_count, is_finite, to_host
from georddjax._support.messages import listed, option, suggestion
from georddjax.columns.encoding import MAX_LEVELS
from georddjax.geometry.borders import averaged_over
from georddjax.geometry.lines import sentinels
from georddjax.gp.model import BorderModel
from georddjax.gp.units import Units, subset
from georddjax.identified import NotIdentified
from georddjax.kernels import Kernel, Matern12, Matern32, Matern52, SquaredExponential
from georddjax.methods.arrays import cluster_sets, shock_ratio, units_of
from georddjax.methods.method import OwnEstimands
from georddjax.methods.rischard.routes import Route, choose_route
from georddjax.rischard.levels import Working
from georddjax.sample.effects import MOST_ENTRIES, effects_as_covariates
from georddjax.sample.rules.repeats import idle_ties
from georddjax.sample.sample import Sample
from georddjax.splits import MAX_ANGLES, MAX_SENTINELS

KERNELS = {
    "matern12": Matern12,
    "matern32": Matern32,
    "matern52": Matern52,
    "squared_exponential": SquaredExponential,
}
SURFACES = ("independent", "separate", "constant_effect", "shared_baseline")
_MOST_CLUSTERS, _MOST_ENTRIES = 2000, 50_000_000  # each cluster is a column over all units


@dataclass(frozen=True, kw_only=True)
class ModelOptions:
    """The arguments of `analyze` that the robust estimate does not use."""

    kernel: str | type | Kernel
    trend: bool
    model: BorderModel | None
    method: str
    mesh: Mesh | None
    n_sentinels: int
    surfaces: str = "independent"
    estimands: OwnEstimands | None = None
    distance: float | None = None
    placebo: bool | str = False
    n_angles: int = 90
    seed: int = 0

    def __post_init__(self) -> None:
        if self.placebo not in (True, False, "all"):
            raise ValueError(f'placebo must be True, False or "all", but is {self.placebo!r}.')
        check_count(self.n_angles, option("n_angles"), most=MAX_ANGLES)
        check_count(self.n_sentinels, option("n_sentinels"), most=MAX_SENTINELS)
        check_count(self.seed, option("seed"), least=0, most=2**32 - 1)
        if self.distance is not None:
            as_scale(self.distance, "distance", allow_zero=False)
        if self.model is not None:
            return
        if isinstance(kernel := self.kernel, str) and kernel.lower() not in KERNELS:
            raise ValueError(f"Unknown kernel {kernel!r}. {suggestion(kernel, KERNELS)}")
        if (surfaces := self.surfaces) not in SURFACES:
            raise ValueError(f"Unknown surfaces {surfaces!r}. {suggestion(surfaces, SURFACES)}")


class Unfittable(NotIdentified, RuntimeError):
    """The data cannot carry this model, though they may carry the robust estimate."""


@dataclass(frozen=True, eq=False, kw_only=True)
class RoutedSample(Sample):
    """Units in any number of regions, and the route by which they reach the formulas."""

    route: Route
    n_sentinels: int
    working: Working | None = None  # once a family's model is fitted; all its units are one region

    @classmethod
    def of(cls, sample: Sample, options: ModelOptions) -> Self:
        """The same units, on the cheapest route that the options allow."""
        sample = effects_as_covariates(sample)
        same = {field.name: getattr(sample, field.name) for field in fields(sample)}
        # The covariates' prior is for numbers standardised over these very units.
        if sample.response.levels is None:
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
        return self.response.family is not None and self.response.is_counted and plain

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
        count, most = self._cluster_columns, min(_MOST_CLUSTERS, _MOST_ENTRIES // len(self))
        if count > most:
            raise Unfittable(
                f"There are {count:,} clusters in {listed(self.options.clusters)}, and Rischard et "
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


Tree = TypeVar("Tree")


def finite(tree: Tree, what: str) -> Tree:
    """`to_host`, with an error in place of any NaN."""
    if not is_finite(tree := to_host(tree)):
        raise RuntimeError(
            f"Could not compute {what}: a covariance matrix is numerically singular. Try a rougher "
            "kernel (" + option("kernel", "matern12") + "), or a model with a larger sigma_noise."
        )
    return tree
