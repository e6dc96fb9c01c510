"""The arrays behind an analysis, as a user's own calls of the pure functions take them."""

from typing import TypedDict

import jax
import numpy as np
from numpy.typing import NDArray

from georddjax.gp.model import BorderModel
from georddjax.gp.units import Units
from georddjax.workflows.analyze.models import side_models
from georddjax.workflows.analyze.sample import RoutedSample


class CliffArguments(TypedDict):
    """The arguments of `cliff` that follow the model."""

    treated: Units
    control: Units
    sentinels: NDArray[np.float64]


def cliff_arguments(sample: RoutedSample, model: BorderModel) -> CliffArguments:
    """For the fitted `model`. They are copies, so changing them leaves the analysis as it is."""
    sides = sample.route.for_users(sample.split(), sample.sentinels)
    if sample.working is not None:
        sides = list(map(_with_working_noise, sides, (m.sigma_noise for m in side_models(model))))
    treated, control, sentinels = jax.tree.map(
        lambda array: np.array(array, np.float64), (*sides, sample.sentinels)
    )
    return {"treated": treated, "control": control, "sentinels": sentinels}


def _with_working_noise(units: Units, sigma_noise: jax.Array) -> Units:
    """Working weights are for a `sigma_noise` of 1. These give the same noise under the model's."""
    if sigma_noise == 0:
        raise ValueError(
            "The model's sigma_noise is 0, as it is for single trials, so no weights can give the "
            "working outcomes their noise, which is sigma_noise**2 / weight. Call analyze again "
            "with a negligible one, as in model=result.model.replace(sigma_noise=1e-6), and take "
            "the arrays of that result."
        )
    return units.replace(weights=sigma_noise**2 * units.weights)
