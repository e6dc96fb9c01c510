"""The steps that say when a fit or a result should not be taken at face value."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from georddjax._support.compiler import program
from georddjax._support.messages import number
from georddjax.analysis.models import longest_lengthscale, side_models
from georddjax.analysis.robust import disagreement
from georddjax.analysis.routes.approximate import shared_out
from georddjax.analysis.sample import BorderSample, Sample
from georddjax.analysis.steering import far_out, steering_note, suspects
from georddjax.design.columns import column
from georddjax.gp.parameters import held_at_zero

_TRUST = "The papers' tables rest on that fit, and the robust estimate does not."


def cautions(
    sample: BorderSample,
    fields: Mapping[str, Any],
    fields_for: Callable[[BorderSample], Mapping[str, Any]],
    level: float,
) -> list[str]:
    """Notes on the `fields` of an `Analysis`: steering rows, weak uptake, methods that disagree."""
    rows, points = _suspects(sample, fields), sample.design.points[sample.variables.kept]
    shown = {name: column(points, name, "") for name in rows}
    if sample.panel is not None:
        shown[sample.variables.columns["outcome"]] = sample.outcomes
    odd = [shown[name][mask] for name, mask in rows.items()]
    kept = ~np.any([*rows.values()], axis=0)
    notes = steering_note(
        odd, _estimates(fields), lambda: _estimates(fields_for(sample.take(kept)))
    )
    if any(
        abs(first["mean"]) < 10**0.5 * first["null_sd"] for first in fields["_papers_jumps"][1:]
    ):
        notes.append(
            "Warning: uptake does not clearly jump at the border, so the intervals of the papers' "
            "ratios are far too narrow. Only the robust interval stays valid."
        )
    return notes + disagreement(
        fields.get("robust"), fields["effects"].loc["inverse_variance"], level
    )


def _estimates(fields: Mapping[str, Any]) -> dict[str, pd.Series]:
    robust = {"the robust estimate": fields["robust"]} if "robust" in fields else {}
    return robust | {"the inverse-variance LATE": fields["effects"].loc["inverse_variance"]}


def _suspects(sample: BorderSample, fields: Mapping[str, Any]) -> dict[Any, np.ndarray]:
    """For the outcome, any uptake and each numeric covariate, the rows that might steer."""
    given, (units, signed, side) = sample.variables, sample.at_border
    fitted = fields["_sample"]
    on_rows = sample.by_row(shared_out(fields["_unit_weights"], fitted.sides, fitted.split()))
    pulls = [on_rows / jump["sd"] for jump in fields["_papers_jumps"]]
    rows = {given.columns["outcome"]: suspects(units, signed, side, pulls[0])}
    if given.uptake is not None:
        uptake = units.replace(y=given.uptake, covariates=None)
        rows[given.columns["fuzzy"]] = suspects(uptake, signed, side, pulls[1])
    for name in given.columns["covariates"]:
        if str(name) in given.names:  # one value that outweighs all others undoes the adjustment
            values = given.covariates[:, given.names.index(str(name))]
            rows[name] = far_out(values - np.median(values), max(6, len(values) ** 0.5))
    return rows


def edge_notes(sample: Sample, start: Any, fitted: Any) -> list[str]:
    """Notes on the fit. An edge is no fault if the outcome has no spatial pattern."""
    held = held_at_zero(start, None, counts=sample.variables.is_latent)
    notes = [f"Warning: {sentence}" for sentence in held]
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
