"""The step that says when the results of one border should not be taken at face value."""

from collections.abc import Callable, Mapping
from typing import Any

from georddjax._support.compiler import program
from georddjax.analysis.robust import disagreement, robust_jump
from georddjax.analysis.sample import BorderSample
from georddjax.analysis.steering import steering_note, suspects
from georddjax.analysis.tables import finite
from georddjax.border.averages import late_of


def cautions(
    sample: BorderSample,
    model_for: Callable[[BorderSample], tuple[Any, float]],
    fields: Mapping[str, Any],
    level: float,
) -> list[str]:
    """Notes on rows that steer the `fields` of an `Analysis`, and on methods that disagree."""
    own_jump = "" if sample.variables.uptake is None else " of the outcome's own jump"
    robust, papers = f"the robust estimate{own_jump}", f"the inverse-variance LATE{own_jump}"
    found = {papers: fields["_papers_jumps"][0]}
    found |= {robust: fields["_robust_jumps"][0]} if "robust" in fields else {}
    rows = suspects(*sample.at_border)

    def without() -> dict[str, Any]:
        rest = sample.take(~rows)
        clean = {robust: robust_jump(*rest.at_border, level)} if robust in found else {}
        late = program(late_of)(model_for(rest)[0], rest.sides, rest.sentinels, None)
        return clean | {papers: vars(finite(late, "the LATE"))}

    differing = disagreement(fields.get("robust"), fields["effects"].loc["inverse_variance"], level)
    return steering_note(sample.outcomes, rows, found, without) + differing
