"""The steps that say when a fit or a result should not be taken at face value."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from scipy.spatial import KDTree

from georddjax._support.compiler import program
from georddjax._support.messages import number
from georddjax.analysis.models import longest_lengthscale, side_models
from georddjax.analysis.robust import disagreement, robust_jump
from georddjax.analysis.sample import BorderSample, Sample
from georddjax.analysis.steering import steering_note, suspects
from georddjax.analysis.tables import finite
from georddjax.border.averages import late_of
from georddjax.gp.parameters import held_at_zero

_TRUST = "The papers' tables rest on that fit, and the robust estimate does not."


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


def edge_notes(sample: Sample, start: Any, fitted: Any) -> list[str]:
    """Notes on the fit. An edge is no fault if the outcome has no spatial pattern."""
    notes = [f"Warning: {sentence}" for sentence in held_at_zero(start)]
    places, first = np.unique(sample.units.coords, axis=0, return_index=True)
    probed = slice(None, None, 1 + len(places) // 20_000)
    gaps, near = (x[:, 1] for x in KDTree(places).query(places[probed], 2))
    means = np.bincount(sample.region, sample.units.y) / np.maximum(np.bincount(sample.region), 1)
    y = (sample.units.y - means[sample.region])[first]
    patterned = y[probed] @ y[near] > 4 * np.sqrt(2 * len(near)) * y.var()
    for model in side_models(fitted):
        surface = float(program(_surface_sd, small=True)(model.kernel, places[:1]))
        noise = model.sigma_noise * np.sqrt(np.mean(1 / sample.units.weights))
        length = longest_lengthscale(model) or np.nan
        told = f"{number(length)} {sample.plane.unit}"
        if surface < 0.02 * noise:
            edge, serious = "the surface vanished, so the sides' means are compared", patterned
        elif length < np.median(gaps) / 2:
            edge = f"the lengthscale ({told}) is below the spacing of the units, so the sides' "
            edge, serious = (
                edge + "means are compared",
                patterned or len(places) < len(sample.coords),
            )
        elif noise < 0.01 * surface:
            edge, serious = "the noise vanished, so each unit is taken at its word", True
        elif length > 100 * np.ptp(places, axis=0).max():
            edge, serious = f"the lengthscale ({told}) is far beyond the map", True
        else:
            continue
        note = f"The fit ended at an edge: {edge}."
        notes.append(
            f"Warning: {note} {_TRUST}" if serious else f"{note} Neighbours are not alike."
        )
    return list(dict.fromkeys(notes))


def _surface_sd(kernel: Any, point: jax.Array) -> jax.Array:
    return kernel(point, point)[0, 0] ** 0.5
