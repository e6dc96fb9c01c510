"""The calls for many borders. `analyze_borders` is `estimate_borders`, with one more method."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
from jax.sharding import Mesh

from georddjax._support.compiler import own_settings
from georddjax._support.messages import Notes
from georddjax.checks.multiple import holm_of
from georddjax.columns.lookup import plain_id
from georddjax.columns.periods import since_start
from georddjax.design.regions import overlay
from georddjax.gp.closures import opened
from georddjax.gp.model import BorderModel, require_plain
from georddjax.identified import NotIdentified
from georddjax.kernels import Kernel
from georddjax.methods.classical.stacked import Stack
from georddjax.methods.method import FIVE, jumps_table
from georddjax.methods.rischard.sample import ModelOptions
from georddjax.methods.robust import Robust
from georddjax.options import Options, Rules, picked
from georddjax.robust.prior import RobustPrior, changed_factors
from georddjax.sample.sample import Padding
from georddjax.workflows.borders.pairs import (
    Study,
    mapped,
    notes_at,
    read_study,
    with_estimates,
)
from georddjax.workflows.borders.pooling import (
    Pool,
    events_at,
    of_uptake,
    pooled,
    pooled_periods,
    shared_units,
    warn_if_eventless,
    weak_first_stages,
)
from georddjax.workflows.borders.results import BorderAnalysis, BorderEstimates
from georddjax.workflows.borders.rischard import (
    fit_and_average,
    pairs_table,
    pooled_without_robust,
    with_robust,
)


def estimate_borders(
    points: gpd.GeoDataFrame,
    regions: gpd.GeoDataFrame,
    region_id: Hashable,
    outcome: Hashable,
    covariates: Sequence[Hashable] | None = None,
    treatment: Hashable = None,
    *,
    window: float | None = None,
    weights: Hashable = None,
    fuzzy: Hashable = None,
    cluster: Hashable | Sequence[Hashable] = None,
    absorb: Sequence[Hashable] | None = None,
    family: str = "normal",
    trials: Hashable = None,
    exposure: Hashable = None,
    period: Hashable = None,
    start: Hashable = None,
    unit_id: Hashable = None,
    level: float = 0.95,
    drop_missing: bool = False,
    rules: Rules = None,
    prior: RobustPrior | None = None,
    estimand: str = "density",
    tolerance: float | None = None,
    planar: bool = False,
    progress: bool | None = None,
) -> BorderEstimates:
    """`estimate` at every border between adjacent regions, and one effect pooled over them.

    The arguments not listed here are those of `Design.from_regions` and `estimate`.

    Args:
        treatment: A column of `regions`: 0 or 1, or a dose such as a school's score. Its effect is
            pooled over the borders where it differs. Of each pair, the region with more is treated.
        start: The first period under the policy; or a column with each region's own, which is
            empty for never. It may be in `regions` or in `points`.
            A border then counts while one side is treated and the other not yet.

    Example:
        >>> import georddjax as gx
        >>> sales, districts = gx.simulated_city(n=400)  # the true jump is 0.25
        >>> borders = gx.estimate_borders(sales, districts, "district", "log_price", ["floor_area"])
        >>> borders.effects[["treated", "control", "mean", "sd"]].round(2)
          treated control  mean    sd
        0   north   south  0.23  0.06
    """
    options = Options.among(locals(), prior=changed_factors(prior))
    layout = overlay(points, regions, region_id, None, planar)
    study = read_study(layout, regions, region_id, options, treatment, tolerance)
    with own_settings():
        return _estimates(study, Notes(study.notes))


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
    options = Options.among(locals(), prior=changed_factors(prior, robust))
    own = ModelOptions(**picked(ModelOptions, locals()))
    if model is not None:
        require_plain(model, "analyze_borders")
    layout = overlay(points, regions, region_id, None, planar)
    study = read_study(layout, regions, region_id, options, treatment, tolerance)
    with own_settings():
        notes = Notes(study.notes)
        first = _estimates(study, notes) if robust else None
        route, settled, averages = fit_and_average(study, own, notes)
        effects = pairs_table(study, averages)
        if first is None:
            shared: dict[str, Any] = {"pooled": pooled_without_robust(study, effects, level, notes)}
        else:
            shared, effects = vars(first), with_robust(effects, first.effects, level, notes)
    if treatment is not None:
        effects["treatment_difference"] = study.differences()
    settings = study.settings | {"method": route.name, "n_sentinels": n_sentinels}
    settings |= {"robust": robust, "fitted": model is None, "level": level}
    shared = shared | _shared(study, notes) | {"effects": effects, "settings": settings}
    return BorderAnalysis(
        **shared,
        estimate=first,
        model=opened(settled.model),
        log_likelihood=settled.log_likelihood,
        _route=route.describe(),
    )


def _shared(study: Study, notes: Notes) -> dict[str, Any]:
    """The fields of a result that no method affects."""
    level = study.read.options.level
    return {
        "borders": study.lines(),
        "notes": notes.shown(),
        "settings": study.settings | {"level": level},
        "_level": level,
        "_read": study.read,
        "_borders": study.borders,
    }


def _estimates(study: Study, notes: Notes) -> BorderEstimates:
    """One border's steps at each, and then those that pool them."""
    options, layout, level = study.read.options, study.read.layout, study.read.options.level
    is_pooled = not (study.doses is None and study.starts is None)
    padding = Padding.holding(x.sample for x in study.borders if x.sample)
    find = partial(with_estimates, method=Robust(level), padding=padding, by_period=is_pooled)
    study = replace(
        study, borders=(borders := mapped(find, study.borders, "Estimates", options.progress))
    )
    notes += notes_at(borders, layout.names)
    effects, overall, periods, stack, stacked = _effects(study), None, None, None, None
    if (is_pooled or options.fuzzy is not None) and any(x.headline for x in borders):
        pool = Pool.of(study, shared_units(borders, layout.coords), events_at(borders, study.read))
        warn_if_eventless(pool, borders, notes)
        of_effects, jumps = (pool, effects) if options.fuzzy is None else of_uptake(pool, borders)
        overall = pooled(of_effects, jumps[FIVE], study.doses, notes)
        if options.fuzzy is not None and effects["mean"].count() == 1:
            overall = effects[FIVE].dropna().iloc[0].astype(float).rename("pooled")
        elif (
            options.fuzzy is not None
            and (p_value := weak_first_stages(borders, level, notes)) is not None
        ):
            overall[["lower", "upper", "p_value"]] = -np.inf, np.inf, p_value
        samples = {k: x.with_singletons or x.sample for k, x in enumerate(borders) if x.sample}
        stack = Stack.of(study.read, samples, of_effects.gaps, level)
        try:
            stacked = stack.effect(stack.sample, notes) if np.isfinite(overall["upper"]) else None
        except NotIdentified:
            notes.add(
                "Too little tells the treatment from the other terms for a stacked regression."
            )
        if pool.is_average or pool.units is not None:
            shares = (pool if pool.units is None else of_effects).shares(jumps)
            effects.insert(len(effects.columns) - 1, "weight", shares)
        if is_pooled and options.period is not None:
            periods = pooled_periods(pool, borders, notes)
            if (unit := since_start(study.read.calendar)[1]) != "periods":
                notes.add(f"The periods are unevenly spaced, so the event study is in {unit}.")
    elif is_pooled:
        reasons = " ".join(dict.fromkeys(x.reason.split(" (")[0] for x in borders))
        by_region = " The pooled effects allow for shocks by region without a cluster."
        raise ValueError(
            f"No border has a robust estimate, so there is nothing to pool. {reasons:.600}"
            + by_region * bool(options.clusters)
        )
    return BorderEstimates(
        **_shared(study, notes),
        effects=effects,
        pooled=overall,
        stacked=stacked,
        _study=periods,
        _stack=stack,
    )


def _effects(study: Study) -> pd.DataFrame:
    borders, described = study.borders, study.described()
    table = described.iloc[:, :2].copy()
    if (starts := study.starts) is not None:
        for name, regions in zip(("start", "until"), study.pairs.T, strict=True):
            given = [
                None if np.isinf(starts.begins[x]) else plain_id(starts.given[x]) for x in regions
            ]
            table[name] = pd.Series(given, dtype=object)
    headlines = [border.headline for border in borders]
    table = table.join(jumps_table([x and x.effect for x in headlines]))
    table["p_holm"] = holm_of(table["p_value"])
    for name in ("first_stage", "ratio"):
        rows = [x and getattr(x, name) for x in headlines]
        if any(row is not None for row in rows):
            table[name] = jumps_table(rows)["mean"]
    if study.doses is not None:
        table["treatment_difference"] = study.differences()
    lengths = [(x.sample.border if x.sample else x.line).length for x in borders]
    return table.join(described.iloc[:, 2:4]).assign(length=lengths, reason=described["reason"])
