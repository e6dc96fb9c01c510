"""One robust jump from a sample, and several as a table."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import TypeAlias

import numpy as np
import pandas as pd

from georddjax._support.inputs import to_host
from georddjax.geometry.places import some_places
from georddjax.robust.estimate import late_of
from georddjax.robust.mixture import RobustEffect
from georddjax.robust.posterior import posterior_of
from georddjax.sample.identification import check_identified
from georddjax.sample.sample import Sample
from georddjax.workflows.estimate.arrays import by_unit, paired, robust_units, sides_of

FIVE = ["mean", "sd", "lower", "upper", "p_value"]
Row: TypeAlias = pd.Series | Mapping[str, object] | None  # None if there is no estimate


def robust_jump(sample: Sample, level: float, per_uptake: bool = False) -> pd.Series:
    """`robust_late` for the units of a sample."""
    check_identified(sample)
    if len(some_places(sample.coords[sample.weights > 0][:: 1 + len(sample) // 10_000], 5)) < 5:
        check_identified(sample, distances=3)  # four places leave nothing to judge the noise by
    units, uptake = robust_units(sample)
    taken = paired(sample, np.asarray(uptake)) if per_uptake else None
    return as_row(late_of(sides_of(sample, units), level, taken))


def unit_weights(sample: Sample) -> np.ndarray:
    """(n,) each unit's weight in the jump in the outcome."""
    return by_unit(sample, np.concatenate(posterior_of(sides_of(sample)).unit_weights))


def as_row(found: RobustEffect) -> pd.Series:
    """The five fields, or an error in place of any NaN. Only an interval's ends may be infinite."""
    row = pd.Series(vars(to_host(found)), name="robust")
    if row.isna().any() or np.isinf(row[["mean", "sd"]]).any():
        raise ValueError(
            "The robust estimate could not be computed, as the units leave too little to judge the "
            "noise by. Add units, use fewer covariates, or check the weights and any prior for "
            "extreme values."
        )
    return row


def robust_if_possible(sample: Sample | None, level: float) -> pd.Series | None:
    """`robust_jump`, or None if the units cannot carry it: for one row of a table."""
    with suppress(ValueError):
        return None if sample is None else robust_jump(sample, level)
    return None


def jumps_table(jumps: Sequence[Row], index: pd.Index | None = None) -> pd.DataFrame:
    """A row for each estimate. None gives `<NA>`."""
    rows = [dict.fromkeys(FIVE, np.nan) if one is None else dict(one) for one in jumps]
    table = pd.DataFrame(rows, index, None if rows else FIVE)
    return table.astype("Float64") if any(one is None for one in jumps) else table


def beside(table: pd.DataFrame, jumps: pd.DataFrame, prefix: str) -> pd.DataFrame:
    """The table with the estimate, interval and p-value of each row of `jumps` added."""
    return table.assign(**{prefix + name: jumps[name].array for name in FIVE if name != "sd"})
