"""The step that says when a fit ended at an edge of its range."""

import jax
import numpy as np
from scipy.spatial import KDTree

from georddjax._support.compiler import program
from georddjax._support.messages import Note, Notes, length
from georddjax.gp.model import BorderModel
from georddjax.gp.parameters import held_at_zero
from georddjax.kernels import Kernel
from georddjax.workflows.analyze.models import longest_lengthscale, side_models
from georddjax.workflows.analyze.sample import RoutedSample

_SERIOUS = "Their tables rest on that fit, so report the robust estimate, which does not."
_HARMLESS = "That is harmless, as neighbours here are no more alike than other units."


def edge_notes(sample: RoutedSample, start: BorderModel, fitted: BorderModel) -> Notes:
    """Notes on the fit. An edge is no fault if the outcome has no spatial pattern."""
    held = held_at_zero(start, None, counts=sample.is_latent)
    notes = Notes(Note(sentence, severity="warning") for sentence in held)
    places, first = np.unique(sample.units.coords, axis=0, return_index=True)
    probed = slice(None, None, 1 + len(places) // 20_000)
    gaps, near = (x[:, 1] for x in KDTree(places).query(places[probed], 2))
    means = np.bincount(sample.region, sample.units.y) / np.maximum(np.bincount(sample.region), 1)
    y = (sample.units.y - means[sample.region])[first]
    patterned = y[probed] @ y[near] > 4 * np.sqrt(2 * len(near)) * y.var()
    for model in side_models(fitted):
        surface = float(program(_surface_sd, small=True)(model.kernel, places[:1]))
        noise = model.sigma_noise * np.sqrt(np.mean(1 / sample.units.weights))
        reach = longest_lengthscale(model) or np.nan
        told = length(reach, sample.layout.plane.unit)
        if surface < 0.02 * noise:
            edge, serious = "the surface vanished, so the sides' means are compared", patterned
        elif reach < np.median(gaps) / 2:
            edge = f"the lengthscale ({told}) is below the spacing of the units, so the sides' "
            edge, serious = (
                edge + "means are compared",
                patterned or len(places) < len(sample.coords),
            )
        elif noise < 0.01 * surface:
            edge, serious = "the noise vanished, so each unit is taken at its word", True
        elif reach > 100 * np.ptp(places, axis=0).max():
            edge, serious = f"the lengthscale ({told}) is far beyond the map", True
        else:
            continue
        note = f"The fit of Rischard et al.'s model ended at an edge: {edge}."
        if serious:
            notes.warn(f"{note} {_SERIOUS}")
        else:
            notes.add(f"{note} {_HARMLESS}")
    return notes


def _surface_sd(kernel: Kernel, point: jax.Array) -> jax.Array:
    return kernel(point, point)[0, 0] ** 0.5
