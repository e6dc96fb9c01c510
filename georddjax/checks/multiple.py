"""Tests that take several estimates together: over periods, over groups, and over outcomes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtri

from georddjax._support.messages import Notes, progress_bar
from georddjax.checks.null_model import local_residuals
from georddjax.columns.lookup import id_texts, plain_id
from georddjax.geometry.cells import place_numbers
from georddjax.methods.method import Estimated, Method, attempt, beside, jumps_table
from georddjax.options import as_list
from georddjax.sample.changes import change_to, levels_in
from georddjax.sample.effects import indicators
from georddjax.sample.groups import numbered, varies_within
from georddjax.sample.sample import Sample


@dataclass(frozen=True)
class EventStudy:
    """`Estimate.periods`, and the p-value for a level jump before the start."""

    table: pd.DataFrame
    pretrend_p_value: float | None


def event_study(method: Method, sample: Sample, notes: Notes) -> EventStudy | None:
    """Each period's jump and its change, if there are periods."""
    if sample.calendar is None:
        return None
    periods, rows = np.unique(np.asarray(sample.parts.period), return_counts=True)
    count, before = len(periods), int(np.sum(periods < sample.start))
    later_half = [periods[before // 2 : before]] * (before > 3)
    samples = [
        *(levels_in(sample, x) for x in periods),
        *(attempt(change_to, sample, x) for x in (*periods, *later_half)),
    ]
    estimates = []
    with progress_bar("Periods", len(samples), sample.options.progress) as bar:
        for one in samples:
            estimates.append(attempt(method.jump, one) if isinstance(one, Sample) else one)
            bar.update()
    index = pd.Index([*map(plain_id, sample.calendar.array[periods])], name="period")
    jumps, changes = jumps_table(estimates[:count], index), jumps_table(estimates[count:])
    if jumps["mean"].isna().any() or changes["mean"][int(before == 1) : count].isna().any():
        notes.add(
            "Some periods have no estimate. The table of the periods gives each one's reason."
        )
    p_values = changes["p_value"]
    p_value = level_before(
        p_values[: before if before > 2 else 1], p_values[count:], method.level, notes
    )
    table = pd.DataFrame({"after": periods >= sample.start, "rows": rows}, index).join(jumps)
    return EventStudy(beside(table, jumps_table(estimates[count : 2 * count]), "change_"), p_value)


def level_before(singles: pd.Series, halves: pd.Series, level: float, notes: Notes) -> float | None:
    """Bonferroni's bound on the changes' p-values. A steady drift shows between the halves."""
    bounds = [float(p.count() * p.min()) for p in (singles, halves) if p.count()]
    p_value = min(1.0, len(bounds) * min(bounds)) if bounds else None
    if p_value is not None and p_value < 1 - level:
        notes.warn(
            f"the jump was already changing before the start (p = {p_value:.2g}), so its "
            "change afterwards may not be the policy's doing."
        )
    return p_value


def holm(p_values: np.ndarray) -> np.ndarray:
    """Holm's (1979) adjusted p-values, which control the chance of any false rejection."""
    order = np.argsort(p_values)
    adjusted = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1)[np.argsort(order)]


def holm_of(p_values: pd.Series) -> pd.Series:
    """`holm` over the rows that have a p-value."""
    known = p_values.dropna()
    adjusted = pd.Series(holm(known.to_numpy(float)), known.index, p_values.dtype)
    return adjusted.reindex(p_values.index)


def implied_sds(estimates: pd.DataFrame, level: float) -> np.ndarray:
    """Those of normal laws with the same intervals, which so keep any allowance for bias."""
    width = (estimates["upper"] - estimates["lower"]).to_numpy(float, na_value=np.nan)
    return width / (2 * ndtri((1 + level) / 2))


def equality_test(estimates: Sequence[Estimated]) -> dict[str, float]:
    """Wald's test that estimates from separate rows are of one effect.

    They have their `implied_sds`, and are correlated as far as their rows share clusters, units or
    locations.
    """
    bounded = [x for x in estimates if np.isfinite(x.row["upper"])]
    if len(bounded) < 2:
        return {"groups": len(bounded)}
    ends = pd.DataFrame([x.row for x in bounded], columns=["lower", "upper"])
    cov, contrasts = _shared_covariance(bounded), np.diff(np.eye(len(bounded)), axis=0)
    np.fill_diagonal(cov, implied_sds(ends, bounded[0].method.level) ** 2)
    gaps, among = contrasts @ ends.mean(axis=1).to_numpy(), contrasts @ cov @ contrasts.T
    statistic = gaps @ np.linalg.pinv(among, 1e-10, hermitian=True) @ gaps
    p_value = chdtrc(len(gaps), statistic)
    return {"groups": len(bounded), "statistic": statistic, "p_value": p_value}


def _shared_covariance(estimates: Sequence[Estimated]) -> np.ndarray:
    """Σ over the clusters of the products of two estimates' summed scores, as in one regression."""
    samples, ways = [x.sample for x in estimates], []
    options, group = samples[0].options, np.repeat(range(len(samples)), [*map(len, samples)])
    for name in options.clusters or as_list(options.unit_id):
        ways.append(numbered(np.concatenate([id_texts(x.column(name)) for x in samples])))
    if not ways and samples[0].layout.is_located:
        ways.append(place_numbers(np.vstack([x.coords for x in samples])))
    if not any(varies_within(way, group).any() for way in ways):
        return np.zeros((len(samples), len(samples)))
    scores = np.concatenate([*map(_scores, estimates)])
    sums = ((indicators(group).T * scores) @ indicators(*ways)).toarray()
    # With two ways each has its own sums, which together would exceed the estimate's variance.
    sds = np.array([x.row["sd"] for x in estimates])
    sums *= (sds / np.maximum(np.linalg.norm(sums, axis=1), sds))[:, None]
    return sums @ sums.T


def _scores(estimated: Estimated) -> np.ndarray:
    """(n,) each unit's part in the error. Failing the method's own, only that of its noise."""
    if "scores" in estimated.row:
        return estimated.row["scores"]
    sample, stage = estimated.sharp()
    return estimated.method.unit_weights(sample) * local_residuals(sample) / stage
