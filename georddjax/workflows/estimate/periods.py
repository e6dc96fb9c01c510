"""The step that finds the jump in each period, and tests that it was level before the start."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from georddjax._support.messages import Notes, progress_bar
from georddjax.columns.lookup import plain_id
from georddjax.sample.periods import change_to, levels_in
from georddjax.sample.sample import Room, Sample
from georddjax.workflows.estimate.jumps import beside, jumps_table, robust_if_possible


@dataclass(frozen=True)
class EventStudy:
    """`Estimate.periods`, and the p-value for a level jump before the start."""

    table: pd.DataFrame
    pretrend_p_value: float | None


def event_study(
    sample: Sample, level: float, notes: Notes, progress: bool | None
) -> EventStudy | None:
    """Each period's jump and its change, if there are periods."""
    if sample.calendar is None:
        return None
    periods, rows = np.unique(np.asarray(sample.parts.period), return_counts=True)
    count, before = len(periods), int(np.sum(periods < sample.start))
    samples = [step(sample, period) for step in (levels_in, change_to) for period in periods]
    samples.append(change_to(sample, periods[before // 2 : before]) if before > 3 else None)
    room, found = Room.holding(filter(None, [sample, *samples])), []
    with progress_bar("Periods", len(samples), progress) as bar:
        for one in samples:
            found.append(robust_if_possible(one and replace(one, room=room), level))
            bar.update()
    jumps, changes = found[:count], found[count:-1]
    index = pd.Index([*map(plain_id, sample.calendar.array[periods])], name="period")
    table = pd.DataFrame({"after": periods >= sample.start, "rows": rows}, index)
    if any(one is None for one in jumps + changes[before == 1 :]):
        notes.add("Some periods have too few units, or a constant outcome, for an estimate.")
    p_value = level_before(changes[: before if before > 2 else 1], found[-1], level, notes)
    table = beside(table.join(jumps_table(jumps, index)), jumps_table(changes), "change_")
    return EventStudy(table, p_value)


def level_before(
    singles: list[pd.Series | None], halves: pd.Series | None, level: float, notes: Notes
) -> float | None:
    """Bonferroni's bound, which holds under any correlation. A steady drift shows in the halves."""
    found = [[one["p_value"] for one in kind if one is not None] for kind in (singles, [halves])]
    bounds = [len(p) * min(p) for p in found if p]
    p_value = min(1.0, len(bounds) * min(bounds)) if bounds else None
    if p_value is not None and p_value < 1 - level:
        notes.warn(
            f"the jump was already changing before the start (p = {p_value:.2g}), so its "
            "change afterwards may not be the policy's doing."
        )
    return p_value
