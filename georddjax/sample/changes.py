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

from georddjax._support.messages import counted, listed
from georddjax.columns.encoding import is_constant
from georddjax.columns.periods import Periods
from georddjax.families import FAMILIES
from georddjax.sample.groups import group_means, has_both, patches
from georddjax.sample.trends import persistence, serial_variances, without_period_effects
from georddjax.sample.variables import Rows, Variables

_FEWEST_FOR_A_SCALE = 5


@dataclass(frozen=True)
class Panel(Rows):
    """The rows of all periods."""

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
        group = self.groups(phase)
        changed = (found := self.changes(phase, group)).variables
        if is_constant(changed.y):
            raise ValueError(f"The {changed.title()} is the same everywhere, so it cannot jump.")
        uptake = self.variables.uptake
        if uptake is not None and np.ptp(np.asarray(changed.uptake)) < 1e-7 * np.ptp(uptake):
            raise ValueError(
                f"The {changed.title('fuzzy')} is the same everywhere, so the policy does not "
                "shift it. Give the uptake in each period, which is usually 0 before the start."
            )
        if (lone := group < 0).any():
            notes.append(
                f"Left out {counted(lone.sum(), 'row')} with no counterpart across the start, "
                f"first in row {self.variables.labels[lone][0]}."
            )
        if (loose := ~lone & ~has_both(self.units, phase)[self.units]).any():
            notes.append(
                f"Pooled {counted(loose.sum(), 'row')} of units that are not seen both before and "
                f"after with their neighbours, into {counted(len(set(group[loose])), 'group')}."
            )
        covariates = self.variables.roles.covariates
        if even := [name for name in covariates if name not in changed.sources]:
            notes.append(
                f"These covariates cancel in each change, and so drop out: {listed(even)}."
            )
        return found

    def from_before_to(self, later: np.ndarray) -> Rows | None:
        """`changes` from the other rows before the start to these, if there are any."""
        phase = np.where(later, 1, np.where(self.period < self.periods.before, -1, 0))
        group = self.groups(phase)
        return self.changes(phase, group) if group.max() >= 0 else None

    def groups(self, phase: np.ndarray) -> np.ndarray:
        """(n,) each row's group, in order of first rows. It is −1 if the row has no counterpart.

        `phase` is −1 for the rows before, 1 for those after, and 0 for those to leave out.
        """
        units, used = self.units, phase != 0
        group = np.where(used & has_both(units, phase)[units], units, -1)
        loose, clusters = used & (group < 0), self.variables.clusters
        coords, apart = self.coords, 1 * self.is_treated
        if clusters is not None:
            # A cluster that lasts is kept to itself. Any other, such as a village of one survey, is
            # paired whole with its neighbours, so that no shock enters two groups.
            part = np.where(loose, 2 * clusters + self.is_treated, 2 * clusters.max() + 2)
            lasts = has_both(part, phase)[part]
            centres = pd.DataFrame(coords).groupby(part).transform("mean").to_numpy()
            coords = np.where(lasts[:, None], coords, centres)
            apart = np.where(lasts, 2 + part, apart)
        if loose.any():
            patch = patches(coords[loose], phase[loose], apart[loose])
            group[loose] = np.where(has_both(patch, phase[loose])[patch], len(units) + patch, -1)
        group[group >= 0] = pd.factorize(group[group >= 0])[0]
        return group

    def changes(self, phase: np.ndarray, group: np.ndarray) -> Rows:
        """A row for each group, whose variables are those after less those before."""
        given, rows = self.variables, np.flatnonzero(group >= 0)
        after, before = (group_means(group, given.weights * (phase == x)) for x in (1, -1))
        first = rows[np.unique(group[rows], return_index=True)[1]]
        uptake = np.zeros_like(given.y) if given.uptake is None else given.uptake
        columns = np.column_stack([given.y, uptake, given.covariates])
        columns = without_period_effects(
            columns, given.weights, group, self._finest_shared(), phase, self.is_treated
        )
        contrast = after - self._growth(after, before, first) * before
        change, between = contrast @ columns[:, 0], (after + before) / 2
        if np.ptp(change) <= 1e-9 * np.ptp(given.y):  # what is left is rounding
            change[:] = change[0]

        variances = self._variances(contrast, columns[:, 0], phase, group, change)
        moved, is_treated = (after - before) @ columns, self.is_treated[first]
        one_each = replace(
            given.take(np.isin(np.arange(len(group)), first)),
            y=change,
            weights=np.median(variances) / variances,
            uptake=None if given.uptake is None else moved[:, 1],
            clusters=self._clusters(group, first),
            levels=after @ given.y,
        )
        one_each = _with_covariates(one_each, moved[:, 2:], between @ columns[:, 2:], is_treated)
        return Rows(between @ self.coords, is_treated, between @ self.distance, one_each)

    def _finest_shared(self) -> np.ndarray:
        """Each row's own time if both sides have nearly all of those, and otherwise its period."""
        times = np.asarray(self.variables.times)
        both = has_both(times, np.where(self.is_treated, 1, -1))[times]
        return times if both.mean() > 0.9 and np.bincount(times)[times].mean() >= 8 else self.period

    def _clusters(self, group: np.ndarray, first: np.ndarray) -> np.ndarray | None:
        """Each group's cluster. None if no two groups share one."""
        if (clusters := self.variables.clusters) is None:
            return None
        numbers = pd.factorize(
            pd.Series(clusters).groupby(group).transform("min").to_numpy()[first], sort=True
        )[0]
        return numbers if numbers.max() + 1 < len(numbers) else None

    def _growth(
        self, after: sparse.csr_array, before: sparse.csr_array, first: np.ndarray
    ) -> float:
        """The factor by which the difference grows if the odds or rate ratio lasts.

        Both sides' odds or rates are taken to grow as those of the controls near the border do.
        """
        given, is_treated, distance = self.variables, self.is_treated[first], self.distance[first]
        if given.family is None or len(set(is_treated)) < 2:
            return 1.0
        law, events = FAMILIES[given.family], given.y * np.asarray(given.sizes)
        smallest = 1.0 if given.is_counted else events[events > 0].min()

        def level(means: sparse.csr_array, side: np.ndarray) -> float:
            rows = means[side & (distance <= np.quantile(distance[side], 1 / 3))].nonzero()[1]
            return law.overall(given.y[rows], np.asarray(given.sizes)[rows] / smallest)

        now, then, treated = (
            level(after, ~is_treated),
            level(before, ~is_treated),
            level(before, is_treated),
        )
        growth = now / then * (1 - then / law.largest) / (1 - now / law.largest)
        return growth / np.prod(1 + (growth - 1) * np.array([then, treated]) / law.largest)

    def _variances(
        self,
        contrast: sparse.csr_array,
        y: np.ndarray,
        phase: np.ndarray,
        group: np.ndarray,
        change: np.ndarray,
    ) -> np.ndarray:
        """The changes' relative noise, if a unit's own follows a first-order autoregression."""
        weights, units, used = self.variables.weights, self.units, group >= 0
        loadings = contrast.sum(axis=0) / np.sqrt(weights)
        if self.variables.unit_names is None:
            return np.bincount(group[used], loadings[used] ** 2)
        times = np.asarray(self.variables.times)
        each = serial_variances(loadings, units, times, self._persistence)
        group_of = np.full(len(each), -1)
        group_of[units[used]] = group[used]
        variances = np.bincount(group_of[group_of >= 0], each[group_of >= 0])
        # Different units also differ for good, which a unit's own change is free of.
        mixed, squares = np.bincount(group_of[group_of >= 0]) > 1, (change - change.mean()) ** 2
        if mixed.any() and np.any(squares[~mixed]):
            ratios, measured = squares / variances, mixed.sum() >= _FEWEST_FOR_A_SCALE
            spread = y[used & (phase > 0)].var() + y[used & (phase < 0)].var()
            scale = ratios[mixed].mean() if measured else spread * weights.mean()
            variances[mixed] *= max(1, scale / ratios[~mixed].mean())
        return variances

    @cached_property
    def _persistence(self) -> float:
        given = self.variables
        return persistence(given.y, given.weights, self.units, np.asarray(given.times))


def _with_covariates(
    given: Variables, changes: np.ndarray, levels: np.ndarray, is_treated: np.ndarray
) -> Variables:
    """Each covariate's change, and if it mostly lasts its level, whose effect may have changed.

    A level that gives away the side, as a district does, is left to cancel.
    """
    columns, names, sources = [np.zeros((len(levels), 0))], [], []
    for source in dict.fromkeys(given.sources):
        own = np.array([x == source for x in given.sources])
        lasts = changes[:, own].var(axis=0).sum() < levels[:, own].var(axis=0).sum() / 4
        explained = _explained(np.hstack([*columns, levels[:, own]]), is_treated) if lasts else 1
        enters = explained < (0.9 if own.sum() > 1 else 1 - 1e-6)
        for values, prefix in ((changes, "change in " * enters), (levels, ""))[: 1 + enters]:
            varies = own & (np.ptp(values, axis=0) > 1e-7)
            columns.append(values[:, varies])
            names += [prefix + name for name in np.compress(varies, given.names)]
            sources += [source] * varies.sum()
    return replace(given, covariates=np.hstack(columns), names=names, sources=sources)


def _explained(columns: np.ndarray, is_treated: np.ndarray) -> float:
    """The share of the side's variance that the columns explain."""
    side, columns = is_treated - is_treated.mean(), columns - columns.mean(axis=0)
    return float(
        np.var(columns @ np.linalg.lstsq(columns, side, 1e-7)[0]) / max(side.var(), 1e-300)
    )
