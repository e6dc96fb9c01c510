"""Starting models, the fit, and when it ended at an edge of its range."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from scipy.spatial import KDTree

from georddjax._support.compiler import program
from georddjax._support.inputs import to_host
from georddjax._support.messages import Note, Notes, counted, length, option, progress_bar
from georddjax.geometry.cells import neighbouring_pairs
from georddjax.gp import lbfgs, propagation
from georddjax.gp.fitting import TOLERANCE, Fit, Objective, objective_for
from georddjax.gp.likelihood import log_marginal_likelihood
from georddjax.gp.model import BorderModel, Model, SeparateSides, SharedSurface, prepare_regions
from georddjax.gp.parameters import LogScale, held_at_zero, leaves_of
from georddjax.gp.units import Units, subset, unpadded
from georddjax.kernels import Kernel, Matern12
from georddjax.methods.rischard.sample import (
    KERNELS,
    ModelOptions,
    RoutedSample,
    Unfittable,
    finite,
)
from georddjax.rischard.levels import working_of

_WIDE = 20.0  # the intercept's prior, in standard deviations of the outcome
_WIDE_LOG = 3.0  # for log odds and log rates: wider, and a side without events would have no level
_SERIOUS = "Their tables rest on that fit, so report the robust estimate, which does not."
_HARMLESS = "That is harmless, as neighbours here are no more alike than other units."
_NEGLIGIBLE = 0.02  # of log likelihood, which is a fifth of a standard error in the parameters
_ROUNDS = 40
_ROUGH, _FINE = 3e-2, 1e-3  # how far a site may still move, in its own sds
_GAIN = 2e-3  # in log likelihood, below which a round leaves the model as it is


# Starting models, which do not depend on the units of measurement.
#
# Coordinates and outcomes are centred, and every prior and starting value is a multiple of the
# data's own spread. That equals standardising the data, but keeps the model in the user's units.


def starting_model(sample: RoutedSample, options: ModelOptions) -> BorderModel:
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
    spread: float = np.concatenate([units.y for units in regions]).std()
    within: float = np.concatenate([units.y - units.y.mean() for units in regions]).var()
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
    if (
        counts is not None
        and counts.response.family == "binomial"
        and np.isin(counts.y, (0, 1)).all()
    ):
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
            edge = (
                f"the lengthscale ({told}) is below the spacing of the units, so the sides' "
                "means are compared"
            )
            serious = patterned or len(places) < len(sample.coords)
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


class Settled(NamedTuple):
    """The hyperparameters that the tables use."""

    model: BorderModel
    log_likelihood: float


def settle(
    sample: RoutedSample, options: ModelOptions, notes: Notes
) -> tuple[Settled, RoutedSample]:
    """The model, fitted unless the options hold one; and the sample with any working outcomes."""
    if sample.is_latent:
        return settle_family(sample, options, notes)
    start, mesh = starting_model(sample, options), options.mesh
    if options.model is not None:
        log_likelihood = program(log_marginal_likelihood, mesh=mesh)(
            start, sample.for_likelihood(start)
        )
        return Settled(start, finite(log_likelihood, "the likelihood")), sample
    fitted = converged(fit_on_route(sample, start, mesh, sample.options.progress))
    if sample.tied.any():
        notes.add(
            "Rischard et al.'s hyperparameters were fitted without "
            f"{counted(sample.tied.sum(), 'row')} that repeat the outcome of their place, which a "
            "normal model would take for an absence of noise. Every estimate uses them. If it is "
            "a rare event, a " + option("family") + " suits it better."
        )
    notes += edge_notes(sample, start, fitted.model)
    return fitted, sample


def fit_on_route(
    sample: RoutedSample,
    start: BorderModel,
    mesh: Mesh | None = None,
    progress: bool | None = False,
    **changes: np.ndarray | None,
) -> Fit:
    """The fit to the sample's units, with any `changes` to their fields.

    Where steps are costly, it starts from a fit to tiles, and stops once the rest is negligible.
    """
    tiles = sample.route.for_warm_start(sample.for_fit(**changes))
    if tiles is not None and isinstance(start, Model):
        rough = search(tiles, start, mesh, progress, _NEGLIGIBLE)
        start = rough.model if rough.converged else start
    regions = sample.for_likelihood(start, **changes)
    return search(regions, start, mesh, progress, 0.0 if tiles is None else _NEGLIGIBLE)


def search(
    regions: Sequence[Units],
    start: BorderModel,
    mesh: Mesh | None,
    progress: bool | None,
    enough: float,
) -> Fit:
    """`fit` with its loop in Python, to show progress. It may leave `enough` log likelihood."""
    objective = objective_for(start, regions, None, mesh)
    state = program(_begin, small=True)(objective)
    with progress_bar("Fitting", None, progress) as bar:
        for _ in range(200):
            evaluation = program(Objective.evaluate)(objective, state.trial)
            state = program(lbfgs.advance, small=True)(state, evaluation, TOLERANCE, enough)
            if jax.block_until_ready(state).stopped:
                break
            bar.update()
    return to_host(program(_end, small=True)(objective.space, state))


def converged(fitted: Fit) -> Settled:
    """A fit's model and log likelihood, or an error that says what to try."""
    if not fitted.converged:
        is_roughest = isinstance(side_models(fitted.model)[0].kernel, Matern12)
        raise RuntimeError(
            f"The fit did not converge in {fitted.steps} steps. This happens when the outcome has "
            "almost no noise, has extreme outliers, or repeats itself at one place. Try "
            + ("" if is_roughest else option("kernel", "matern12") + ", ")
            + "the logarithm of the outcome, or one row for each place."
        )
    return Settled(fitted.model, float(fitted.log_likelihood))


def _begin(objective: Objective) -> lbfgs.Search:
    return lbfgs.start(objective.space.zero())


def _end(space: LogScale, search: lbfgs.Search) -> Fit:
    return Fit(space.model(search.best.point), -search.best.value, search.converged, search.steps)


def settle_family(
    sample: RoutedSample, options: ModelOptions, notes: Notes
) -> tuple[Settled, RoutedSample]:
    """`settle` for a family, whose sample gets working outcomes and weights.

    The likelihood is stationary in settled sites, so fitting with them held and settling them
    again, in turns, ends at its maximum.
    """
    family = sample.response.family
    first = model = starting_model(sample, options)
    fit, mesh, progress = options.model is None, options.mesh, sample.options.progress
    counts = sample.split(y=sample.y, weights=sample.response.sizes)
    regions = sample.route.for_likelihood(counts, model.is_joint)
    settle = program(propagation.propagate, family=family)
    sites = program(propagation.first_sites, small=True, family=family)(regions)
    with progress_bar("Fitting", None, progress if fit else False) as bar:
        for _ in range(_ROUNDS * fit):
            sites = settle(model, regions, sites, _ROUGH)[0]
            start, normal = to_host(program(propagation.as_normal, True)(model, regions, sites))
            fitted = search(normal, start, mesh, False, _GAIN)
            model = converged(fitted.replace(model=fitted.model.base)).model
            if all(map(np.allclose, *map(jax.tree.leaves, (model, start.base)))):
                break
            bar.update()
        else:
            _require(not fit, family)
    settled = settle(model, regions, sites, _FINE)
    _require(settled[2], family)
    working = finite(program(working_of, family=family)(model, regions, *settled), "the likelihood")
    joined = [np.concatenate([getattr(u, x) for u in working.regions]) for x in ("y", "weights")]
    y, weights = map(sample.by_row, unpadded(joined, regions, counts))
    units = sample.units.replace(y=y, weights=weights)
    sample = replace(sample, working=working.replace(regions=[units]))
    notes += edge_notes(sample, first, working.model) if fit else []
    return Settled(model, working.log_likelihood), sample


def _require(settled: bool, family: str | None) -> None:
    if not settled:
        raise RuntimeError(
            f"The {family} fit did not converge. This happens when the location or a covariate "
            "tells all outcomes apart. Leave that covariate out, or analyse the share or rate "
            "with the normal model."
        )
