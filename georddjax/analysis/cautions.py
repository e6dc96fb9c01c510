"""The step that says when the results of one border should not be taken at face value."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from georddjax._support.compiler import program
from georddjax.analysis.robust import disagreement, robust_jump
from georddjax.analysis.sample import BorderSample
from georddjax.analysis.steering import steering_note, suspects
from georddjax.analysis.tables import finite
from georddjax.border.averages import late_of

_ROBUST, _PAPERS = "the robust estimate", "the inverse-variance LATE"


def cautions(
    sample: BorderSample,
    model_for: Callable[[BorderSample], tuple[Any, float]],
    effects: pd.DataFrame,
    robust: pd.Series | None,
    level: float,
) -> list[str]:
    """Notes on rows that steer the result, and on methods that disagree."""
    papers, rows = effects.loc["inverse_variance"], suspects(*sample.at_border)

    def without() -> dict[str, Any]:
        rest = sample.take(~rows)
        clean = {} if robust is None else {_ROBUST: robust_jump(*rest.at_border, level)}
        late = program(late_of)(model_for(rest)[0], rest.sides, rest.sentinels, None)
        return clean | {_PAPERS: vars(finite(late, "the LATE"))}

    steered = steering_note(sample.outcomes, rows, {_ROBUST: robust, _PAPERS: papers}, without)
    return steered + disagreement(robust, papers, level)
