"""The columns that a user names, each with its role."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from georddjax._support.messages import listed, option, suggestion
from georddjax.columns.lookup import plain_id
from georddjax.identified import DENSITY, checked_estimand

_SIZES = {"normal": "", "binomial": "trials", "poisson": "exposure"}  # the option of each family
_OPTIONAL = (
    "weights",
    "fuzzy",
    "cluster",
    "second_cluster",
    "trials",
    "exposure",
    "period",
    "unit_id",
)


def as_list(names: Iterable[Hashable] | Hashable) -> list[Hashable]:
    """No name, one name or several, as a list."""
    if isinstance(names, Iterable) and not isinstance(names, str):
        return list(names)
    return [] if names is None else [names]


@dataclass(frozen=True)
class Roles:
    """The options of `estimate` that name columns or set the model. Contradictions are refused."""

    outcome: Hashable
    covariates: tuple[Hashable, ...] = ()
    weights: Hashable = None
    fuzzy: Hashable = None
    cluster: Any = None  # one column, once a pair has been split
    family: str = "normal"
    trials: Hashable = None
    exposure: Hashable = None
    period: Hashable = None
    start: Hashable = None
    unit_id: Hashable = None
    drop_missing: bool = False
    prior: Mapping[str, float] = field(default_factory=dict)  # its factors that are not 1
    absorb: tuple[Hashable, ...] = ()
    second_cluster: Hashable = None  # if `cluster` was given as two columns
    estimand: str = DENSITY

    def __post_init__(self) -> None:
        checked_estimand(self.estimand)
        if isinstance(self.cluster, Iterable) and not isinstance(self.cluster, str):
            self._split_clusters(as_list(self.cluster))
        for role, name in ({"outcome": self.outcome} | self.optional()).items():
            if not isinstance(name, Hashable):
                more = (
                    "Analyse them one at a time." if role == "outcome" else "Combine them into one."
                )
                raise ValueError(option(role) + f" names one column, but is {name!r:.60}. {more}")
        self._check_family()
        self._check_periods()
        names = [self.outcome, *self.covariates]
        if twice := {name for name in names if names.count(name) > 1}:
            raise ValueError(
                f"{listed(twice)} is named twice among the outcome and the covariates."
            )
        names += [self.fuzzy, *self.absorb]
        if twice := {name for name in self.absorb if names.count(name) > 1}:
            raise ValueError(
                f"{listed(twice)} is in " + option("absorb") + " and is named again, there or as "
                "the outcome, the uptake or a covariate. Name it once."
            )
        if self.fuzzy is not None and self.fuzzy in (self.outcome, *self.covariates):
            raise ValueError(
                f"{self.fuzzy!r} is the uptake, so it cannot be the outcome or a covariate too."
            )

    def _split_clusters(self, names: list[Hashable]) -> None:
        if len(names) > 2 or (len(names) == 2 and names[0] == names[1]):
            raise ValueError(
                option("cluster") + f" names one column or two different ones, not {listed(names)}."
            )
        for role, name in zip(("cluster", "second_cluster"), [*names, None, None], strict=False):
            object.__setattr__(self, role, name)

    def _check_family(self) -> None:
        if not isinstance(self.family, str) or self.family not in _SIZES:
            raise ValueError(f"Unknown family {self.family!r}. {suggestion(self.family, _SIZES)}")
        for owner, role in _SIZES.items():
            if role in self.optional() and owner != self.family:
                raise ValueError(option(role) + " goes with " + option("family", owner) + ".")

    def _check_periods(self) -> None:
        if self.period is None and (self.start is not None or self.unit_id is not None):
            given = option("unit_id" if self.start is None else "start")
            raise ValueError(
                given + " needs " + option("period") + ", the column of each row's time."
            )
        if self.period is not None and self.start is None:
            raise ValueError(
                option("period") + " needs " + option("start") + ", when the policy began."
            )

    @property
    def size(self) -> str:
        """The role that gives the family's sizes: "trials", "exposure", or nothing."""
        return _SIZES[self.family]

    @property
    def clusters(self) -> list[Hashable]:
        """The columns of clusters: none, one or two."""
        return [name for name in (self.cluster, self.second_cluster) if name is not None]

    def optional(self) -> dict[str, Hashable]:
        """The columns besides the outcome and the covariates, by role."""
        return {role: name for role in _OPTIONAL if (name := getattr(self, role)) is not None}

    def settings(self) -> dict[str, object]:
        """As plain data, without the options of designs that are not in use."""
        always = {"outcome": self.outcome, "covariates": [*self.covariates], "weights": None}
        family = {} if self.family == "normal" else {"family": self.family}
        start = {} if self.start is None else {"start": plain_id(self.start)}
        prior = {f"prior_{name}": factor for name, factor in self.prior.items()}
        named: dict[str, object] = {**self.optional()}
        if named.pop("second_cluster", None) is not None:
            named["cluster"] = self.clusters
        absorb = {"absorb": [*self.absorb]} if self.absorb else {}
        return {**always, **named, **absorb, **family, **start, **prior, "estimand": self.estimand}
