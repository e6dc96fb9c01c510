"""The step that finds the number to report, in any design."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from georddjax._support.inputs import MIN_UNITS
from georddjax._support.messages import counted
from georddjax.families import FAMILIES
from georddjax.robust.routes import counts
from georddjax.robust.strip import NEGLIGIBLE
from georddjax.sample.variables import Variables
from georddjax.workflows.estimate.jumps import robust_jump, robust_with_ratio
from georddjax.workflows.estimate.sample import SIDES, AtBorder


@dataclass(frozen=True)
class Headline:
    """Estimates with the five fields of `robust_late`."""

    effect: pd.Series  # of the side, or in a fuzzy design of one unit of uptake
    jump: pd.Series  # in the outcome itself
    first_stage: pd.Series | None
    ratio: pd.Series | None


def headline(at: AtBorder, given: Variables, level: float, notes: list[str]) -> Headline:
    """Raises a ValueError if the units cannot carry a robust estimate."""
    notes += _negligible(at)
    if given.family is None:
        jump, ratio = robust_jump(at, level), None
    else:
        levels = given.y if given.levels is None else given.levels
        jump, log_ratio = robust_with_ratio(at, level, levels, given.family)
        ratio = _ratio(log_ratio) if _has_ratio(at, levels, given.family, notes) else None
    if given.uptake is None:
        return Headline(jump, jump, None, ratio)
    first_stage = robust_jump(at.of(given.uptake), level).rename("first_stage")
    return Headline(robust_jump(at, level, uptake=given.uptake), jump, first_stage, ratio)


def _negligible(at: AtBorder) -> list[str]:
    sides = (at.units.weights[rows] for rows in (at.is_treated, ~at.is_treated))
    if not (count := sum(np.sum((x > 0) & ~counts(x)) for x in sides)):
        return []
    return [
        f"The robust estimate gives the weight 0 to {counted(int(count), 'row')}, whose weight is "
        f"under {NEGLIGIBLE:g} of the {MIN_UNITS}th largest on that side."
    ]


def _has_ratio(at: AtBorder, levels: np.ndarray, family: str, notes: list[str]) -> bool:
    for side, rows in zip(SIDES, (at.is_treated, ~at.is_treated), strict=True):
        if not levels[rows].any() or np.all(levels[rows] >= FAMILIES[family].largest):
            notes.append(
                f"Warning: the {side} side has {'only' if levels[rows].any() else 'no'} events, so "
                "a ratio is 0 or infinite, and any that a model gives rests on its prior. The "
                "differences hold."
            )
            return False
    return True


def _ratio(log: pd.Series) -> pd.Series:
    ratio = np.exp(log[["mean", "lower", "upper"]])
    return pd.Series({**log, **ratio, "sd": ratio["mean"] * log["sd"]}, name="ratio")
