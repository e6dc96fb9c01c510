"""One regression over all borders, with each unit at its nearest one (Black 1999)."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from georddjax._support.messages import Notes
from georddjax.columns.encoding import is_constant
from georddjax.gp.units import padded
from georddjax.identified import NotIdentified
from georddjax.local.least_squares import least_squares
from georddjax.methods.classical.inference import (
    as_fields,
    on_the_variance,
    run,
    running_of,
    with_students_t,
)
from georddjax.methods.method import FIVE, Method, ratio_of_jumps
from georddjax.sample.derived import joined
from georddjax.sample.effects import levels_by_name, with_effects
from georddjax.sample.identification import MIN_CLUSTERS, effective_count
from georddjax.sample.rules.weights import are_singletons
from georddjax.sample.sample import Sample

_BORDER = "nearest border"  # the name of its fixed effects
_FEW_CARRYING = 6


@dataclass(frozen=True, eq=False)
class Stack(Method):
    """The units of all borders as one sample, whose treated side is each border's own."""

    sample: Sample
    gaps: np.ndarray  # (n,) the difference in treatment at each unit's border

    @classmethod
    def of(
        cls, read: Sample, samples: Mapping[int, Sample], gaps: np.ndarray, level: float
    ) -> Self:
        """From the samples of some borders, by position. Without clusters, the regions stand in."""
        every = joined([*samples.values()])
        border = np.array([*samples])[every.region]
        side = np.concatenate([x.region for x in samples.values()])
        region = np.array([x.regions for x in samples.values()])[every.region, side]
        # In a tie the larger difference wins, so that the regions' order seldom matters.
        order = np.lexsort([border, -abs(gaps[border]), np.round(every.distance, 6)])
        nearest = np.zeros(len(every), bool)
        nearest[order] = ~pd.Series(every.row[order]).duplicated()
        every = with_effects(every, levels_by_name(every) | {_BORDER: border})
        every = replace(every, region=side, regions=(0, 1), unmerged=read, options=read.options)
        if every.clusters is None:
            many = len(np.unique(region[nearest & (gaps[border] != 0)])) >= MIN_CLUSTERS
            options = replace(read.options, cluster="region" if many else None, second_cluster=None)
            every = replace(every, clusters=region if many else None, options=options)
        return cls(level, every.take(nearest), gaps[border[nearest]])

    @property
    def clusters(self) -> list[Hashable]:
        """What the errors are clustered by."""
        return self.sample.options.clusters

    def effect(self, sample: Sample, notes: Notes) -> pd.Series:
        """That of one unit of the treatment, or by two-stage least squares that of uptake."""
        fit = self._fit(sample)
        if (uptake := sample.uptake) is not None:
            if not (stage := self._fit(sample.first_stage)["mean"]):
                raise NotIdentified("Uptake does not jump.")
            fit = ratio_of_jumps(
                fit["mean"],
                stage,
                lambda x: self._fit(sample.with_response(values=sample.y - x * uptake)),
            )
        notes.warn_of(*on_the_variance(fit))
        if fit["carrying"] < _FEW_CARRYING:
            notes.warn(
                f"in effect under {_FEW_CARRYING} units or clusters carry the stacked "
                "regression, so its interval may be far too narrow."
            )
        return pd.Series(with_students_t(fit, self.level), FIVE, float, "stacked")

    def jump(self, sample: Sample) -> pd.Series:
        """Per unit of treatment, for these units with any response."""
        return self.effect(replace(sample, uptake=None), Notes())

    def _fit(self, sample: Sample) -> dict[str, Any]:
        is_used = sample.weights > 0
        is_used[is_used] = ~are_singletons(np.asarray(sample.effects)[is_used])
        if not is_used.any() or is_constant(sample.y[is_used]):
            raise NotIdentified(f"{sample.response.name!r} does not vary within the fixed effects.")
        used, doses = sample.take(is_used), 1.0 * (self.gaps * sample.is_treated)[is_used]
        data = running_of(used)
        fit = as_fields(
            run(
                least_squares,
                data,
                *padded((doses, np.zeros((len(used), 0))), len(data.y)),
                self.level,
            )
        )
        least = 1e-7 * used.y.std() / abs(self.gaps).max()
        if not (
            np.isfinite([fit["mean"], fit["sd"]]).all()
            and fit["sd"] > least
            and fit["degrees_of_freedom"] > 0
        ):
            raise NotIdentified("Too little tells the treatment from the other terms.")
        return fit | {"carrying": effective_count(used, fit["unit_weights"][: len(used)])}

    def where_treatment_differs(self) -> Self:
        """Only at those borders is either side the treated one."""
        differs = self.gaps != 0
        return replace(self, sample=self.sample.take(differs), gaps=self.gaps[differs])
