"""What each summary says about its tables."""

from typing import Any

import numpy as np
import pandas as pd

from georddjax._support.messages import counted, number, percent
from georddjax.report.scene import Scene
from georddjax.report.text import Section, parameters


def border_section(scene: Scene, method: str) -> Section:
    """What was compared."""
    (treated, control), counts = scene.names, np.bincount(scene.region)
    sizes = (
        f"{counts[0]:,} treated and {counts[1]:,} control units, along "
        f"{number(scene.border.length)} {scene.unit} of border."
    )
    return Section(f"Jump in {scene.outcome}: {treated} minus {control}", lines=[sizes, method])


def effects_section(effects: pd.DataFrame, detectable: float, level: float) -> Section:
    """The estimands."""
    return Section(
        f"Average effects, with {percent(level)} intervals and calibrated p-values",
        effects.drop(columns="null_sd"),
        [f"Smallest effect found with 80% power: {number(detectable)}."],
    )


def placebo_section(placebo: pd.DataFrame | None, level: float) -> Section:
    """How many placebo borders reject."""
    lines = [
        f"Within {side}: {(p < 1 - level).sum()} of {len(p)} have p < {1 - level:.3g}."
        for side, p in ([] if placebo is None else placebo.groupby("side", sort=False)["p_value"])
    ]
    return Section("Placebo borders", lines=lines)


def pair_sections(effects: pd.DataFrame, outcome: Any, method: str) -> list[Section]:
    """The borders that were estimated, and those that were not."""
    done = effects["reason"] == ""
    columns = ["treated", "control", "mean", "sd", "p_value", "p_holm", "p_bh"]
    title = f"Jumps in {outcome} at {counted(len(done), 'border')}: treated minus control"
    skipped = [f"{r.treated} and {r.control}: {r.reason}" for r in effects[~done].itertuples()]
    estimated = Section(title, effects.loc[done, columns], [method])
    return [estimated, Section("Not estimated", lines=skipped)]


def model_section(model: Any, log_likelihood: float, unit: str) -> Section:
    """A model's hyperparameters."""
    plain = getattr(model, "base", model)
    kind = type(plain.kernel).__name__ + ("" if plain is model else f", {type(model).__name__}")
    table = pd.DataFrame({"value": parameters(model)}).rename_axis("hyperparameter")
    return Section(
        f"Model: {kind}, lengths in {unit}", table, [f"Log likelihood {log_likelihood:,.2f}."]
    )
