"""The options that every call on tables takes. The command's flags follow from these fields."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Self

from georddjax._support.inputs import check_probability
from georddjax._support.messages import listed, option, suggestion
from georddjax.identified import DENSITY, INVERSE_VARIANCE, checked_estimand

Rules = Mapping[str, bool] | bool | None  # by name: False is never, and True is always
_SIZES = {"normal": "", "binomial": "trials", "poisson": "exposure"}  # the option of each family
_COLUMNS, _DESIGN, _COUNTS = "columns", "design", "yes-or-no and count outcomes"
_TIMES = "before and after"
SEVERAL: dict[str, Any] = {"nargs": "+", "action": "extend"}


def _flag(default: object, group: str, help: str, **parsing: object) -> Any:
    """A field whose flag is in this group of `--help`. `parsing` is for argparse."""
    return field(default=default, metadata={"group": group, "flag": {"help": help, **parsing}})


def _column(role: str, group: str, help: str, is_id: bool = False, **parsing: object) -> Any:
    """One that names a column of numbers or of ids. Messages call that column by its `role`."""
    declared = _flag(None, group, help, metavar="COL", **parsing).metadata
    return field(default=None, metadata={**declared, "role": role, "is_id": is_id})


def as_list(names: Iterable[Hashable] | Hashable) -> list[Hashable]:
    """No name, one name or several, as a list."""
    if isinstance(names, Iterable) and not isinstance(names, str):
        return list(names)
    return [] if names is None else [names]


def picked(record: type, arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the arguments that are fields of this dataclass."""
    return {x.name: arguments[x.name] for x in fields(record) if x.name in arguments}


@dataclass(frozen=True)
class Options:
    """They mean what they do in `estimate`. Contradictions are refused."""

    outcome: Hashable
    covariates: tuple[Hashable, ...] = _flag(
        (), _COLUMNS, "to adjust for", metavar="COL", **SEVERAL
    )
    weights: Hashable = _column(
        "weights", _COLUMNS, "precision weights, such as counts behind means"
    )
    fuzzy: Hashable = _column("uptake", _DESIGN, "uptake, if the border only shifts it")
    cluster: Any = _column(  # one column, once a pair has been split
        "cluster",
        _COLUMNS,
        "groups whose units share a shock, such as villages; one column or two",
        is_id=True,
        action="append",
    )
    second_cluster: Hashable = field(default=None, metadata={"role": "cluster", "is_id": True})
    absorb: tuple[Hashable, ...] = _flag((), _COLUMNS, "fixed effects", metavar="COL", **SEVERAL)
    window: float | None = _flag(
        None, _DESIGN, "keep the units this near the border", type=float, metavar="LENGTH"
    )
    family: str = _flag("normal", _COUNTS, "of the outcome", choices=[*_SIZES])
    trials: Hashable = _column(
        "trials", _COUNTS, "the trials of a binomial outcome (default: one a row)"
    )
    exposure: Hashable = _column(
        "exposure", _COUNTS, "the base of a Poisson count, such as a population"
    )
    period: Hashable = _column("period", _TIMES, "numbers or dates")
    start: Hashable = _flag(
        None,
        _TIMES,
        "the first period under the policy; or, at many borders, a column with each region's own",
        metavar="PERIOD",
    )
    unit_id: Hashable = _column(
        "unit id", _TIMES, "the units of a panel (default: repeated cross-sections)", is_id=True
    )
    drop_missing: bool = _flag(
        False, _COLUMNS, "leave out rows that lack a value in use", action="store_true"
    )
    rules: Rules = _flag(
        None,
        _COLUMNS,
        "force a rule that chooses the rows, or turn it off; all=off turns off every one",
        metavar="NAME=on|off",
        **SEVERAL,
    )
    estimand: str = _flag(
        DENSITY,
        _DESIGN,
        "of the robust estimate: the mean effect over the units at the border (default), or with "
        "each place counted by its precision",
        choices=[DENSITY, INVERSE_VARIANCE],
    )
    prior: Mapping[str, float] = _flag(  # its factors that are not 1
        None,
        _DESIGN,
        "multiply a scale of the robust model: roughness, reach, bend or sharpness",
        metavar="NAME=FACTOR",
        **SEVERAL,
    )
    level: float = _flag(0.95, "output", "of the intervals (default 0.95)", type=float)
    progress: bool | None = None

    @classmethod
    def among(cls, arguments: Mapping[str, Any], **converted: Any) -> Self:
        """From all the arguments of a call, and any that had to be `converted`."""
        return cls(**picked(cls, arguments) | converted)

    def __post_init__(self) -> None:
        lists = {name: tuple(as_list(getattr(self, name))) for name in ("covariates", "absorb")}
        vars(self).update(lists, prior=self.prior or {})
        check_probability(self.level, option("level"))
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
        vars(self).update(zip(("cluster", "second_cluster"), [*names, None, None], strict=False))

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
        return {role: name for role in COLUMN_OPTIONS if (name := getattr(self, role)) is not None}

    def settings(self) -> dict[str, object]:
        """As plain data, without the options of designs that are not in use."""
        always = {"outcome": self.outcome, "covariates": [*self.covariates], "weights": None}
        family = {} if self.family == "normal" else {"family": self.family}
        start = {} if self.start is None else {"start": self.start}
        prior = {f"prior_{name}": factor for name, factor in self.prior.items()}
        named: dict[str, object] = {**self.optional()}
        if named.pop("second_cluster", None) is not None:
            named["cluster"] = self.clusters
        absorb = {"absorb": [*self.absorb]} if self.absorb else {}
        return (
            dict[str, object](**always)
            | named
            | absorb
            | family
            | start
            | prior
            | {"estimand": self.estimand}
        )


COLUMN_OPTIONS = {x.name: x.metadata for x in fields(Options) if "role" in x.metadata}
