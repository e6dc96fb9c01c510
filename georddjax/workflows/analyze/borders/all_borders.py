"""Every border between adjacent regions, from one fit."""

from collections.abc import Hashable, Sequence

import geopandas as gpd
from jax.sharding import Mesh

from georddjax._support.devices import own_settings
from georddjax._support.messages import Notes
from georddjax.columns.roles import Roles, as_list
from georddjax.design.regions import overlay
from georddjax.gp.closures import opened
from georddjax.gp.model import BorderModel, require_plain
from georddjax.kernels import Kernel
from georddjax.robust.prior import RobustPrior, changed_factors
from georddjax.sample.choosing import Rules
from georddjax.workflows.analyze.borders.pairs import (
    fit_and_average,
    pairs_table,
    pooled_by_the_papers,
    with_robust,
)
from georddjax.workflows.analyze.borders.results import BorderAnalysis
from georddjax.workflows.analyze.options import Options
from georddjax.workflows.borders.all_borders import estimates_from
from georddjax.workflows.borders.study import read_study


def analyze_borders(
    points: gpd.GeoDataFrame,
    regions: gpd.GeoDataFrame,
    region_id: Hashable,
    outcome: Hashable,
    covariates: Sequence[Hashable] | None = None,
    *,
    weights: Hashable = None,
    treatment: Hashable = None,
    cluster: Hashable | Sequence[Hashable] = None,
    absorb: Sequence[Hashable] | None = None,
    window: float | None = None,
    fuzzy: Hashable = None,
    family: str = "normal",
    trials: Hashable = None,
    exposure: Hashable = None,
    period: Hashable = None,
    start: Hashable = None,
    unit_id: Hashable = None,
    robust: bool = True,
    kernel: str | type | Kernel = "matern12",
    trend: bool = False,
    model: BorderModel | None = None,
    method: str = "auto",
    mesh: Mesh | None = None,
    n_sentinels: int = 100,
    level: float = 0.95,
    drop_missing: bool = False,
    rules: Rules = None,
    prior: RobustPrior | None = None,
    estimand: str = "density",
    tolerance: float | None = None,
    planar: bool = False,
    progress: bool | None = None,
) -> BorderAnalysis:
    """`estimate_borders`, and beside it the method of Rischard et al., from one fit to all regions.

    The arguments are those of `estimate_borders` and `analyze`. Both methods use the same units at
    each border.

    Example:
        >>> import georddjax as gx
        >>> sales, districts = gx.simulated_city(n=400)  # the true jump is 0.25
        >>> borders = gx.analyze_borders(sales, districts, "district", "log_price", ["floor_area"])
        >>> borders.effects[["treated", "control", "mean", "robust_mean"]].round(2)
          treated control  mean  robust_mean
        0   north   south  0.23         0.23
    """
    options = Options(
        kernel=kernel, trend=trend, model=model, method=method, mesh=mesh, n_sentinels=n_sentinels,
        level=level, progress=progress,
    )  # fmt: skip
    roles = Roles(
        outcome, tuple(as_list(covariates)), weights, fuzzy, cluster, family, trials, exposure,
        period, start, unit_id, drop_missing, changed_factors(prior, robust),
        tuple(as_list(absorb)), estimand=estimand,
    )  # fmt: skip
    if model is not None:
        require_plain(model, "analyze_borders")
    layout = overlay(points, regions, region_id, None, planar)
    given = roles, treatment, window, rules, tolerance, progress
    study = read_study(layout, regions, region_id, *given)
    notes = Notes(study.notes)
    with own_settings():
        found = estimates_from(study, level, notes, progress) if robust else None
        route, settled, averages = fit_and_average(study, options, notes)
        effects = pairs_table(study, averages)
        if found is not None:
            effects, pooled = with_robust(effects, found.effects, level, notes), found.pooled
        else:
            pooled = pooled_by_the_papers(study, effects, level, notes)
    if treatment is not None:
        effects["treatment_difference"] = study.differences()
    settings = study.settings | {"method": route.name, "n_sentinels": n_sentinels}
    settings |= {"robust": robust, "fitted": model is None, "level": level}
    shared = (
        effects,
        pooled,
        study.lines(),
        notes.shown(),
        settings,
        study.read,
        study.borders,
        level,
    )
    return BorderAnalysis(
        *shared, found, opened(settled.model), settled.log_likelihood, route.describe()
    )
