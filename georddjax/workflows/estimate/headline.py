"""The step that finds the number to report, in any design."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from georddjax._support.messages import Notes
from georddjax.design.layout import SIDES
from georddjax.families import FAMILIES
from georddjax.robust.ratio import jump_and_log_ratio
from georddjax.sample.sample import Sample
from georddjax.workflows.estimate.arrays import paired, sides_of
from georddjax.workflows.estimate.jumps import as_row, robust_jump


@dataclass(frozen=True)
class Headline:
    """Estimates with the five fields of `robust_late`."""

    effect: pd.Series  # of the side, or in a fuzzy design of one unit of uptake
    jump: pd.Series  # in the outcome itself
    first_stage: pd.Series | None
    ratio: pd.Series | None


def headline(sample: Sample, level: float, notes: Notes) -> Headline:
    """Raises a ValueError if the units cannot carry a robust estimate."""
    if (family := sample.family) is None:
        jump, ratio = robust_jump(sample, level), None
    else:
        levels = sample.y if sample.levels is None else sample.levels
        found = jump_and_log_ratio(sides_of(sample), paired(sample, levels), family, level)
        jump, log_ratio = map(as_row, found)
        ratio = _ratio(log_ratio) if _has_ratio(sample, levels, family, notes) else None
    if sample.uptake is None:
        return Headline(jump, jump, None, ratio)
    first_stage = robust_jump(replace(sample, y=sample.uptake), level).rename("first_stage")
    return Headline(robust_jump(sample, level, per_uptake=True), jump, first_stage, ratio)


def _has_ratio(sample: Sample, levels: np.ndarray, family: str, notes: Notes) -> bool:
    for side, rows in zip(SIDES, sample.masks, strict=True):
        if not levels[rows].any() or np.all(levels[rows] >= FAMILIES[family].largest):
            notes.warn(
                f"the {side} side has {'only' if levels[rows].any() else 'no'} events, so "
                "a ratio is 0 or infinite, and any that a model gives rests on its prior. The "
                "differences hold."
            )
            return False
    return True


def _ratio(log: pd.Series) -> pd.Series:
    ratio = np.exp(log[["mean", "lower", "upper"]])
    return pd.Series({**log, **ratio, "sd": ratio["mean"] * log["sd"]}, name="ratio")
