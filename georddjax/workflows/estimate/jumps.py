"""One robust jump from arrays on the host, and several as a table."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from georddjax._support.inputs import to_host
from georddjax.gp.padding import padded, padded_size, subset
from georddjax.gp.units import Units
from georddjax.robust.arguments import checked_sides
from georddjax.robust.estimate import late_of
from georddjax.robust.mixture import RobustEffect
from georddjax.robust.prior import RobustPrior
from georddjax.robust.ratio import jump_and_log_ratio
from georddjax.robust.strip import Sides
from georddjax.workflows.estimate.sample import AtBorder

FIVE = ["mean", "sd", "lower", "upper", "p_value"]
_SIZES = (128, 512, 2048, 8192)  # few, since the cost hardly depends on them
_ALIKE = 0.8  # sides this near in size get one, and then share a program with the shifted borders


def by_side(at: AtBorder, values: np.ndarray | Units) -> list:
    """The treated rows of `values` and the others, padded with zeros to one of a few sizes."""
    masks = (at.is_treated, ~at.is_treated)
    counts = [int(max(at.room.rows, rows.sum())) for rows in masks]
    common = next((size for size in _SIZES if size >= max(counts)), None)
    if common is None and min(counts) > _ALIKE * max(counts):
        common = padded_size(max(counts))
    return [
        padded(subset(values, rows), common or padded_size(count))
        for rows, count in zip(masks, counts, strict=True)
    ]


def sides_of(at: AtBorder, prior: RobustPrior | None = None) -> Sides:
    """As the pure functions take them. Raises a ValueError if they cannot carry an estimate."""
    units = at.units
    if at.width:
        given = np.zeros((len(units.y), 0)) if units.covariates is None else units.covariates
        units = units.replace(covariates=np.pad(given, ((0, 0), (0, at.width - given.shape[1]))))
    treated, control = by_side(at, units)
    sides = checked_sides(treated, control, by_side(at, at.distance), prior, at.family)
    if sides.clusters is None or not at.room.clusters:
        return sides
    return sides.replace(clusters=sides.clusters.replace(count=at.room.clusters))


def robust_jump(
    at: AtBorder, level: float, uptake: np.ndarray | None = None, prior: RobustPrior | None = None
) -> pd.Series:
    """`robust_late` for the rows of one table."""
    taken = None if uptake is None else by_side(at, uptake)
    return as_row(late_of(sides_of(at, prior), level, taken))


def robust_with_ratio(
    at: AtBorder, level: float, levels: np.ndarray, family: str
) -> tuple[pd.Series, pd.Series]:
    """`robust_jump`, and the logarithm of the ratio, given the rows' shares or rates."""
    jump, ratio = jump_and_log_ratio(sides_of(at), by_side(at, levels), family, level)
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


def robust_if_possible(at: AtBorder, level: float) -> pd.Series | None:
    """`robust_jump`, or None if the rows cannot carry it: for one row of a table."""
    try:
        return robust_jump(at, level)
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
