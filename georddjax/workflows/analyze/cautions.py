"""The steps that say when the papers' results should not be taken at face value."""

from functools import partial

import numpy as np
import pandas as pd

from georddjax._support.messages import Notes, rounded
from georddjax.workflows.analyze.papers import Papers, Plan, average
from georddjax.workflows.analyze.routes.approximate import shared_out
from georddjax.workflows.estimate.outliers import (
    ROBUST,
    Estimates,
    odd_values,
    robust_without,
    steering_note,
)

WHY_THEY_DISAGREE = (
    "The method of Rischard et al. takes one fitted model for the truth and extrapolates each "
    "side flat, so a slope across the border, or structure that the fit took for noise, can pass "
    "for a jump or hide one. Report the robust estimate."
)
_LATE = "the inverse-variance LATE"


def cautions(robust: pd.Series | None, outliers: Notes, plan: Plan, papers: Papers) -> Notes:
    """Notes on rows that steer, on weak uptake and on methods that disagree.

    A note on rows that steer either method takes the place of the robust estimate's `outliers`.
    """
    notes, late = _steering(robust, plan, papers) or Notes(outliers), papers.tables.late
    if any(abs(first.mean) < 10**0.5 * first.null_sd for first in papers.tables.jumps[1:]):
        notes.warn(
            "uptake does not clearly jump at the border, so the intervals of Rischard et al.'s "
            "ratios are far too narrow. Only the robust interval stays valid."
        )
    if plan.sample.is_latent and late["sd"] > plan.sample.y.std():
        notes.warn(
            "Rischard et al.'s differences are too vague to use. Their model explains many zeros "
            "or much overdispersion by enormous rates. Report the robust estimate."
        )
    if robust is not None and _disagree(robust, late, plan.options.level):
        ours, theirs = (
            f"{rounded(x['mean'], x['sd'])}, p = {x['p_value']:.2g}" for x in (robust, late)
        )
        notes.add(
            f"The robust estimate ({ours}) and Rischard et al.'s inverse-variance LATE ({theirs}) "
            f"disagree. {WHY_THEY_DISAGREE}"
        )
    return notes


def _steering(headline: pd.Series | None, plan: Plan, papers: Papers) -> Notes:
    sample, tables = papers.sample, papers.tables
    on_rows = sample.by_row(shared_out(tables.unit_weights, sample.sides, sample.split()))
    pulls = [on_rows / jump.sd if jump.sd > 0 else None for jump in tables.jumps]
    rows, values = odd_values(plan.sample, pulls)
    robust = {} if headline is None else {ROBUST: headline}
    return steering_note(
        values, robust | {_LATE: tables.late}, partial(_without, rows, plan, bool(robust))
    )


def _without(rows: np.ndarray, plan: Plan, robust: bool) -> Estimates:
    rest = plan._replace(sample=plan.sample.take(~rows))
    first = robust_without(plan.sample, rows, plan.options.level) if robust else {}
    return {**first, _LATE: average(rest, Notes())[3].late}


def _disagree(robust: pd.Series, papers: pd.Series, level: float) -> bool:
    """Whether the two methods give different verdicts, or estimates far apart."""
    verdicts = {row["p_value"] < 1 - level for row in (robust, papers)}
    return len(verdicts) > 1 or not robust["lower"] <= papers["mean"] <= robust["upper"]
