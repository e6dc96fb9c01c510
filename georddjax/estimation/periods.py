"""The step that finds the jump in each period, and tests that it was level before the start."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from georddjax._support.progress import progress_bar
from georddjax.design.changes import Panel
from georddjax.design.encoding import is_constant
from georddjax.design.variables import Rows
from georddjax.estimation.jumps import beside, jumps_table, robust_if_possible
from georddjax.estimation.sample import at_border


@dataclass(frozen=True)
class EventStudy:
    """`Estimate.periods`, and the p-value for a level jump before the start."""

    table: pd.DataFrame
    pretrend_p_value: float | None


def event_study(
    panel: Panel, units: int, level: float, notes: list[str], progress: bool | None
) -> EventStudy:
    """Each period's jump and its change. `units` is the most changes that a side has."""
    (labels, before), period = panel.periods, panel.period
    room = max(units, int(np.bincount(2 * period + panel.is_treated).max()))
    jumps, changes = [], []
    with progress_bar("Periods", len(labels), progress) as bar:
        for rows in (period == index for index in range(len(labels))):
            jumps.append(_jump(panel.take(rows), level, room))
            changes.append(_jump(panel.from_before_to(rows), level, room))
            bar.update()
    index = pd.Index(labels, name="period")
    table = pd.DataFrame({"after": np.arange(len(labels)) >= before}, index)
    table = table.assign(rows=np.bincount(period)).join(jumps_table(jumps, index))
    if any(one is None for one in jumps + changes[before == 1 :]):
        notes.append("Some periods have too few units, or a constant outcome, for an estimate.")
    later_half = (period < before) & (period >= before // 2)
    halves = _jump(panel.from_before_to(later_half), level, room) if before > 3 else None
    p_value = _level_before(changes[: before if before > 2 else 1], halves)
    if p_value is not None and p_value < 1 - level:
        notes.append(
            f"Warning: the jump was already changing before the start (p = {p_value:.2g}), so its "
            "change afterwards may not be the policy's doing."
        )
    return EventStudy(beside(table, jumps_table(changes), "change_"), p_value)


def _jump(rows: Rows | None, level: float, room: int) -> pd.Series | None:
    if rows is None or is_constant(rows.variables.y):
        return None
    return robust_if_possible(at_border(rows), level, room)


def _level_before(singles: list[pd.Series | None], halves: pd.Series | None) -> float | None:
    """Bonferroni's bound, which holds under any correlation. A steady drift shows in the halves."""
    found = [[one["p_value"] for one in kind if one is not None] for kind in (singles, [halves])]
    bounds = [len(p) * min(p) for p in found if p]
    return min(1.0, len(bounds) * min(bounds)) if bounds else None
