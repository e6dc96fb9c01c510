"""The whole analysis of one border."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from georddjax._inputs import check_count, check_probability
from georddjax.border.averages import late
from georddjax.border.cliff import cliff
from georddjax.study import modelling, tables
from georddjax.study.design import Design
from georddjax.study.placebos import placebo_table
from georddjax.study.progress import progress_bar
from georddjax.study.result import Analysis
from georddjax.study.sample import build_sample
from georddjax.study.variables import read_variables


def analyze(
    design: Design,
    outcome: Any,
    covariates: Sequence[Any] | None = None,
    placebo: bool = True,
    *,
    weights: Any = None,
    kernel: Any = "matern12",
    n_sentinels: int = 100,
    n_angles: int = 90,
    level: float = 0.95,
    drop_missing: bool = False,
    progress: bool | None = None,
) -> Analysis:
    """Estimate and test the jump in an outcome at a border."""
    if not isinstance(design, Design):
        raise TypeError("design must come from Design.from_regions or Design.from_border.")
    check_count(n_angles, "n_angles")
    check_probability(level, "level")
    notes = list(design.notes)
    variables = read_variables(design.points, outcome, covariates, weights, drop_missing, notes)
    sample = build_sample(design, variables, n_sentinels, notes)

    with jax.enable_x64(True):
        sides = modelling.padded_sides(sample.sides)
        fitted = modelling.fit_or_raise(modelling.starting_model(sides, kernel), sides, progress)
        with progress_bar("Cliff", 1 + 2 * placebo, progress) as bar:
            jump = modelling.finite(
                cliff(fitted.model, sides[0], sides[1], sample.sentinels), "the cliff"
            )
            weightings = {"uniform": np.ones(n_sentinels), "inverse_variance": None}
            effects = {
                name: modelling.finite(late(jump, w), name) for name, w in weightings.items()
            }
            bar.update()
            angles = (np.arange(n_angles) + 0.5) * 180 / n_angles
            placebos = placebo_table(fitted.model, sample, angles, bar, notes) if placebo else None

    best = effects["inverse_variance"]
    tests = {"statistic": [best.mean / best.null_sd], "p_value": [best.p_value]}
    return Analysis(
        effects=tables.effects_table(effects, level, "estimand"),
        cliff=tables.cliff_table(sample, jump, level),
        tests=pd.DataFrame(tests, index=pd.Index(["inverse_variance"], name="test")),
        placebo=placebos,
        model=fitted.model,
        log_likelihood=float(fitted.log_likelihood),
        notes=notes,
        settings={"outcome": str(outcome), "level": level},
        _sample=sample,
    )
