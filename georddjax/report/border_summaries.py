"""What the summaries of many borders say."""

from collections.abc import Hashable, Mapping, Sequence

import pandas as pd

from georddjax._support.messages import counted, listed, percent
from georddjax.report.summaries import ASSUMPTION, estimand_line, groupings, in_words
from georddjax.report.text import Section

_LABELS = ["treated", "control", "start", "until", "treatment_difference"]
_FIGURES = ["mean", "lower", "upper", "p_value", "p_holm", "first_stage", "ratio", "weight"]


def estimate_sections(
    effects: pd.DataFrame,
    pooled: pd.Series | None,
    periods: pd.DataFrame | None,
    pretrend: float | None,
    settings: Mapping,
    level: float,
) -> list[Section]:
    """The headline, any event study, the borders that were estimated, and those that were not."""
    done, lead = effects[effects["reason"] == ""], pooled_lines(effects, pooled, settings, level)
    found = f"{(done['p_holm'] < 1 - level).sum()} of {counted(len(done), 'border')}"
    bar = f"p < {1 - level:.3g} after Holm's adjustment"
    lead += [estimand_line(settings, "It", "the borders")] * (pooled is not None)
    lead += [f"The robust estimate finds a jump at {found} ({bar})."]
    lead += [estimand_line(settings, "Each jump", "its border")] * (pooled is None)
    lead += groupings(settings)
    tested = ["Too few periods before the start to test that the jump was level then."]
    if pretrend is not None:
        tested = [f"Test that the jump was level before the start: p = {pretrend:.2g}."]
    study = "The pooled change, by the time since the start"
    shown = done.filter([*_LABELS, *_FIGURES]) if len(done) else None
    return [
        Section(title(effects, settings), lines=lead),
        Section(study, periods, [] if periods is None else tested),
        Section(f"Robust estimates, with {percent(level)} intervals", shown),
        left_out(effects),
    ]


def title(effects: pd.DataFrame, settings: Mapping) -> str:
    """What was estimated, and at how many borders."""
    what = "Changes in the jump" if "period" in settings else "Jumps"
    count = counted((effects["reason"] == "").sum(), "border")
    return f"{what} in {_outcome(settings)} at {count}: treated minus control"


def _outcome(settings: Mapping) -> str:
    base = settings.get("exposure", settings.get("trials"))
    return f"{settings['outcome']}" + ("" if base is None else f" per {base}")


def pooled_lines(
    effects: pd.DataFrame, pooled: pd.Series | None, settings: Mapping, level: float
) -> list[str]:
    """A sentence on the pooled effect, if there is one."""
    if pooled is None:
        return []
    done, where, cause = effects[effects["reason"] == ""], "", "the policy"
    if "fuzzy" in settings:
        cause = f"one unit more of {settings['fuzzy']}"
    elif "treatment" in settings:
        done = done[done["treatment_difference"] != 0]
        where, cause = f" where {settings['treatment']} differs", "one unit more of it"
    changes = f"changes {_outcome(settings)} by {in_words(pooled, level)}"
    return [f"Pooled over the {counted(len(done), 'border')}{where}, {cause} {changes}."]


def stacked_line(stacked: pd.Series, clusters: Sequence[Hashable], level: float) -> str:
    """A sentence on the stacked regression."""
    by = " and by ".join(map(str, clusters))
    errors = f"clustered by {by}" if by else "that take the units for independent"
    return (
        f"Least squares with an effect for each border, and errors {errors}, gives "
        f"{in_words(stacked, level)}. It takes any slope within the window for a jump."
    )


def left_out(effects: pd.DataFrame) -> Section:
    """The pairs without an estimate, by their reason."""
    lines = []
    for why, rows in effects[effects["reason"] != ""].groupby("reason", sort=False):
        names = [f"{a} and {b}" for a, b in zip(rows["treated"], rows["control"], strict=True)]
        lines.append(f"{names[0] if len(names) == 1 else listed(names, 40)}: " + why)
    return Section("Not estimated", lines=lines)


def papers_section(effects: pd.DataFrame, method: str) -> Section:
    """The papers' estimate at each border."""
    done = effects[effects["reason"] == ""]
    shown = done.filter([*_LABELS, "mean", "sd", "p_value", "p_holm", "p_bh"])
    return Section(
        "The inverse-variance LATE by the method of Rischard et al.", shown, [ASSUMPTION, method]
    )
