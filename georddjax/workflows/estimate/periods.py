"""The step that finds the jump in each period, and tests that it was level before the start."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from georddjax._support.progress import progress_bar
from georddjax.columns.encoding import is_constant
from georddjax.sample.changes import Panel
from georddjax.sample.variables import Rows
from georddjax.workflows.estimate.jumps import beside, jumps_table, robust_if_possible
from georddjax.workflows.estimate.sample import BorderSample, Room, at_border


@dataclass(frozen=True)
class EventStudy:
    """`Estimate.periods`, and the p-value for a level jump before the start."""

    table: pd.DataFrame
    pretrend_p_value: float | None


def event_study(
    sample: BorderSample, level: float, notes: list[str], progress: bool | None
) -> EventStudy:
    """Each period's jump and its change."""
    panel = sample.panel
    assert panel is not None
    (labels, before), period = panel.periods, panel.period
    alone, changed = [panel.take(period == x) for x in range(len(labels))], period_changes(panel)
    later_half = (
        panel.from_before_to((period < before) & (period >= before // 2)) if before > 3 else None
    )
    everything = [*alone, *changed, later_half]
    room, found = Room.holding(filter(None, [sample.rows, *everything])), []
    with progress_bar("Periods", len(everything), progress) as bar:
        for rows in everything:
            found.append(jump_in(rows, level, room))
            bar.update()
    jumps, changes = found[: len(labels)], found[len(labels) : -1]
    index = pd.Index(labels, name="period")
    table = pd.DataFrame({"after": np.arange(len(labels)) >= before}, index)
    table = table.assign(rows=np.bincount(period)).join(jumps_table(jumps, index))
    if any(one is None for one in jumps + changes[before == 1 :]):
        notes.append("Some periods have too few units, or a constant outcome, for an estimate.")
    p_value = level_before(changes[: before if before > 2 else 1], found[-1], level, notes)
    return EventStudy(beside(table, jumps_table(changes), "change_"), p_value)


def period_changes(panel: Panel) -> list[Rows | None]:
    """For each period, the change from the other periods before the start."""
    return [panel.from_before_to(panel.period == x) for x in range(len(panel.periods.labels))]


def jump_in(rows: Rows | None, level: float, room: Room) -> pd.Series | None:
    """The robust jump, if these rows carry one."""
    if rows is None or is_constant(rows.variables.y):
        return None
    return robust_if_possible(at_border(rows, room), level)


def level_before(
    singles: list[pd.Series | None], halves: pd.Series | None, level: float, notes: list[str]
) -> float | None:
    """Bonferroni's bound, which holds under any correlation. A steady drift shows in the halves."""
    found = [[one["p_value"] for one in kind if one is not None] for kind in (singles, [halves])]
    bounds = [len(p) * min(p) for p in found if p]
    p_value = min(1.0, len(bounds) * min(bounds)) if bounds else None
    if p_value is not None and p_value < 1 - level:
        notes.append(
            f"Warning: the jump was already changing before the start (p = {p_value:.2g}), so its "
            "change afterwards may not be the policy's doing."
        )
    return p_value
