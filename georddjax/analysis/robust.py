"""The steps that give robust estimates: of the outcome, and in the checks."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from georddjax._support.compiler import program
from georddjax._support.inputs import to_host
from georddjax._support.messages import number
from georddjax.analysis.sample import SIDES, BorderSample
from georddjax.analysis.tables import finite
from georddjax.border.robust.estimate import prepare_robust, robust_of
from georddjax.border.robust.ratio import jump_and_log_ratio
from georddjax.families import FAMILIES
from georddjax.gp.padding import padded, padded_size, subset
from georddjax.gp.units import Units

WHY_THEY_DISAGREE = (
    "The papers' method takes one fitted model for the truth and extrapolates each side flat, "
    "so a slope across the border, or structure that the fit took for noise, can pass for a "
    "jump or hide one. Report the robust estimate."
)
_FIELDS = ["mean", "lower", "upper", "p_value"]
_SIZES = (128, 512, 2048, 8192)  # few, since the cost hardly depends on them


def robust_jump(
    units: Units,
    signed: np.ndarray,
    is_treated: np.ndarray,
    level: float,
    uptake: Any = None,
    room: int = 0,
) -> pd.Series:
    """`robust_late` for the rows of one table. Raises a ValueError if they cannot carry it.

    Calls with the same `room`, the most rows that a side may have, share a compiled program.
    """
    small, (treated, control, distances), taken = _prepared(units, signed, is_treated, uptake, room)
    return _series(
        program(robust_of, small)(*prepare_robust(treated, control, distances, level, taken))
    )


def robust_with_ratio(
    units: Units,
    signed: np.ndarray,
    is_treated: np.ndarray,
    level: float,
    levels: Any,
    family: str,
) -> tuple[pd.Series, pd.Series]:
    """`robust_jump`, and the logarithm of the ratio, given the rows' shares or rates."""
    small, (treated, control, distances), levels = _prepared(units, signed, is_treated, levels, 0)
    checked = prepare_robust(treated, control, distances, level, None)[:3]
    jump, ratio = program(jump_and_log_ratio, small, family=family)(*checked, levels)
    return _series(jump), _series(ratio)


def _prepared(
    units: Units, signed: np.ndarray, is_treated: np.ndarray, more: Any, room: int
) -> tuple:
    masks = (is_treated, ~is_treated)
    count = int(max(room, *map(np.sum, masks)))
    size = next((size for size in _SIZES if size >= count), padded_size(count))
    treated, control = (padded(subset(units, rows), size) for rows in masks)
    distances = [padded(np.abs(signed[rows]), size) for rows in masks]
    more = None if more is None else [padded(more[rows], size) for rows in masks]
    return size in _SIZES, (treated, control, distances), more


def _series(found: Any) -> pd.Series:
    found = to_host(found)
    # Only the ends of an interval may be infinite.
    finite(
        found.replace(lower=np.tanh(found.lower), upper=np.tanh(found.upper)), "the robust estimate"
    )
    return pd.Series(vars(found), name="robust")


def robust_if_possible(*arguments: Any) -> tuple[pd.Series | None, str]:
    """`robust_jump`, or else None and the reason. The papers' method may work all the same."""
    try:
        return robust_jump(*arguments), ""
    except ValueError as reason:
        return None, str(reason)


def robust_columns(
    jumps: Sequence[pd.Series | None], fields: Sequence[str] = _FIELDS
) -> pd.DataFrame:
    """A row for each estimate. None gives `<NA>`."""
    rows = [[np.nan] * len(fields) if one is None else list(one[list(fields)]) for one in jumps]
    kind = "Float64" if any(one is None for one in jumps) else float
    return pd.DataFrame(rows, columns=fields).astype(kind)


def with_robust(table: pd.DataFrame, jumps: Sequence[pd.Series | None]) -> pd.DataFrame:
    """Add columns from an estimate for each row, if there are any."""
    columns = robust_columns(jumps).add_prefix("robust_")
    return (
        table.assign(**{name: values.array for name, values in columns.items()}) if jumps else table
    )


def disagreement(robust: pd.Series | None, papers: pd.Series, level: float) -> list[str]:
    """A note, if the two methods give different verdicts or estimates far apart."""
    if robust is None:
        return []
    verdicts = {row["p_value"] < 1 - level for row in (robust, papers)}
    if len(verdicts) == 1 and robust["lower"] <= papers["mean"] <= robust["upper"]:
        return []
    ours, theirs = (f"{number(x['mean'])}, p = {x['p_value']:.2g}" for x in (robust, papers))
    return [
        f"The robust estimate ({ours}) and the papers' inverse-variance LATE ({theirs}) disagree. "
        + WHY_THEY_DISAGREE
    ]


def headline(sample: BorderSample, level: float, notes: list[str]) -> dict[str, Any]:
    """The robust fields of an `Analysis`."""
    given = sample.variables
    try:
        if given.family is None:
            fields: dict[str, Any] = {"robust": robust_jump(*sample.at_border, level)}
        else:
            levels = given.y if given.levels is None else given.levels
            jump, log_ratio = robust_with_ratio(*sample.at_border, level, levels, given.family)
            fields = {"robust": jump, "ratio": _ratio(sample, levels, log_ratio, notes)}
    except ValueError as reason:
        notes.append(f"Warning: there is no robust estimate. {reason}")
        return {}
    found = fields["robust"]
    if (uptake := given.uptake) is None:
        return fields | {"_robust_jumps": [found]}
    units, signed, side = sample.at_border
    first_stage = robust_jump(units.replace(y=uptake), signed, side, level).rename("first_stage")
    effect = robust_jump(units, signed, side, level, uptake)
    fields |= {"robust": effect, "first_stage": first_stage}
    return fields | {"_robust_jumps": [found, first_stage]}


def _ratio(sample: BorderSample, levels: np.ndarray, log: pd.Series, notes: list[str]) -> Any:
    """The odds or rate ratio, unless it is 0 or infinite."""
    largest = FAMILIES[sample.variables.columns["family"]].largest
    for side, rows in zip(SIDES, sample.masks, strict=True):
        if not levels[rows].any() or np.all(levels[rows] >= largest):
            notes.append(
                f"Warning: the {side} side has {'only' if levels[rows].any() else 'no'} events, so "
                "a ratio is 0 or infinite, and the papers' ratios rest on their prior. The "
                "differences hold."
            )
            return None
    ratio = np.exp(log[["mean", "lower", "upper"]])
    return pd.Series({**log, **ratio, "sd": ratio["mean"] * log["sd"]}, name="ratio")
