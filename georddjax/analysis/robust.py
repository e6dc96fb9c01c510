"""The steps that give robust estimates: of the outcome, and in the checks."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from georddjax._support.compiler import program
from georddjax._support.inputs import to_host
from georddjax._support.messages import number
from georddjax.analysis.sample import BorderSample
from georddjax.analysis.tables import finite
from georddjax.border.robust.estimate import prepare_robust, robust_of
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
    units: Units, signed: np.ndarray, is_treated: np.ndarray, level: float, uptake: Any = None
) -> pd.Series:
    """`robust_late` for the rows of one table. Raises a ValueError if they cannot carry it."""
    masks = (is_treated, ~is_treated)
    count = int(max(map(np.sum, masks)))
    size = next((size for size in _SIZES if size >= count), padded_size(count))
    treated, control = (padded(subset(units, rows), size) for rows in masks)
    distances = [padded(np.abs(signed[rows]), size) for rows in masks]
    taken = None if uptake is None else [padded(uptake[rows], size) for rows in masks]
    arguments = prepare_robust(treated, control, distances, level, taken)
    found = to_host(program(robust_of, size in _SIZES)(*arguments))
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


def with_robust(table: pd.DataFrame, jumps: Sequence[pd.Series | None]) -> pd.DataFrame:
    """Add columns from an estimate for each row, if there are any. None gives `<NA>`."""
    if not jumps:
        return table
    rows = [[np.nan] * len(_FIELDS) if one is None else list(one[_FIELDS]) for one in jumps]
    kind = "Float64" if any(one is None for one in jumps) else float
    columns = pd.DataFrame(rows, columns=_FIELDS).add_prefix("robust_").astype(kind)
    return table.assign(**{name: values.array for name, values in columns.items()})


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
    found, reason = robust_if_possible(*sample.at_border, level)
    if found is None:
        notes.append(f"Warning: there is no robust estimate. {reason}")
        return {}
    if (uptake := sample.variables.uptake) is None:
        return {"robust": found, "_robust_jumps": [found]}
    units, signed, side = sample.at_border
    first_stage = robust_jump(units.replace(y=uptake), signed, side, level).rename("first_stage")
    effect = robust_jump(units, signed, side, level, uptake)
    return {"robust": effect, "first_stage": first_stage, "_robust_jumps": [found, first_stage]}
