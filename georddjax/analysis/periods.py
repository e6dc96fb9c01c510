"""The step that finds the jump in each period, and tests that it was level before the start."""

from typing import Any

import numpy as np
import pandas as pd

from georddjax._support.progress import progress_bar
from georddjax.analysis.robust import robust_columns, robust_if_possible
from georddjax.analysis.sample import BorderSample, units_of
from georddjax.design.changes import Panel
from georddjax.design.encoding import is_constant
from georddjax.design.variables import Variables
from georddjax.geometry.offsets import signed_distance


def period_fields(
    sample: BorderSample, panel: Panel, level: float, notes: list[str], progress: bool | None
) -> dict[str, Any]:
    """`periods` and `pretrend_p_value` of an `Analysis`."""
    (labels, before), period = panel.variables.periods, panel.period
    largest = max(sample.counts.max(), np.bincount(2 * period + panel.is_treated).max())

    def jump(coords: np.ndarray, is_treated: np.ndarray, given: Variables) -> pd.Series | None:
        if is_constant(given.y):
            return None
        signed = signed_distance(sample.design.border, coords, is_treated)
        units = units_of(coords - sample.origin, given)
        return robust_if_possible(units, signed, is_treated, level, None, largest)[0]

    def change(later: np.ndarray) -> pd.Series | None:
        """From the other rows before the start to these."""
        phase = np.where(later, 1, np.where(period < before, -1, 0))
        group = panel.groups(phase)
        return jump(*panel.changes(phase, group)) if group.max() >= 0 else None

    jumps, changes = [], []
    with progress_bar("Periods", len(labels), progress) as bar:
        for rows in (period == index for index in range(len(labels))):
            jumps.append(
                jump(panel.coords[rows], panel.is_treated[rows], panel.variables.take(rows))
            )
            changes.append(change(rows))
            bar.update()
    table = pd.concat(
        [
            pd.DataFrame({"after": np.arange(len(labels)) >= before, "rows": np.bincount(period)}),
            robust_columns(jumps, ["mean", "sd", "lower", "upper", "p_value"]),
            robust_columns(changes).add_prefix("change_"),
        ],
        axis=1,
    ).set_axis(pd.Index(labels, name="period"))
    if any(one is None for one in jumps + changes[before == 1 :]):
        notes.append("Some periods have too few units, or a constant outcome, for an estimate.")
    halves = change((period < before) & (period >= before // 2)) if before > 3 else None
    p_value = _level_before(changes[: before if before > 2 else 1], halves)
    if p_value is not None and p_value < 1 - level:
        notes.append(
            f"Warning: the jump was already changing before the start (p = {p_value:.2g}), so its "
            "change afterwards may not be the policy's doing."
        )
    return {"periods": table, "pretrend_p_value": p_value}


def _level_before(singles: list[pd.Series | None], halves: pd.Series | None) -> float | None:
    """Bonferroni's bound, which holds under any correlation. A steady drift shows in the halves."""
    found = [[one["p_value"] for one in kind if one is not None] for kind in (singles, [halves])]
    bounds = [len(p) * min(p) for p in found if p]
    return min(1.0, len(bounds) * min(bounds)) if bounds else None
