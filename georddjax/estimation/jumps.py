"""One robust jump from arrays on the host, and several as a table."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from georddjax._support.inputs import to_host
from georddjax.estimation.sample import AtBorder
from georddjax.gp.padding import padded, padded_size, subset
from georddjax.gp.units import Units
from georddjax.robust.arguments import checked_sides
from georddjax.robust.estimate import robust_late
from georddjax.robust.mixture import RobustEffect
from georddjax.robust.ratio import jump_and_log_ratio

FIVE = ["mean", "sd", "lower", "upper", "p_value"]
_SIZES = (128, 512, 2048, 8192)  # few, since the cost hardly depends on them


def by_side(at: AtBorder, values: np.ndarray | Units, room: int = 0) -> list:
    """The treated rows of `values` and the others, padded with zeros to one of a few sizes.

    Calls with the same `room`, the most rows that a side may have, share a compiled program.
    """
    masks = (at.is_treated, ~at.is_treated)
    counts = [int(max(room, rows.sum())) for rows in masks]
    common = next((size for size in _SIZES if size >= max(counts)), None)
    return [
        padded(subset(values, rows), common or padded_size(count))
        for rows, count in zip(masks, counts, strict=True)
    ]


def arguments_of(at: AtBorder, room: int = 0) -> tuple[Units, Units, list[np.ndarray]]:
    """The first three arguments of the pure functions."""
    treated, control = by_side(at, at.units, room)
    return treated, control, by_side(at, at.distance, room)


def robust_jump(
    at: AtBorder, level: float, room: int = 0, uptake: np.ndarray | None = None
) -> pd.Series:
    """`robust_late` for the rows of one table. Raises a ValueError if they cannot carry it."""
    taken = None if uptake is None else by_side(at, uptake, room)
    return as_row(robust_late(*arguments_of(at, room), uptake=taken, level=level))


def robust_with_ratio(
    at: AtBorder, level: float, levels: np.ndarray, family: str
) -> tuple[pd.Series, pd.Series]:
    """`robust_jump`, and the logarithm of the ratio, given the rows' shares or rates."""
    sides = checked_sides(*arguments_of(at))
    jump, ratio = jump_and_log_ratio(sides, by_side(at, levels), family, level)
    return as_row(jump), as_row(ratio)


def as_row(found: RobustEffect) -> pd.Series:
    """The five fields, or an error in place of any NaN. Only an interval's ends may be infinite."""
    row = pd.Series(vars(to_host(found)), name="robust")
    if row.isna().any() or np.isinf(row[["mean", "sd"]]).any():
        raise ValueError(
            "The robust estimate could not be computed, as the units leave too little to judge the "
            "noise by. Add units, use fewer covariates, or check the weights for extreme values."
        )
    return row


def robust_if_possible(at: AtBorder, level: float, room: int = 0) -> pd.Series | None:
    """`robust_jump`, or None if the rows cannot carry it: for one row of a table."""
    try:
        return robust_jump(at, level, room)
    except ValueError:
        return None


def jumps_table(jumps: Sequence[pd.Series | None], index: pd.Index | None = None) -> pd.DataFrame:
    """A row for each estimate. None gives `<NA>`."""
    rows = [[np.nan] * len(FIVE) if one is None else list(one[FIVE]) for one in jumps]
    kind = "Float64" if any(one is None for one in jumps) else float
    return pd.DataFrame(rows, index, FIVE).astype(kind)


def beside(table: pd.DataFrame, jumps: pd.DataFrame, prefix: str) -> pd.DataFrame:
    """The table with the estimate, interval and p-value of each row of `jumps` added."""
    return table.assign(**{prefix + name: jumps[name].array for name in FIVE if name != "sd"})
