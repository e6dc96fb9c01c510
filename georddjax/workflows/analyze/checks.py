"""The further analyses that a referee asks for, as tables."""

from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

import geopandas as gpd
import jax
import numpy as np
import pandas as pd

from georddjax._support.compiler import program
from georddjax.geometry.shifted import shifted_splits
from georddjax.gp.model import BorderModel, Model, require_plain
from georddjax.gp.posterior import laplace, log_posterior
from georddjax.gp.units import Units, is_located, subset
from georddjax.kernels import Matern12
from georddjax.rischard.averages import Effect, late_of
from georddjax.rischard.draws import late_over_draws
from georddjax.rischard.power import power
from georddjax.sample.accounts import unit_table
from georddjax.sample.identification import check_identified
from georddjax.workflows.analyze import models
from georddjax.workflows.analyze.fitting import converged, fit_on_route
from georddjax.workflows.analyze.options import KERNELS, SURFACES
from georddjax.workflows.analyze.papers import Papers
from georddjax.workflows.analyze.sample import RoutedSample
from georddjax.workflows.analyze.tables import effect_columns, effects_table, finite, times
from georddjax.workflows.estimate.jumps import Row

Item = TypeVar("Item")
Result = TypeVar("Result")


def _late(
    sample: RoutedSample,
    model: BorderModel,
    sides: Sequence[Units],
    points: np.ndarray,
    what: str,
    like: Sequence[Units] = (),
) -> Effect:
    prepared = sample.route.for_checks(sides, points, like)
    return finite(program(late_of)(model, prepared, points, None), what)


def one_by_one(step: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """In place of `side_by_side`. Two exact models at once could exceed the memory."""
    return [*map(step, items)]


def fitted_afresh(sample: RoutedSample, level: float) -> Row:
    """The balance check's estimator: the LATE of the sample's outcome, with a fit of its own.

    Any covariates that the sample still has stand for fixed effects.
    """
    try:
        check_identified(sample)
    except ValueError:
        return None
    sample = sample.take(sample.weights > 0)
    spread, scale = float(np.sqrt(sample.coords.var(axis=0).sum())), sample.y.std()
    start = Model(Matern12(0.5, spread / 3), sigma_noise=0.85)
    start = start if sample.clusters is None else start.replace(sigma_cluster=0.3)
    effects = sample.covariates if sample.terms else None
    start = start if effects is None else start.replace(sigma_covariates=0.5)
    changes = {"y": (sample.y - sample.y.mean()) / scale, "covariates": effects}
    fitted = fit_on_route(sample, start, None, False, **changes)
    found = _late(sample, fitted.model, sample.split(**changes), sample.sentinels, "a balance")
    return effect_columns(times(found, scale), level) | {"converged": fitted.converged}


def with_hole(holed: RoutedSample, whole: RoutedSample, model: BorderModel, level: float) -> Row:
    """The donut's estimator: the LATE of the units that still have a weight."""
    sides = [subset(whole.units, rows & (holed.weights > 0)) for rows in whole.masks]
    found = _late(whole, model, sides, whole.sentinels, "a donut", whole.sides_for_checks)
    return effect_columns(found, level)


def at_shift(
    moved: RoutedSample, side: int, shift: float, whole: RoutedSample, model: BorderModel
) -> Row:
    """The estimator of the shifted borders: the LATE along that line, by the side's own model."""
    line = shifted_splits(whole.border, moved.coords, shift, whole.n_sentinels).sentinels[0]
    own, plain = subset(whole.units, whole.masks[side]), models.side_models(model)[side]
    halves = [subset(own, rows) for rows in moved.masks]
    return vars(_late(whole, plain, halves, line - whole.origin, "a shifted border"))


def residuals_table(sample: RoutedSample, model: BorderModel) -> gpd.GeoDataFrame:
    """Leave-one-out residuals."""
    found = finite(sample.route.residuals(model, sample.split()), "the residuals")
    residual, sd = sample.by_row(found.residual), sample.by_row(found.sd)
    return unit_table(
        sample, signed_distance=sample.signed_distances, residual=residual, sd=sd, z=residual / sd
    )


def alternatives_table(sample: RoutedSample, model: BorderModel, level: float) -> pd.DataFrame:
    """The inverse-variance LATE under other models, each fitted afresh."""
    kernel = models.side_models(model)[0].kernel
    sides, shape = sample.split(), type(kernel) if type(kernel) in KERNELS.values() else Matern12
    starts = {name: models.guess_model(sides, kernel, surfaces=name) for name in SURFACES}
    starts["linear_trend"] = models.guess_model(sides, kernel, trend=True)
    rows = {
        name: _refitted(sample, start, sample.sentinels, level) for name, start in starts.items()
    }
    # Distances lie along one axis of the plane, so that every route can take them as places.
    line = np.column_stack([sample.signed_distances, np.zeros(len(sample.coords))])
    start = models.guess_model(sample.split(coords=line), shape)
    rows["one_dimensional"] = _refitted(sample, start, np.zeros((1, 2)), level, coords=line)
    return pd.DataFrame.from_dict(rows, "index").rename_axis("model")


def _refitted(
    sample: RoutedSample,
    start: BorderModel,
    points: np.ndarray,
    level: float,
    **changes: np.ndarray,
) -> dict[str, object]:
    fitted, log_likelihood = converged(fit_on_route(sample, start, None, False, **changes))
    found = _late(sample, fitted, sample.split(**changes), points, "an alternative model")
    return {**effect_columns(found, level), "log_likelihood": log_likelihood}


def power_table(
    papers: Papers, sizes: Sequence[float] | np.ndarray, level: float, seed: int
) -> pd.DataFrame:
    """Each test's chance of rejecting, for some constant effects."""
    sample, slope = papers.sample, papers.tables.slope
    index, (treated, control) = pd.Index(np.atleast_1d(sizes), name="effect"), sample.sides
    plain = require_plain(papers.normal_model, "power")
    design = (jax.random.key(seed), plain, treated, control, sample.sentinels)
    rows = [
        power(*design, size / slope * is_located(treated), alpha=1 - level, draws=4000)
        for size in index
    ]
    table = pd.DataFrame([vars(finite(row, "the power")) for row in rows], index)
    return table.rename(columns={"late": "inverse_variance"})


def uncertainty_table(
    sample: RoutedSample, model: BorderModel, draws: int, level: float, seed: int
) -> pd.DataFrame:
    """The LATE at the fitted hyperparameters, and averaged over their Laplace approximation."""
    posterior = log_posterior(model, sample.for_likelihood(model))
    normal = laplace(posterior)
    if not normal.converged:
        raise RuntimeError("No posterior mode was found. Sample gx.log_posterior with MCMC.")
    drawn = posterior.model(normal.sample(jax.random.key(seed), draws))
    treated, control = sample.sides_for_checks
    effects = {
        "fitted": late_of(model, [treated, control], sample.sentinels, None),
        "averaged": late_over_draws(drawn, treated, control, sample.sentinels),
    }
    return effects_table(finite(effects, "the average"), level, "hyperparameters")
