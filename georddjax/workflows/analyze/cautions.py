"""The steps that say when the papers' results should not be taken at face value."""

from functools import partial

import numpy as np
import pandas as pd

from georddjax._support.messages import rounded
from georddjax.workflows.analyze.papers import Papers, Plan, run_papers
from georddjax.workflows.analyze.routes.approximate import shared_out
from georddjax.workflows.estimate.outliers import (
    ROBUST,
    Estimates,
    odd_values,
    robust_without,
    steering_note,
)
from georddjax.workflows.estimate.results import Estimate

WHY_THEY_DISAGREE = (
    "The papers' method takes one fitted model for the truth and extrapolates each side flat, "
    "so a slope across the border, or structure that the fit took for noise, can pass for a "
    "jump or hide one. Report the robust estimate."
)
_LATE = "the inverse-variance LATE"


def with_cautions(notes: list[str], found: Estimate, plan: Plan, papers: Papers) -> list[str]:
    """The notes, and any on rows that steer, on weak uptake and on methods that disagree."""
    if steering := _steering(found, plan, papers):  # it speaks for the robust estimate too
        notes = [note for note in notes if note not in found._outlier_notes] + steering
    if any(abs(first.mean) < 10**0.5 * first.null_sd for first in papers.tables.jumps[1:]):
        notes = [
            *notes,
            "Warning: uptake does not clearly jump at the border, so the intervals of the papers' "
            "ratios are far too narrow. Only the robust interval stays valid.",
        ]
    if plan.sample.variables.is_latent and papers.tables.late["sd"] > plan.sample.variables.y.std():
        notes = [
            *notes,
            "Warning: the papers' differences are too vague to use. Their model explains many "
            "zeros or much overdispersion by enormous rates. Report the robust estimate.",
        ]
    return notes + _disagreement(found.robust, papers.tables.late, plan.options.level)


def _steering(found: Estimate, plan: Plan, papers: Papers) -> list[str]:
    sample, tables = papers.sample, papers.tables
    on_rows = sample.by_row(shared_out(tables.unit_weights, sample.sides, sample.split()))
    pulls = [on_rows / jump.sd if jump.sd > 0 else None for jump in tables.jumps]
    rows, values = odd_values(plan.sample, pulls)
    robust = {} if found.robust is None else {ROBUST: found.robust}
    return steering_note(
        values, robust | {_LATE: tables.late}, partial(_without, rows, plan, bool(robust))
    )


def _without(rows: np.ndarray, plan: Plan, robust: bool) -> Estimates:
    rest = plan._replace(sample=plan.sample.take(~rows))
    first = robust_without(plan.sample, rows, plan.options.level) if robust else {}
    return {**first, _LATE: run_papers(rest, [], placebos=False).tables.late}


def _disagreement(robust: pd.Series | None, papers: pd.Series, level: float) -> list[str]:
    """A note, if the two methods give different verdicts or estimates far apart."""
    if robust is None:
        return []
    verdicts = {row["p_value"] < 1 - level for row in (robust, papers)}
    if len(verdicts) == 1 and robust["lower"] <= papers["mean"] <= robust["upper"]:
        return []
    ours, theirs = (
        f"{rounded(x['mean'], x['sd'])}, p = {x['p_value']:.2g}" for x in (robust, papers)
    )
    return [
        f"The robust estimate ({ours}) and the papers' inverse-variance LATE ({theirs}) disagree. "
        + WHY_THEY_DISAGREE
    ]
