"""The further analyses that a referee asks for, as tables."""

from collections.abc import Sequence
from typing import Any

import geopandas as gpd
import jax
import numpy as np
import pandas as pd

from georddjax._support.compiler import program
from georddjax._support.inputs import checked
from georddjax._support.progress import progress_bar
from georddjax.analysis import models
from georddjax.analysis.fitting import converged, fit_on_route
from georddjax.analysis.robust import robust_if_possible, with_robust
from georddjax.analysis.sample import BorderSample
from georddjax.analysis.tables import effect_columns, effects_table, finite
from georddjax.border.averages import Effect, late_of
from georddjax.border.power import power
from georddjax.border.sensitivity import late_over_draws
from georddjax.design.columns import column
from georddjax.design.encoding import complete_rows, encode
from georddjax.gp.model import Model
from georddjax.gp.padding import subset
from georddjax.gp.posterior import laplace, log_posterior
from georddjax.gp.units import is_located
from georddjax.kernels import Matern12


def _late(
    sample: BorderSample, model: Any, sides: Any, points: np.ndarray, what: str, like: Any = ()
) -> Effect:
    prepared = sample.route.for_checks(sides, points, like)
    return finite(program(late_of)(model, prepared, points, None), what)


def balance_table(
    sample: BorderSample, names: Sequence[Any], level: float, robust: bool
) -> pd.DataFrame:
    """The jump in each covariate, or level of one."""
    if not names:
        raise ValueError("The analysis has no covariates. Name the columns to check.")
    points = sample.design.points[sample.variables.kept]
    columns = [column(points, name, "covariate") for name in names]
    complete_rows(columns, False, [])
    outcomes = {
        label: scale * one
        for values, labels, scale in map(encode, columns)
        for label, one in zip(labels, values.T, strict=True)
    }
    spread = float(np.sqrt(sample.units.coords.var(axis=0).sum()))
    start, rows = Model(Matern12(0.5, spread / 3), sigma_noise=0.85), {}
    start = start if sample.units.clusters is None else start.replace(sigma_cluster=0.3)
    (units, *border), jumps = sample.at_border, []
    with progress_bar("Balance", len(outcomes), None) as bar:
        for label, values in outcomes.items():
            scale = values.std()
            as_outcome = {"y": (values - values.mean()) / scale, "covariates": None}
            fitted, sides = fit_on_route(sample, start, **as_outcome), sample.split(**as_outcome)
            found = _late(sample, fitted.model, sides, sample.sentinels, f"the jump in {label}")
            in_own_units = jax.tree.map(lambda x, scale=scale: x * scale, found)
            row = effect_columns(in_own_units.replace(p_value=found.p_value), level)
            rows[label] = row | {"converged": fitted.converged}
            if robust:
                alone = units.replace(y=values, covariates=None)
                jumps.append(robust_if_possible(alone, *border, level)[0])
            bar.update()
    return with_robust(pd.DataFrame.from_dict(rows, "index").rename_axis("covariate"), jumps)


def donut_table(
    sample: BorderSample, model: Any, radii: Any, level: float, robust: bool
) -> pd.DataFrame:
    """The LATE without the units nearest the border."""
    reach = np.abs(sample.signed_distances)
    if radii is None:
        quantiles = [np.quantile(reach[rows], [0.02, 0.05, 0.1, 0.2]) for rows in sample.masks]
        radii = np.unique([0, *np.min(quantiles, axis=0)])
    radii = checked(np.atleast_1d(radii), "radii", "k").astype(float)
    if radii.max() > (depth := min(reach[rows].max() for rows in sample.masks)):
        raise ValueError(f"A radius above {depth:.4g} leaves one side without units.")
    inside, (units, *border), rows = reach < radii[:, None], sample.at_border, []
    for hole in inside:
        sides = [subset(sample.units, side & ~hole) for side in sample.masks]
        found = _late(sample, model, sides, sample.sentinels, "a donut", sample.sides_for_checks)
        rows.append(effect_columns(found, level))
    table = pd.DataFrame(rows, pd.Index(radii, name="radius"))
    holed = [units.replace(weights=units.weights * ~rows) for rows in inside if robust]
    jumps = [robust_if_possible(kept, *border, level)[0] for kept in holed]
    return with_robust(table.assign(left_out=inside.sum(axis=1)), jumps)


def residuals_table(sample: BorderSample, model: Any) -> gpd.GeoDataFrame:
    """Leave-one-out residuals."""
    found = finite(sample.route.residuals(model, sample.split()), "the residuals")
    residual, sd = sample.by_row(found.residual), sample.by_row(found.sd)
    return sample.unit_table(
        signed_distance=sample.signed_distances, residual=residual, sd=sd, z=residual / sd
    )


def alternatives_table(sample: BorderSample, model: Any, level: float) -> pd.DataFrame:
    """The inverse-variance LATE under other models, each fitted afresh."""

    def row(kernel: Any, line: Any = None, **options: Any) -> dict[str, Any]:
        changes = {} if line is None else {"coords": line}
        sides, points = sample.split(**changes), np.zeros((1, 1)) if changes else sample.sentinels
        start = models.guess_model(sides, kernel, **options)
        fitted, log_likelihood = converged(fit_on_route(sample, start, None, None, **changes))
        found = _late(sample, fitted, sides, points, "an alternative model")
        return effect_columns(found, level) | {"log_likelihood": log_likelihood}

    kernel = models.side_models(model)[0].kernel
    rows = {surfaces: row(kernel, surfaces=surfaces) for surfaces in models.SURFACES}
    rows["linear_trend"] = row(kernel, trend=True)
    shape = type(kernel) if type(kernel) in models.KERNELS.values() else Matern12
    rows["one_dimensional"] = row(shape, sample.signed_distances[:, None])
    return pd.DataFrame.from_dict(rows, "index").rename_axis("model")


def power_table(
    sample: BorderSample, model: Any, sizes: Any, slope: float, level: float, seed: int
) -> pd.DataFrame:
    """Each test's chance of rejecting, for some constant effects."""
    index, (treated, control) = pd.Index(np.atleast_1d(sizes), name="effect"), sample.sides
    design = (jax.random.key(seed), model, treated, control, sample.sentinels)
    rows = [
        power(*design, size / slope * is_located(treated), alpha=1 - level, draws=4000)
        for size in index
    ]
    table = pd.DataFrame([vars(finite(row, "the power")) for row in rows], index)
    return table.rename(columns={"late": "inverse_variance"})


def uncertainty_table(
    sample: BorderSample, model: Any, draws: int, level: float, seed: int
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
