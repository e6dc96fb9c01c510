"""One regression over all borders, with each unit at its nearest one (Black 1999)."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from georddjax._support.messages import Notes
from georddjax.columns.encoding import is_constant
from georddjax.sample.effects import levels_by_name, with_effects
from georddjax.sample.identification import MIN_CLUSTERS, effective_count
from georddjax.sample.joining import joined
from georddjax.sample.rules.weights import are_singletons
from georddjax.sample.sample import Sample
from georddjax.workflows.borders.pairs import Border
from georddjax.workflows.estimate.classical import (
    fit_least_squares,
    running_of,
    student_row,
    variance_notes,
)

_BORDER = "nearest border"  # the name of its fixed effects
_FEW_CARRYING = 6


@dataclass(frozen=True, eq=False)
class Stack:
    """The units of all borders as one sample, whose treated side is each border's own."""

    sample: Sample
    gaps: np.ndarray  # (n,) the difference in treatment at each unit's border
    level: float

    @classmethod
    def of(cls, read: Sample, borders: Sequence[Border], gaps: np.ndarray, level: float) -> Self:
        """From the borders that have a sample. Without clusters, the regions stand in."""
        samples = {k: x.with_singletons or x.sample for k, x in enumerate(borders) if x.sample}
        every = joined([*samples.values()])
        border = np.array([*samples])[every.region]
        side = np.concatenate([x.region for x in samples.values()])
        region = np.array([x.pair for x in borders])[border, side]
        # In a tie the larger difference wins, so that the regions' order seldom matters.
        order = np.lexsort([border, -abs(gaps[border]), np.round(every.distance, 6)])
        nearest = np.zeros(len(every), bool)
        nearest[order] = ~pd.Series(every.row[order]).duplicated()
        every = with_effects(every, levels_by_name(every) | {_BORDER: border})
        every = replace(every, region=side, regions=(0, 1), unmerged=read, roles=read.roles)
        if every.clusters is None:
            many = len(np.unique(region[nearest & (gaps[border] != 0)])) >= MIN_CLUSTERS
            roles = replace(read.roles, cluster="region" if many else None, second_cluster=None)
            every = replace(every, clusters=region if many else None, roles=roles)
        return cls(every.take(nearest), gaps[border[nearest]], level)

    @property
    def clusters(self) -> list[Hashable]:
        """What the errors are clustered by."""
        return self.sample.roles.clusters

    def effect(self, notes: Notes) -> pd.Series | None:
        """That of one unit of the treatment, or in a fuzzy design of uptake."""
        sample = self.sample
        jump = self.jump(sample, notes if sample.uptake is None else Notes())
        if sample.uptake is None or jump is None:
            return jump
        if (stage := self.jump(replace(sample, y=sample.uptake))) is None or not stage["mean"]:
            return None
        # Two-stage least squares: the ratio, with the residuals of y − ratio × uptake.
        ratio = jump["mean"] / stage["mean"]
        net = (sample.y - ratio * sample.uptake) / stage["mean"]
        return self.jump(replace(sample, y=net + ratio * self._doses), notes)

    @property
    def _doses(self) -> np.ndarray:
        """(n,) each unit's treatment, less that of its border's control side."""
        return self.gaps * self.sample.is_treated

    def jump(self, sample: Sample, notes: Notes | None = None) -> pd.Series | None:
        """Per unit of treatment, for these units with any outcome and weights; or None."""
        used = sample.weights > 0
        used[used] = ~are_singletons(np.asarray(sample.effects)[used])
        if not used.any() or is_constant(sample.y[used]):
            return None
        data, terms = running_of(sample.take(used)), np.zeros((used.sum(), 0))
        fit = fit_least_squares(data, self._doses[used], terms)
        row = pd.Series(student_row(fit, self.level), name="stacked")
        if not (
            np.isfinite(row).all()
            and row["sd"] > 1e-7 * sample.y[used].std() / abs(self.gaps).max()
        ):
            return None
        carrying = effective_count(sample.take(used), np.asarray(fit.extras["pulls"])[: used.sum()])
        if notes is not None:
            notes += variance_notes(fit)
            if carrying < _FEW_CARRYING:
                notes.warn(
                    f"in effect under {_FEW_CARRYING} units or clusters carry the stacked "
                    "regression, so its interval may be far too narrow."
                )
        return row

    def where_treatment_differs(self) -> Self:
        """Only at those borders is either side the treated one."""
        differs = self.gaps != 0
        return replace(self, sample=self.sample.take(differs), gaps=self.gaps[differs])
