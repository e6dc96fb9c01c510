"""Tests that take several estimates together: over periods, over groups, and over outcomes."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtri

from georddjax._support.messages import Notes, progress_bar
from georddjax.columns.lookup import plain_id
from georddjax.methods.method import Method, attempt, beside, jumps_table
from georddjax.sample.changes import change_to, levels_in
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


def equality_test(estimates: pd.DataFrame, level: float) -> dict[str, float]:
    """Wald's test that independent estimates are of one effect."""
    bounded = estimates[np.isfinite(implied_sds(estimates, level))]
    if len(bounded) < 2:
        return {"groups": len(bounded)}
    centres = ((bounded["lower"] + bounded["upper"]) / 2).to_numpy(float)
    precisions = implied_sds(bounded, level) ** -2.0
    statistic = precisions @ (centres - np.average(centres, weights=precisions)) ** 2
    p_value = chdtrc(len(bounded) - 1, statistic)
    return {"groups": len(bounded), "statistic": statistic, "p_value": p_value}
