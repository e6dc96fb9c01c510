"""The steps that pool the jumps at all borders into one effect, and into an event study."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import chdtrc

from georddjax._support.compiler import program
from georddjax._support.messages import Notes, counted
from georddjax.checks.multiple import EventStudy, implied_sds, level_before
from georddjax.checks.outliers import far_out, steering_note
from georddjax.geometry.cells import place_numbers
from georddjax.identified import DENSITY, NotIdentified
from georddjax.methods.arrays import at_the_border
from georddjax.methods.method import FIVE, WEAK_F, as_row, jumps_table, rescaled, with_interval
from georddjax.robust.borders import Borders, pooled_over
from georddjax.robust.layout import typical_distance
from georddjax.sample.groups import least
from georddjax.sample.identification import ConstantOutcome
from georddjax.sample.sample import Sample
from georddjax.workflows.borders.pairs import Border, Study

_FEW_REGIONS, _FAR_OUT = 8, 6
_ENOUGH_EVENTS = 100  # at a typical border, for its own variance to count as much as the common one


class Events(NamedTuple):
    """What is known of the borders' variances, if the outcome is an event."""

    variances: np.ndarray  # (k,) up to a common factor, from the sizes of the two sides alone
    usual: float  # the number of events at a typical border


@dataclass(frozen=True)
class Pool:
    """How k borders are tied together, and what is to be found from them."""

    pairs: np.ndarray  # (k, 2)
    gaps: np.ndarray  # (k,) differences in treatment
    correlation: np.ndarray  # (k, k) of the errors
    regions: int
    level: float
    is_average: bool = False  # with positive weights, and not the most precise slope
    events: Events | None = None
    units: np.ndarray | None = None  # (k,) at each border, if the estimand counts by them

    @classmethod
    def of(cls, study: Study, correlation: np.ndarray, events: Events | None = None) -> Self:
        """A study's borders. The estimand applies once they have robust estimates."""
        gaps, options = pd.Series(study.differences()).fillna(0).to_numpy(float), study.read.options
        is_counted = options.estimand == DENSITY and any(x.headline for x in study.borders)
        return cls(
            study.pairs,
            gaps,
            correlation,
            regions=len(study.read.regions),
            level=options.level,
            is_average=study.starts is not None,
            events=events,
            units=units_at(study.borders) if is_counted else None,
        )

    def sds(self, jumps: pd.DataFrame) -> np.ndarray:
        """(k,) by which to weigh the borders.

        A border that happens to have few events has both a small jump and a small sd, and so would
        pull the pooled effect toward 0. The fewer the events, the less its own sd is believed.
        """
        variances = implied_sds(jumps, self.level) ** 2
        if self.events is None:
            return variances**0.5
        factors = pd.Series(
            np.where(np.isfinite(variances), variances / self.events.variances, np.nan)
        )
        common = (
            factors.groupby(self.gaps != 0).transform("mean").to_numpy() * self.events.variances
        )
        own = self.events.usual / (self.events.usual + _ENOUGH_EVENTS)
        return np.sqrt(own * variances + (1 - own) * common)

    def weights(self, jumps: pd.DataFrame) -> np.ndarray:
        """(k,) on the jumps: by the units, or by precision with none above two typical ones."""
        variances = self.sds(jumps) ** 2
        if self.units is not None:
            weights = np.where(np.isfinite(variances), self.units * self.gaps, 0)
            return weights / np.abs(weights).sum()
        weights = np.nan_to_num(1 / (variances + np.nanmedian(variances)))
        return weights / weights.sum()

    def shares(self, jumps: pd.DataFrame) -> np.ndarray:
        """(k,) of each border's jump per unit of treatment, in the pooled effect."""
        shares = self.weights(jumps) * self.gaps
        return shares / shares.sum()

    def over(self, jumps: pd.DataFrame) -> pd.Series:
        """From a row for each border, of which those without an estimate are left out."""
        sds, means = self.sds(jumps), jumps["mean"].to_numpy(float, na_value=np.nan)
        done = np.isfinite(sds)
        if not self.gaps[done].any():
            raise NotIdentified(
                "No border where the treatment differs has a robust estimate, so there is nothing "
                "to pool. Leave out any covariate that is constant within regions."
            )
        if done.sum() == 1:  # one border cannot show how regions differ for other reasons
            return rescaled(jumps[done].iloc[0][FIVE].astype(float), 1 / self.gaps[done][0]).rename(
                "pooled"
            )
        means, sds, gaps = (
            np.where(done, x, usual) for x, usual in ((means, 0), (sds, 1), (self.gaps, 0))
        )
        weights = self.weights(jumps) if self.is_average or self.units is not None else None
        arrays: tuple = means, sds, self.correlation, self.pairs, gaps, weights, 1.0 * done
        borders = Borders(*arrays).replace(regions=self.regions)
        return as_row(program(pooled_over)(borders, self.level)).rename("pooled")


def events_at(borders: Sequence[Border], read: Sample) -> Events | None:
    """None unless the outcome has a family, or is mostly one value."""
    usual = np.median(read.y)
    if read.response.family is None and np.mean(read.y == usual) <= 0.5:
        return None
    sizes = read.members.T @ (read.weights if read.response.sizes is None else read.response.sizes)
    variances, counts = np.full(len(borders), np.nan), []
    for index, border in enumerate(borders):
        if border.headline is not None and (sample := border.sample) is not None:
            own = sample.members @ sizes
            variances[index] = np.sum(1 / np.bincount(sample.region, own))
            counts.append(len(own))
    # n over the squared skewness is the number of events, also of counts and of amounts.
    centred = read.y - read.y.mean()
    skew = np.mean(centred**3) / np.mean(centred**2) ** 1.5
    return Events(variances, float(np.median(counts) / max(skew**2, 1e-9)))


def units_at(borders: Sequence[Border]) -> np.ndarray:
    """(k,) the weight of the units at each border, counted to the same depth at all of them."""
    samples = [x.sample if x.headline else None for x in borders]
    distance = np.concatenate([x.distance for x in samples if x])
    typical = float(typical_distance(distance, np.ones(len(distance)), np))
    return np.array([at_the_border(x, typical).sum() if x else 0 for x in samples])


def shared_units(borders: Sequence[Border], coords: np.ndarray) -> np.ndarray:
    """(k, k): about how the borders' errors correlate, through units that serve two of them.

    A unit's weight in a jump is taken to fall off with its distance, and each side to give half of
    the variance. `coords` are those of the table's rows.
    """
    places, entries = place_numbers(coords), []
    for index, border in enumerate(borders):
        if border.headline is not None and (sample := border.sample) is not None:
            scale = 0.35 * np.sqrt(np.mean(sample.distance**2))
            for sign, rows in zip((1, -1), sample.masks, strict=True):
                far, place = sample.distance[rows], least(sample.members, places)[rows]
                unit_weights = pd.Series(np.exp((far.min() - far) / scale)).groupby(place).sum()
                unit_weights *= sign / np.sqrt(2 * unit_weights @ unit_weights)
                entries.append(
                    [unit_weights.to_numpy(), np.full(len(unit_weights), index), unit_weights.index]
                )
    values, rows, columns = (np.concatenate(x) for x in zip(*entries, strict=True))
    loadings = sparse.csr_array((values, (rows, columns)), (len(borders), places.max() + 1))
    correlation = (loadings @ loadings.T).toarray()
    np.fill_diagonal(correlation, 1)
    return correlation


def pooled_effect(
    pool: Pool, jumps: pd.DataFrame, doses: pd.Series | None, notes: Notes
) -> pd.Series:
    """The pooled effect, with warnings on too few regions and on a dose that steers it."""
    effect, regions = pool.over(jumps), np.unique(pool.pairs[jumps["mean"].notna()])
    if len(regions) < _FEW_REGIONS:
        notes.warn(
            f"{counted(len(regions), 'region')} say little of how much regions differ for "
            "other reasons, so the pooled interval is too narrow if they differ much."
        )
    if doses is not None:
        own = doses.iloc[regions]
        odd = regions[far_out((own - own.median()).to_numpy(), _FAR_OUT)]
        rest, label = jumps.astype(float), "the pooled effect"
        rest.loc[np.isin(pool.pairs, odd).any(axis=1)] = np.nan
        notes += steering_note([doses.iloc[odd]], {label: effect}, lambda: {label: pool.over(rest)})
    return effect


def warn_if_eventless(pool: Pool, borders: Sequence[Border], notes: Notes) -> None:
    """Borders that the policy runs along may have been left out for want of any event."""
    count = np.count_nonzero(pool.gaps[[isinstance(x.error, ConstantOutcome) for x in borders]])
    if pool.events is not None and count:
        notes.warn(
            f"the event is so rare that the outcome is constant at {counted(count, 'border')} "
            "where the treatment differs. Those have no estimate, and without them the pooled "
            "effect is too far from 0. Widen the window, or join regions."
        )


def pooled_periods(pool: Pool, borders: Sequence[Border], notes: Notes) -> EventStudy:
    """The pooled change at each time since the start, over the borders that have that time."""
    times, changes, counts = sorted({time for border in borders for time in border.changes}), {}, {}
    for time in times:
        jumps = jumps_table([border.changes.get(time) for border in borders])
        if count := np.count_nonzero(pool.gaps[jumps["mean"].notna()]):
            changes[time], counts[time] = pool.over(jumps), count
    index = pd.Index(list(changes), name="since_start")
    table = pd.DataFrame({"after": index >= 0, "borders": list(counts.values())}, index)
    table = table.join(jumps_table(list(changes.values()), index))
    earlier = table.loc[index < 0, "p_value"]
    return EventStudy(table, level_before(earlier, earlier.iloc[:0], pool.level, notes))


def of_uptake(pool: Pool, borders: Sequence[Border]) -> tuple[Pool, pd.DataFrame]:
    """For a fuzzy design: each first stage as the gap, and each effect times that as the jump."""
    stages = jumps_table([x.headline and x.headline.first_stage for x in borders])
    gaps = stages["mean"].fillna(0).to_numpy(float)
    effects = jumps_table([x.headline and x.headline.effect for x in borders]).astype(float)
    jumps = effects.assign(
        **with_interval(effects["mean"] * gaps, effects["sd"] * np.abs(gaps), pool.level)
    )
    return replace(pool, gaps=gaps), jumps


def weak_first_stages(borders: Sequence[Border], level: float, notes: Notes) -> float | None:
    """If uptake clearly jumps nowhere, the p-value for no jump in the outcome either.

    Pooling takes the first stages as known. Where they are mostly noise, it would find the plain
    association of the outcome with uptake, and call that an effect.
    """

    def squares(jumps: Sequence[pd.Series]) -> np.ndarray:
        return np.array([(jump["mean"] / jump["sd"]) ** 2 for jump in jumps])

    headlines = [x.headline for x in borders if x.headline]
    stages = squares([x.first_stage for x in headlines])
    if stages.mean() < WEAK_F:
        notes.warn(
            f"the first stages are weak (their mean F is under {WEAK_F}), so the pooled effect "
            "leans toward the plain association of the outcome with uptake, and its interval may "
            "be far too narrow. Each border's own interval stays valid."
        )
    if chdtrc(len(stages), stages.sum()) < 1 - level:
        return None
    return float(chdtrc(len(headlines), squares([x.jump for x in headlines]).sum()))
