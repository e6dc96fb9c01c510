"""Rows in several periods as one change for each place, which is then an outcome like any other.

A unit that is seen before and after gives its own change. Other rows are pooled with their nearest
neighbours until each group has both. Whatever lasts at a place drops out, and what is left needs no
model of time: however the periods are correlated, the changes are a surface plus noise.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from georddjax._support.messages import counted, listed, option
from georddjax.design.columns import refuse_rows
from georddjax.design.encoding import is_constant
from georddjax.design.periods import Periods
from georddjax.design.variables import Rows
from georddjax.families import FAMILIES
from georddjax.geometry.shifted import distance_to_data

_FEWEST_FOR_A_SCALE = 5


@dataclass(frozen=True)
class Panel(Rows):
    """The rows of all periods."""

    def __post_init__(self) -> None:
        given = self.variables
        ids = pd.Series(given.unit_names, given.labels)
        for what, values in {"side": self.is_treated, "cluster": given.clusters}.items():
            if given.unit_names is not None and values is not None:
                changing = pd.Series(values).groupby(self.units).transform("nunique") > 1
                problem = f"A unit of {given.roles.unit_id!r} changes {what},"
                refuse_rows(ids, changing, problem, "Correct those rows, or give them new ids.")

    @cached_property
    def units(self) -> np.ndarray:
        """(n,) each row's unit, numbered from 0."""
        names = self.variables.unit_names
        return np.arange(len(self.coords)) if names is None else pd.factorize(names)[0]

    @property
    def period(self) -> np.ndarray:
        """(n,) positions among the periods."""
        return np.asarray(self.variables.period)

    @property
    def periods(self) -> Periods:
        """Their labels, and how many precede the start."""
        assert self.variables.periods is not None
        return self.variables.periods

    def from_before_to_after(self, notes: list[str]) -> Rows:
        """`changes` across the start, with notes on how they came about."""
        phase = np.where(self.period < self.periods.before, -1, 1)
        for side, rows in {"treated": self.is_treated, "control": ~self.is_treated}.items():
            if len(seen := np.unique(phase[rows])) < 2:
                when = "before" if seen[0] > 0 else "at or after"
                raise ValueError(
                    f"The {side} side has no row {when} the start, so it has no change."
                )
        group = self.groups(phase)
        if group.max() < 0:
            raise ValueError(
                "No cluster has rows both before and after the start. Use larger ones."
            )
        changed = (found := self.changes(phase, group)).variables
        if is_constant(changed.y):
            raise ValueError(f"The {changed.title()} is the same everywhere, so it cannot jump.")
        uptake = self.variables.uptake
        if uptake is not None and np.ptp(np.asarray(changed.uptake)) < 1e-9 * np.ptp(uptake):
            raise ValueError(
                f"The {changed.title('fuzzy')} is the same everywhere, so the policy does not "
                "shift it. Give the uptake in each period, which is usually 0 before the start."
            )
        self._note_movers(notes)
        if (lone := group < 0).any():
            notes.append(
                f"Left out {counted(lone.sum(), 'row')} with no counterpart across the start, "
                f"first in row {self.variables.labels[lone][0]}."
            )
        if (loose := ~lone & ~_has_both(self.units, phase)[self.units]).any():
            notes.append(
                f"Pooled {counted(loose.sum(), 'row')} of units that are not seen both before and "
                f"after with their neighbours, into {counted(len(set(group[loose])), 'group')}."
            )
        varies = np.ptp(changed.covariates, axis=0) > 1e-9
        if not varies.all():
            even = listed(np.compress(~varies, changed.names))
            notes.append(f"These covariates change alike everywhere, and so drop out: {even}.")
        names = np.compress(varies, changed.names).tolist()
        changed = replace(changed, covariates=changed.covariates[:, varies], names=names)
        return replace(found, variables=changed)

    def from_before_to(self, later: np.ndarray) -> Rows | None:
        """`changes` from the other rows before the start to these, if there are any."""
        phase = np.where(later, 1, np.where(self.period < self.periods.before, -1, 0))
        group = self.groups(phase)
        return self.changes(phase, group) if group.max() >= 0 else None

    def _note_movers(self, notes: list[str]) -> None:
        """Units that move further than places lie apart are more likely ids that were reused."""
        coords = pd.DataFrame(self.coords)
        moves = np.linalg.norm(coords - coords.groupby(self.units).transform("mean"), axis=1)
        if np.any(far := moves > distance_to_data(self.coords, self.coords[:1])[1] / 5):
            count = counted(len(np.unique(self.units[far])), "unit")
            notes.append(
                f"Warning: the rows of {count} lie far apart, first in row "
                f"{self.variables.labels[far][0]}, and each unit was put at its mean location. If "
                "ids were reused, leave out " + option("unit_id") + "."
            )

    def groups(self, phase: np.ndarray) -> np.ndarray:
        """(n,) each row's group, in order of first rows. It is −1 if the row has no counterpart.

        `phase` is −1 for the rows before, 1 for those after, and 0 for those to leave out.
        """
        units, used = self.units, phase != 0
        group = np.where(used & _has_both(units, phase)[units], units, -1)
        loose, clusters = used & (group < 0), self.variables.clusters
        apart = self.is_treated + 2 * (0 if clusters is None else clusters)
        if loose.any():
            patch = _patches(self.coords[loose], phase[loose], apart[loose])
            group[loose] = np.where(_has_both(patch, phase[loose])[patch], len(units) + patch, -1)
        group[group >= 0] = pd.factorize(group[group >= 0])[0]
        return group

    def changes(self, phase: np.ndarray, group: np.ndarray) -> Rows:
        """A row for each group, whose variables are those after less those before."""
        given, rows = self.variables, np.flatnonzero(group >= 0)
        after, before = (_means(group, given.weights * (phase == x)) for x in (1, -1))
        first = rows[np.unique(group[rows], return_index=True)[1]]
        y = given.y - _period_effects(given.y, given.weights, group, self.period, phase)
        contrast = after - self._growth(after, before, first) * before
        change, between = contrast @ y, (after + before) / 2

        if np.ptp(change) <= 1e-12 * np.abs(given.y).max():  # what is left is rounding
            change[:] = change[0]

        moved = (after - before) @ given.covariates
        lasting = np.abs(moved).max(axis=0, initial=0) < 1e-9  # these may still explain a change
        is_first = np.isin(np.arange(len(group)), first)
        variances = self._variances(contrast, y, group, change)
        one_each = replace(
            given.take(is_first),
            y=change,
            weights=np.median(variances) / variances,
            covariates=np.where(lasting, between @ given.covariates, moved),
            uptake=None if given.uptake is None else (after - before) @ given.uptake,
            levels=after @ given.y,
        )
        return Rows(
            between @ self.coords, self.is_treated[first], between @ self.distance, one_each
        )

    def _growth(
        self, after: sparse.csr_array, before: sparse.csr_array, first: np.ndarray
    ) -> float:
        """The factor by which the difference grows if the odds or rate ratio lasts.

        Both sides' odds or rates are taken to grow as those of the controls near the border do.
        """
        given, is_treated, distance = self.variables, self.is_treated[first], self.distance[first]
        if given.family is None or len(set(is_treated)) < 2:
            return 1.0
        law = FAMILIES[given.family]

        def level(means: sparse.csr_array, side: np.ndarray) -> float:
            rows = means[side & (distance <= np.quantile(distance[side], 1 / 3))].nonzero()[1]
            return law.overall(given.y[rows], np.asarray(given.sizes)[rows])

        now, then, treated = (
            level(after, ~is_treated),
            level(before, ~is_treated),
            level(before, is_treated),
        )
        growth = now / then * (1 - then / law.largest) / (1 - now / law.largest)
        return growth / np.prod(1 + (growth - 1) * np.array([then, treated]) / law.largest)

    def _variances(
        self, contrast: sparse.csr_array, y: np.ndarray, group: np.ndarray, change: np.ndarray
    ) -> np.ndarray:
        """The changes' relative noise, if a unit's own follows a first-order autoregression."""
        weights, units, period = self.variables.weights, self.units, self.period
        loadings = contrast.sum(axis=0) / np.sqrt(weights)
        if self.variables.unit_names is None:
            return np.bincount(group[group >= 0], loadings[group >= 0] ** 2)
        by_period = sparse.csr_array((loadings, (units, period))).toarray()
        steps = np.arange(by_period.shape[1])
        correlation = _persistence(y, weights, units, period) ** abs(steps[:, None] - steps)
        group_of = np.full(len(by_period), -1)
        group_of[units[group >= 0]] = group[group >= 0]
        each = np.sum(by_period @ correlation * by_period, axis=1)[group_of >= 0]
        variances = np.bincount(group_of[group_of >= 0], each)
        # Different units also differ for good, which a unit's own change is free of.
        mixed, squares = np.bincount(group_of[group_of >= 0]) > 1, (change - change.mean()) ** 2
        if mixed.any() and np.any(squares[~mixed]):
            ratios = squares / variances
            measured = mixed.sum() >= _FEWEST_FOR_A_SCALE
            scale = ratios[mixed].mean() if measured else 2 * y.var() * weights.mean()
            variances[mixed] *= max(1, scale / ratios[~mixed].mean())
        return variances


def _has_both(group: np.ndarray, phase: np.ndarray, count: int = 0) -> np.ndarray:
    return (np.bincount(group, phase > 0, count) > 0) & (np.bincount(group, phase < 0, count) > 0)


def _patches(coords: np.ndarray, phase: np.ndarray, patch: np.ndarray) -> np.ndarray:
    """Halve each patch, across its longer axis if possible, while both halves hold both phases."""
    while True:
        count = patch.max() + 1
        sizes = np.maximum(np.bincount(patch), 1)
        offsets = coords - np.column_stack([np.bincount(patch, x) / sizes for x in coords.T])[patch]
        longer = np.argmax([np.bincount(patch, x**2) for x in offsets.T], axis=0)[patch]
        upper = np.zeros(len(patch), bool)
        for axis in (1 - longer, longer):
            above = offsets[np.arange(len(patch)), axis] > 0
            viable = _has_both(2 * patch + above, phase, 2 * count)
            upper = np.where(viable[2 * patch] & viable[2 * patch + 1], above, upper)
        if not upper.any():
            return patch
        patch = pd.factorize(2 * patch + upper)[0]


def _means(group: np.ndarray, weights: np.ndarray) -> sparse.csr_array:
    """(groups, n): the matrix that takes each group's weighted mean."""
    rows = np.flatnonzero((group >= 0) & (weights > 0))
    shares = weights[rows] / np.bincount(group[rows], weights[rows])[group[rows]]
    return sparse.csr_array((shares, (group[rows], rows)), (group.max() + 1, len(group)))


def _period_effects(
    y: np.ndarray, weights: np.ndarray, group: np.ndarray, period: np.ndarray, phase: np.ndarray
) -> np.ndarray:
    """(n,) what is common to a row's period, less the mean of that over its phase.

    Without it, groups that are seen in different periods would differ by the general trend.
    """
    weights, means = weights * (group >= 0), _means(group, weights)
    members = sparse.csr_array((np.ones(len(y)), (np.arange(len(y)), period)))
    shares = means @ members
    totals = shares.T * np.bincount(group[group >= 0], weights[group >= 0])
    gram = np.diag(np.bincount(period, weights)) - (totals @ shares).toarray()
    right = np.bincount(period, weights * y) - totals @ (means @ y)
    effects = np.linalg.lstsq(gram, right, rcond=1e-10)[0][period]
    for rows in (phase > 0, phase < 0):
        effects[rows] -= np.average(effects[rows], weights=weights[rows])
    return effects


def _persistence(
    y: np.ndarray, weights: np.ndarray, units: np.ndarray, period: np.ndarray
) -> float:
    """The autoregression's φ: squared steps over two periods are 1 + φ times those over one."""
    rows = pd.DataFrame({"y": y, "noise": 1 / weights, "unit": units, "period": period})
    squares = []
    for lag in (1, 2):
        pairs = rows.merge(rows.assign(period=period + lag), on=["unit", "period"])
        steps = pairs["y_x"] - pairs["y_y"]
        steps -= steps.groupby(pairs["period"]).transform("mean")
        squares.append((steps**2 / (pairs["noise_x"] + pairs["noise_y"])).mean())
    known = squares[0] > 0 and squares[1] > 0
    return float(np.clip(squares[1] / squares[0] - 1, 0, 0.9)) if known else 0.0
