"""The further analyses that a referee asks for, as tables."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import geopandas as gpd
import jax
import numpy as np
import pandas as pd

from georddjax.border.averages import Effect, late_at
from georddjax.border.checks import covariate_balance, donut
from georddjax.border.power import power
from georddjax.border.sensitivity import late_over_draws
from georddjax.gp.model import Model
from georddjax.gp.posterior import laplace, log_posterior
from georddjax.gp.validation import leave_one_out
from georddjax.kernels import Matern12
from georddjax.study import modelling, tables
from georddjax.study.modelling import finite
from georddjax.study.names import column
from georddjax.study.progress import progress_bar
from georddjax.study.variables import as_list, complete_rows, encode

if TYPE_CHECKING:
    from georddjax.study.result import Analysis


def _table(result: "Analysis", effect: Effect, index: pd.Index) -> pd.DataFrame:
    return pd.DataFrame(tables.effect_columns(effect, result.settings["level"]), index)


def balance_table(result: "Analysis", covariates: Sequence[Any] | None) -> pd.DataFrame:
    """The jump in each covariate, or level of one."""
    sample = result._sample
    names = result.settings["covariates"] if covariates is None else as_list(covariates)
    if not names:
        raise ValueError("The analysis has no covariates. Name the columns to check.")
    columns = [
        column(sample.design.points, name, "covariate")[sample.variables.kept] for name in names
    ]
    complete_rows(columns, False, [])
    encoded = list(map(encode, columns))

    spread = float(np.sqrt(sample.units.coords.var(axis=0).sum()))
    start = Model(Matern12(0.5, spread / 3), sigma_noise=0.85)
    rows = {}
    with progress_bar("Balance", sum(len(labels) for _, labels, _ in encoded), None) as bar:
        for values, labels, scale in encoded:
            for label, one in zip(labels, values.T, strict=True):
                treated, control = sample.split(
                    sample.units.replace(covariates=scale * one[:, None])
                )
                found = covariate_balance(start, treated, control, sample.sentinels)
                found = finite(
                    jax.tree.map(lambda x: np.asarray(x)[0], found), f"the jump in {label}"
                )
                rows[label] = tables.effect_columns(found.effect, result.settings["level"])
                rows[label]["converged"] = found.converged
                bar.update()
    return pd.DataFrame.from_dict(rows, "index").rename_axis("covariate")


def donut_table(result: "Analysis", radii: Sequence[float] | None) -> pd.DataFrame:
    """The LATE without the units nearest the border."""
    sample = result._sample
    reach = np.abs(sample.signed_distances)
    if radii is None:
        shares = [0.02, 0.05, 0.1, 0.2]
        widths = np.unique(
            [0, *np.min([np.quantile(reach[rows], shares) for rows in sample.masks], 0)]
        )
    else:
        widths = np.atleast_1d(np.asarray(radii, float))
    treated, control = sample.sides
    distances = np.concatenate([side.y for side in sample.split(sample.units.replace(y=reach))])
    found = finite(
        donut(result.model, treated, control, sample.sentinels, distances, widths), "a donut"
    )
    table = _table(result, found, pd.Index(widths, name="radius"))
    return table.assign(left_out=np.sum(reach < widths[:, None], axis=1))


def residuals_table(result: "Analysis") -> gpd.GeoDataFrame:
    """Leave-one-out residuals."""
    sample = result._sample
    found = finite(leave_one_out(result.model, sample.sides), "the residuals")
    residual, sd = sample.by_row(found.residual), sample.by_row(found.sd)
    return sample.unit_table(
        signed_distance=sample.signed_distances, residual=residual, sd=sd, z=residual / sd
    )


def alternatives_table(result: "Analysis") -> pd.DataFrame:
    """The inverse-variance LATE under other models, each fitted afresh."""
    sample, rows = result._sample, {}

    def add(name: str, start: Any, sides: Any, points: np.ndarray) -> None:
        fitted = modelling.fit_or_raise(start, sides, None)
        found = finite(late_at(fitted.model, sides[0], sides[1], points, None), f"the {name} model")
        rows[name] = tables.effect_columns(found, result.settings["level"])
        rows[name]["log_likelihood"] = fitted.log_likelihood

    kernel = modelling.side_models(result.model)[0].kernel
    plain = modelling.starting_model(sample.sides, kernel)
    for surfaces in modelling.SURFACES:
        add(surfaces, modelling.with_surfaces(plain, surfaces), sample.sides, sample.sentinels)
    add(
        "linear_trend",
        modelling.starting_model(sample.sides, kernel, True),
        sample.sides,
        sample.sentinels,
    )
    on_a_line = sample.split(sample.units.replace(coords=sample.signed_distances[:, None]))
    shape = type(kernel) if type(kernel) in modelling.KERNELS.values() else Matern12
    add("one_dimensional", modelling.starting_model(on_a_line, shape), on_a_line, np.zeros((1, 1)))
    return pd.DataFrame.from_dict(rows, "index").rename_axis("model")


def power_table(result: "Analysis", effects: Sequence[float] | None) -> pd.DataFrame:
    """Each test's chance of rejecting, for some constant effects."""
    sample, key = result._sample, jax.random.key(result.settings["seed"])
    sizes = result.detectable_effect * np.array([0, 0.5, 1, 1.5]) if effects is None else effects
    index, alpha = pd.Index(np.atleast_1d(sizes), name="effect"), 1 - result.settings["level"]
    treated, control = sample.sides
    rows = [
        power(key, result.model, treated, control, sample.sentinels, size, alpha=alpha, draws=4000)
        for size in index
    ]
    table = pd.DataFrame([vars(finite(row, "the power")) for row in rows], index)
    return table.rename(columns={"late": "inverse_variance"})


def uncertainty_table(result: "Analysis", draws: int) -> pd.DataFrame:
    """The LATE at the fitted hyperparameters, and averaged over their Laplace approximation."""
    sample = result._sample
    posterior = log_posterior(result.model, sample.sides)
    normal = laplace(posterior)
    if not normal.converged:
        raise RuntimeError(
            "No posterior mode was found. Sample gx.log_posterior with MCMC instead."
        )
    models = posterior.model(normal.sample(jax.random.key(result.settings["seed"]), draws))
    averaged = late_over_draws(models, sample.sides[0], sample.sides[1], sample.sentinels)
    rows = {
        "fitted": result.effects.loc["inverse_variance"].to_dict(),
        "averaged": tables.effect_columns(
            finite(averaged, "the average"), result.settings["level"]
        ),
    }
    return pd.DataFrame.from_dict(rows, "index").rename_axis("hyperparameters")
