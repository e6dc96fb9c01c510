"""Set up and fit a model so that nothing depends on the units of measurement.

Coordinates and outcomes are centred, and every prior and starting value is a multiple of the
data's own spread. That equals standardising the data, but keeps the model in the user's units.
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from scipy.spatial import KDTree

from georddjax import kernels
from georddjax.gp import lbfgs
from georddjax.gp.fitting import TOLERANCE, Fit, objective_for
from georddjax.gp.likelihood import log_marginal_likelihood
from georddjax.gp.model import Model, prepare_regions
from georddjax.gp.objective import Objective
from georddjax.gp.parameters import LogScale, leaf_names
from georddjax.gp.units import Units
from georddjax.gp.variants import SeparateSides, SharedSurface
from georddjax.study.names import suggestion
from georddjax.study.programs import Call, program, small_program
from georddjax.study.progress import progress_bar
from georddjax.study.variables import Variables

KERNELS = {
    "matern12": kernels.Matern12,
    "matern32": kernels.Matern32,
    "matern52": kernels.Matern52,
    "squared_exponential": kernels.SquaredExponential,
}
_WIDE = 20.0  # the intercept's prior, in standard deviations of the outcome
SURFACES = ("independent", "separate", "constant_effect", "shared_baseline")


def centred_units(coords: np.ndarray, variables: Variables) -> Units:
    """All units, with coordinates and outcome centred."""
    covariates = variables.covariates if variables.names else None
    y = variables.y - variables.y.mean()
    return Units(coords - coords.mean(axis=0), y, covariates, variables.weights)


def subset(units: Units, rows: Any) -> Units:
    """Some of the rows."""
    return jax.tree.map(lambda array: array[rows], units)


def padded_size(n: int) -> int:
    """Round up to one of a few sizes, since each new size compiles again."""
    step = 64 if n <= 128 else max(128, 2 ** (n.bit_length() - 5))
    return -(-n // step) * step


def padded(units: Units, size: int) -> Units:
    """The same region with units of weight 0 added."""

    def pad(array: np.ndarray) -> np.ndarray:
        return np.pad(array, [(0, size - len(array))] + [(0, 0)] * (array.ndim - 1))

    return jax.tree.map(pad, units)


def shared_sizes(counts: Sequence[int], power: int, worth: int) -> list[int]:
    """Sizes to pad to. Regions share one until they waste the work of a region of `worth`."""
    sizes, shared, waste = list(map(padded_size, counts)), 0, np.inf
    for index in np.argsort(sizes)[::-1]:
        waste += shared**power - sizes[index] ** power
        if waste > worth**power:
            shared, waste = sizes[index], 0
        sizes[index] = shared
    return sizes


def padded_regions(regions: Sequence[Units]) -> list[Units]:
    """Pad regions to a few sizes, for the exact likelihood."""
    # Fitting a region of about this size takes as long as compiling for it. Loops compile slower.
    worth = 1600 if len(regions) <= 2 else 2100
    return list(map(padded, regions, shared_sizes([len(units.y) for units in regions], 3, worth)))


def starting_model(
    regions: Sequence[Units], kernel: Any = "matern12", trend: bool = False
) -> Model:
    """Starting values from the data. `kernel` is a name, a kernel class, or a starting kernel."""
    regions = [subset(units, units.weights > 0) for units in regions]
    spread = np.concatenate([units.y for units in regions]).std()
    within = np.concatenate([units.y - units.y.mean() for units in regions]).var()
    offsets = np.vstack([units.coords - units.coords.mean(axis=0) for units in regions])
    radius = np.sqrt(np.mean(np.sum(offsets**2, axis=1)))
    if within <= (1e-10 * spread) ** 2:
        raise ValueError("The outcome is constant within each region, so there is nothing to fit.")
    if radius <= 1e-12 * max(np.abs(units.coords).max() for units in regions):
        raise ValueError(
            "All units of each region are at one location, so no surface can be fitted."
        )

    # Nearest neighbours differ mostly by noise.
    halves = [_neighbour_semivariances(units) for units in regions if len(units.y) > 1]
    typical = np.concatenate([1 / units.weights for units in regions]).mean()
    noise = np.clip(typical * np.concatenate(halves).mean(), 0.02 * within, 0.9 * within)
    if isinstance(kernel, str):
        if kernel.lower() not in KERNELS:
            raise ValueError(f"Unknown kernel {kernel!r}. {suggestion(kernel, KERNELS)}")
        kernel = KERNELS[kernel.lower()]
    if isinstance(kernel, type):
        kernel = kernel(sigma=np.sqrt(within - noise), lengthscale=radius / 2)
    return Model(
        kernel,
        sigma_noise=np.sqrt(noise / typical),
        sigma_mean=_WIDE * spread,
        sigma_trend=spread / radius if trend else 0.0,
        sigma_covariates=0.0 if regions[0].covariates is None else spread / 3,
    )


def with_surfaces(model: Model, surfaces: str) -> Any:
    """Starting values for one of the `SURFACES`, from those of the plain model."""
    if surfaces not in SURFACES:
        raise ValueError(f"Unknown surfaces {surfaces!r}. {suggestion(surfaces, SURFACES)}")
    if surfaces == "independent":
        return model
    if surfaces == "separate":
        return SeparateSides(model, model.kernel, model.sigma_noise)
    effect_kernel = model.kernel if surfaces == "shared_baseline" else None
    return SharedSurface(model, model.sigma_mean, effect_kernel)


def side_models(model: Any) -> list[Model]:
    """A plain model for each side."""
    return [model, model] if isinstance(model, Model) else model.side_models()


def longest_lengthscale(model: Any) -> float | None:
    """That of the treated side's kernel, or None if it has no parameter of that name."""
    kernel = side_models(model)[0].kernel
    named = zip(leaf_names(kernel), jax.tree.leaves(kernel), strict=True)
    return max(
        (float(np.max(x)) for name, x in named if name.endswith("lengthscale")), default=None
    )


def _neighbour_semivariances(units: Units) -> np.ndarray:
    rows = np.arange(0, len(units.y), 1 + len(units.y) // 20_000)
    _, closest = KDTree(units.coords).query(units.coords[rows], k=2)
    other = np.where(closest[:, 0] == rows, closest[:, 1], closest[:, 0])
    return (units.y[rows] - units.y[other]) ** 2 / (
        1 / units.weights[rows] + 1 / units.weights[other]
    )


def _begin(objective: Any) -> lbfgs.Search:
    return lbfgs.start(objective.space.zero())


def _end(space: LogScale, search: lbfgs.Search) -> Fit:
    return Fit(space.model(search.best.point), -search.best.value, search.converged, search.steps)


def fit_calls(start: Any, regions: Sequence[Units], mesh: Any) -> list[Call]:
    """The two halves of a step of the fit, to compile ahead."""
    objective = objective_for(start, regions, None, mesh)
    search = small_program(_begin)(objective)
    return [
        (program(Objective.evaluate), (objective, search.trial)),
        (small_program(lbfgs.advance), (search, search.best, TOLERANCE)),
    ]


def fit_or_raise(
    start: Any, regions: Sequence[Units], progress: bool | None, mesh: Any = None
) -> Fit:
    """`fit` with its loop in Python, to show progress. A failure says what to try."""
    objective = objective_for(start, regions, None, mesh)
    search = small_program(_begin)(objective)
    with progress_bar("Fitting", None, progress) as bar:
        while not search.stopped and int(search.steps) < 200:
            found = program(Objective.evaluate)(objective, search.trial)
            search = jax.block_until_ready(small_program(lbfgs.advance)(search, found, TOLERANCE))
            bar.update()
    fitted = to_host(small_program(_end)(objective.space, search))
    if not fitted.converged:
        raise RuntimeError(
            f"The fit did not converge in {fitted.steps} steps. This happens when the outcome has "
            'almost no noise or has extreme outliers. Try kernel="matern12", the logarithm of the '
            f"outcome, or a model of your own. The last finite point was {fitted.model}."
        )
    return fitted


def settled(
    start: Any, fit: bool, regions: Sequence[Units], progress: bool | None, mesh: Any
) -> tuple[Any, float]:
    """The model fitted from `start`, or `start` itself, and its log likelihood."""
    if not fit:
        return start, finite(log_marginal_likelihood(start, regions, mesh=mesh), "the likelihood")
    fitted = fit_or_raise(start, regions, progress, mesh)
    return fitted.model, float(fitted.log_likelihood)


def checked_start(start: Any, regions: Sequence[Units]) -> Any:
    """The model with the types that a fitted one has, so that both use the same programs."""
    return to_host(prepare_regions(start, regions)[0])


def to_host(tree: Any) -> Any:
    """Python scalars and NumPy arrays, which keep their precision outside `jax.enable_x64`."""
    return jax.tree.map(lambda x: np.asarray(x).item() if np.ndim(x) == 0 else np.asarray(x), tree)


def finite(tree: Any, what: str) -> Any:
    """`to_host`, with an error in place of any NaN."""
    tree = to_host(tree)
    if not all(np.all(np.isfinite(leaf)) for leaf in jax.tree.leaves(tree)):
        raise RuntimeError(
            f"Could not compute {what}: a covariance matrix is numerically singular. Try a rougher "
            'kernel (kernel="matern12"), or a model with a larger sigma_noise.'
        )
    return tree
