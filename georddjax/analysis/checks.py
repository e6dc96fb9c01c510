"""The further analyses that a referee asks for, as tables."""

from collections.abc import Sequence
from typing import Any

import geopandas as gpd
import jax
import numpy as np
import pandas as pd

from georddjax._support.progress import progress_bar
from georddjax.analysis import models
from georddjax.analysis.fitting import fit_model
from georddjax.analysis.robust import robust_if_possible, with_robust
from georddjax.analysis.sample import BorderSample
from georddjax.analysis.tables import effect_columns, effects_table, finite
from georddjax.border.averages import late_at, late_of
from georddjax.border.checks import covariate_balance, donut
from georddjax.border.power import power
from georddjax.border.sensitivity import late_over_draws
from georddjax.design.columns import column
from georddjax.design.variables import complete_rows, encode
from georddjax.gp.model import Model
from georddjax.gp.padding import padded_regions
from georddjax.gp.posterior import laplace, log_posterior
from georddjax.gp.validation import leave_one_out
from georddjax.kernels import Matern12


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
            treated, control = padded_regions(sample.split(covariates=values[:, None]))
            found = covariate_balance(start, treated, control, sample.sentinels)
            found = finite(jax.tree.map(lambda x: np.asarray(x)[0], found), f"the jump in {label}")
            rows[label] = effect_columns(found.effect, level) | {"converged": found.converged}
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
    radii, (treated, control) = np.atleast_1d(np.asarray(radii, float)), sample.sides
    distances = np.concatenate([side.y for side in padded_regions(sample.split(y=reach))])
    found = finite(donut(model, treated, control, sample.sentinels, distances, radii), "a donut")
    table = pd.DataFrame(effect_columns(found, level), pd.Index(radii, name="radius"))
    inside, (units, *border) = reach < radii[:, None], sample.at_border
    holed = [units.replace(weights=units.weights * ~rows) for rows in inside if robust]
    jumps = [robust_if_possible(kept, *border, level, sample.wary)[0] for kept in holed]
    return with_robust(table.assign(left_out=inside.sum(axis=1)), jumps)


def residuals_table(sample: BorderSample, model: Any) -> gpd.GeoDataFrame:
    """Leave-one-out residuals."""
    found = finite(leave_one_out(model, sample.sides), "the residuals")
    residual, sd = (sample.by_row(x, sample.sides) for x in (found.residual, found.sd))
    return sample.unit_table(
        signed_distance=sample.signed_distances, residual=residual, sd=sd, z=residual / sd
    )


def alternatives_table(sample: BorderSample, model: Any, level: float) -> pd.DataFrame:
    """The inverse-variance LATE under other models, each fitted afresh."""

    def row(sides: Any, points: np.ndarray, kernel: Any, **options: Any) -> dict[str, Any]:
        fitted, log_likelihood = fit_model(sides, models.guess_model(sides, kernel, **options))
        found = finite(late_at(fitted, sides[0], sides[1], points, None), "an alternative model")
        return effect_columns(found, level) | {"log_likelihood": log_likelihood}

    kernel = models.side_models(model)[0].kernel
    rows = {x: row(sample.sides, sample.sentinels, kernel, surfaces=x) for x in models.SURFACES}
    rows["linear_trend"] = row(sample.sides, sample.sentinels, kernel, trend=True)
    on_a_line = padded_regions(sample.split(coords=sample.signed_distances[:, None]))
    shape = type(kernel) if type(kernel) in models.KERNELS.values() else Matern12
    rows["one_dimensional"] = row(on_a_line, np.zeros((1, 1)), shape)
    return pd.DataFrame.from_dict(rows, "index").rename_axis("model")


def power_table(
    sample: BorderSample, model: Any, sizes: Any, slope: float, level: float, seed: int
) -> pd.DataFrame:
    """Each test's chance of rejecting, for some constant effects."""
    index, (treated, control) = pd.Index(np.atleast_1d(sizes), name="effect"), sample.sides
    design = (jax.random.key(seed), model, treated, control, sample.sentinels)
    rows = [power(*design, size / slope, alpha=1 - level, draws=4000) for size in index]
    table = pd.DataFrame([vars(finite(row, "the power")) for row in rows], index)
    return table.rename(columns={"late": "inverse_variance"})


def uncertainty_table(
    sample: BorderSample, model: Any, draws: int, level: float, seed: int
) -> pd.DataFrame:
    """The LATE at the fitted hyperparameters, and averaged over their Laplace approximation."""
    posterior = log_posterior(model, sample.for_likelihood)
    normal = laplace(posterior)
    if not normal.converged:
        raise RuntimeError("No posterior mode was found. Sample gx.log_posterior with MCMC.")
    drawn = posterior.model(normal.sample(jax.random.key(seed), draws))
    effects = {
        "fitted": late_of(model, sample.sides, sample.sentinels, None),
        "averaged": late_over_draws(drawn, sample.sides[0], sample.sides[1], sample.sentinels),
    }
    return effects_table(finite(effects, "the average"), level, "hyperparameters")
