"""What each summary says about its tables."""

from typing import Any

import numpy as np
import pandas as pd

from georddjax._support.messages import counted, number, percent
from georddjax.report.scene import Scene
from georddjax.report.text import Section, parameters

_ASSUMPTION = (
    "The papers' method assumes that its fitted model is the truth. Where the outcome slopes "
    "across the border, and on most real data, it reports too many jumps."
)


def in_words(estimate: pd.Series, level: float) -> str:
    """Such as "0.25 (95% interval 0.1 to 0.4, p = 0.0011)"."""
    p = estimate["p_value"]
    tested = "p < 1e-16" if p < 1e-16 else f"p = {p:.2g}"
    ends = f"{number(estimate['lower'])} to {number(estimate['upper'])}"
    return f"{number(estimate['mean'])} ({percent(level)} interval {ends}, {tested})"


def border_section(scene: Scene, robust: pd.Series | None, level: float) -> Section:
    """The headline, and what was compared."""
    (treated, control), counts = scene.names, np.bincount(scene.region)
    lines = (
        [] if robust is None else [f"The robust estimate of the jump is {in_words(robust, level)}."]
    )
    lines.append(
        f"{counts[0]:,} treated and {counts[1]:,} control units, along "
        f"{number(scene.border.length)} {scene.unit} of border."
    )
    return Section(f"Jump in {scene.outcome}: {treated} minus {control}", lines=lines)


def effects_section(effects: pd.DataFrame, detectable: float, level: float, method: str) -> Section:
    """The papers' estimands."""
    return Section(
        f"Average effects by the papers' method, with {percent(level)} intervals",
        effects.drop(columns="null_sd"),
        [_ASSUMPTION, f"Smallest effect found with 80% power: {number(detectable)}.", method],
    )


def placebo_section(placebo: pd.DataFrame | None, level: float) -> Section:
    """How many placebo borders reject."""
    lines = [
        f"Within {side}: {(p < 1 - level).sum()} of {len(p)} have p < {1 - level:.3g}."
        for side, p in ([] if placebo is None else placebo.groupby("side", sort=False)["p_value"])
    ]
    return Section("Placebo borders", lines=lines)


def pair_sections(effects: pd.DataFrame, outcome: Any, level: float, method: str) -> list[Section]:
    """The borders that were estimated, robustly first, and those that were not."""
    done, ids = effects[effects["reason"] == ""], ["treated", "control"]
    title = f"Jumps in {outcome} at {counted(len(effects), 'border')}: treated minus control"
    papers = done[[*ids, "mean", "sd", "p_value", "p_holm", "p_bh"]]
    sections = [Section(title, papers, [_ASSUMPTION, method])]
    if "robust_mean" in done:
        p = done["robust_p_holm"].dropna()
        lead = (
            f"By the robust estimate, {np.sum(p < 1 - level)} of {counted(len(p), 'border')} show "
            f"a jump (p < {1 - level:.3g} after Holm's adjustment)."
        )
        robust = done[ids].join(done.filter(like="robust_"))
        sections = [
            Section(title, lines=[lead]),
            Section(f"Robust estimates, with {percent(level)} intervals", robust),
            sections[0]._replace(title="The inverse-variance LATE by the papers' method"),
        ]
    skipped = effects.drop(done.index).itertuples()
    reasons = [f"{row.treated} and {row.control}: {row.reason}" for row in skipped]
    return [*sections, Section("Not estimated", lines=reasons)]


def model_section(model: Any, log_likelihood: float, unit: str) -> Section:
    """A model's hyperparameters."""
    plain = getattr(model, "base", model)
    kind = type(plain.kernel).__name__ + ("" if plain is model else f", {type(model).__name__}")
    table = pd.DataFrame({"value": parameters(model)}).rename_axis("hyperparameter")
    return Section(
        f"Model: {kind}, lengths in {unit}", table, [f"Log likelihood {log_likelihood:,.2f}."]
    )
