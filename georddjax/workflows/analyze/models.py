"""Starting models, which do not depend on the units of measurement.

Coordinates and outcomes are centred, and every prior and starting value is a multiple of the
data's own spread. That equals standardising the data, but keeps the model in the user's units.
"""

from collections.abc import Sequence

import numpy as np

from georddjax._support.inputs import to_host
from georddjax.geometry.places import neighbouring_pairs
from georddjax.gp.model import BorderModel, Model, prepare_regions
from georddjax.gp.parameters import leaves_of
from georddjax.gp.units import Units, subset
from georddjax.gp.variants import SeparateSides, SharedSurface
from georddjax.kernels import Kernel
from georddjax.workflows.analyze.options import KERNELS, Options
from georddjax.workflows.analyze.sample import RoutedSample
from georddjax.workflows.analyze.tables import Unfittable

_WIDE = 20.0  # the intercept's prior, in standard deviations of the outcome
_WIDE_LOG = 3.0  # for log odds and log rates: wider, and a side without events would have no level


def starting_model(sample: RoutedSample, options: Options) -> BorderModel:
    """The user's model or else one from the data, with the types that a fitted one will have."""
    regions, counts = sample.split(), sample if sample.is_latent else None
    start = options.model
    if start is None:
        start = guess_model(regions, options.kernel, options.trend, options.surfaces, counts)
    return to_host(prepare_regions(start, regions)[0])


def guess_model(
    regions: Sequence[Units],
    kernel: str | type | Kernel = "matern12",
    trend: bool = False,
    surfaces: str = "independent",
    counts: RoutedSample | None = None,
) -> BorderModel:
    """Starting values from the data. `kernel` is a name, a kernel class, or a starting kernel.

    With `counts`, they are for their log odds or log rates, which have no unit of measurement.
    """
    regions = [subset(units, units.weights > 0) for units in regions]
    spread = np.concatenate([units.y for units in regions]).std()
    within = np.concatenate([units.y - units.y.mean() for units in regions]).var()
    offsets = np.vstack([units.coords - units.coords.mean(axis=0) for units in regions])
    radius = np.sqrt(np.mean(np.sum(offsets**2, axis=1)))
    if within <= (1e-10 * spread) ** 2:
        raise Unfittable("The outcome is constant within each region, so there is nothing to fit.")
    if radius <= 1e-12 * max(np.abs(units.coords).max() for units in regions):
        raise Unfittable(
            "All units of each region are at one location, so no surface can be fitted."
        )

    # Nearest neighbours differ mostly by noise.
    halves = [_neighbour_semivariances(units) for units in regions if len(units.y) > 1]
    typical = np.concatenate([1 / units.weights for units in regions]).mean()
    noise = np.clip(typical * np.concatenate(halves).mean(), 0.02 * within, 0.9 * within)
    wide = _WIDE * spread
    if counts is not None:
        spread, wide = 1.0, _WIDE_LOG
        within, noise, typical = 0.4, 0.1, 1.0
    shape = KERNELS[kernel.lower()] if isinstance(kernel, str) else kernel
    if isinstance(shape, type):
        shape = shape(sigma=np.sqrt(within - noise), lengthscale=radius / 2)
    plain = Model(
        shape,
        sigma_noise=np.sqrt(noise / typical),
        sigma_mean=wide,
        sigma_trend=spread / radius if trend else 0.0,
        sigma_covariates=0.0 if regions[0].covariates is None else spread / 3,
        sigma_cluster=None if regions[0].clusters is None else np.sqrt(noise) / 2,
    )
    if counts is not None and counts.family == "binomial" and np.isin(counts.y, (0, 1)).all():
        plain = plain.replace(sigma_noise=0.0)  # single trials cannot show overdispersion
    return _with_surfaces(plain, surfaces)


def _with_surfaces(model: Model, surfaces: str) -> BorderModel:
    if surfaces == "independent":
        return model
    if surfaces == "separate":
        return SeparateSides(model, model.kernel, model.sigma_noise)
    effect_kernel = model.kernel if surfaces == "shared_baseline" else None
    return SharedSurface(model, model.sigma_mean, effect_kernel)


def side_models(model: BorderModel) -> list[Model]:
    """A plain model for each side."""
    if isinstance(model, SeparateSides | SharedSurface):
        return model.side_models()
    assert isinstance(model, Model)
    return [model, model]


def longest_lengthscale(model: BorderModel) -> float | None:
    """That of the treated side's kernel, or None if it has no parameter of that name."""
    kernel = side_models(model)[0].kernel
    lengths = [x.value for x in leaves_of(kernel) if x.name.endswith("lengthscale")]
    return max((float(np.max(x)) for x in lengths), default=None)


def _neighbour_semivariances(units: Units) -> np.ndarray:
    rows, other = neighbouring_pairs(units.coords)
    return (units.y[rows] - units.y[other]) ** 2 / (
        1 / units.weights[rows] + 1 / units.weights[other]
    )
