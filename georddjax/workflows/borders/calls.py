"""The calls for many borders. `analyze_borders` is `estimate_borders`, with one more method."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
from jax.sharding import Mesh
from scipy.stats import false_discovery_control

from georddjax._support.compiler import own_settings
from georddjax._support.messages import Notes, counted
from georddjax.checks.multiple import holm, holm_of
from georddjax.columns.lookup import plain_id
from georddjax.columns.periods import since_start
from georddjax.design.regions import overlay
from georddjax.geometry.borders import averaged_over
from georddjax.geometry.lines import sentinels
from georddjax.gp.closures import opened
from georddjax.gp.model import BorderModel, require_plain
from georddjax.identified import NotIdentified
from georddjax.kernels import Kernel
from georddjax.methods.classical.regressions import Stack
from georddjax.methods.method import FIVE, jumps_table, with_interval
from georddjax.methods.rischard.effects import effects_table
from georddjax.methods.rischard.fitting import Settled, settle, side_models
from georddjax.methods.rischard.method import Rischard
from georddjax.methods.rischard.routes import Route
from georddjax.methods.rischard.sample import ModelOptions, RoutedSample, finite
from georddjax.methods.robust import Robust
from georddjax.options import Options, Rules, picked
from georddjax.robust.arguments import RobustPrior, changed_factors
from georddjax.sample.changes import as_regions
from georddjax.sample.sample import Sample
from georddjax.workflows.borders.pairs import Study, mapped, notes_at, read_study, with_estimates
from georddjax.workflows.borders.pooling import (
    Pool,
    events_at,
    of_uptake,
    pooled_effect,
    pooled_periods,
    shared_units,
    warn_if_eventless,
    weak_first_stages,
)
from georddjax.workflows.borders.results import BorderAnalysis, BorderEstimates
from georddjax.workflows.one_border.calls import WHY_THEY_DISAGREE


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
    most = max((len(x.sample) for x in study.borders if x.sample), default=0)
    find = partial(with_estimates, method=Robust(level), table_rows=most, by_period=is_pooled)
    study = replace(
        study, borders=(borders := mapped(find, study.borders, "Estimates", options.progress))
    )
    notes += notes_at(borders, layout.names)
    effects, overall, periods, stack, stacked = _effects(study), None, None, None, None
    if (is_pooled or options.fuzzy is not None) and any(x.headline for x in borders):
        pool = Pool.of(study, shared_units(borders, layout.coords), events_at(borders, study.read))
        warn_if_eventless(pool, borders, notes)
        of_effects, jumps = (pool, effects) if options.fuzzy is None else of_uptake(pool, borders)
        overall = pooled_effect(of_effects, jumps[FIVE], study.doses, notes)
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


# The method of Rischard et al. at every border, from one fit to all regions.


def fit_and_average(
    study: Study, options: ModelOptions, notes: Notes
) -> tuple[Route, Settled, pd.DataFrame]:
    """One fit, to each region's fullest side, and with it the LATE at each border."""
    samples = {row: x.sample for row, x in enumerate(study.borders) if x.sample}
    if not samples:
        raise ValueError(f"No border can be estimated. {study.borders[0].reason}")
    sides, pairs = _distinct_sides(samples)
    every = RoutedSample.of(as_regions(sides), options)
    fullest = pd.Series(every.counts).groupby([*every.regions]).idxmax()
    settled, _ = settle(every.take(np.isin(every.region, fullest)), options, notes)
    if every.is_latent or every.uptake is not None:  # these take more than one solve a side
        held, rows = replace(options, model=settled.model), []
        for sample in samples.values():
            own = (
                replace(sample, clusters=None, second_clusters=None)
                if every.clusters is None
                else sample
            )
            rows.append(Rischard.fitted(RoutedSample.of(own, held), held, Notes()).averages.late)
        return every.route, settled, pd.DataFrame(rows, [*samples])
    lines = (averaged_over(x.whole_border, x.used_border) for x in samples.values())
    at = {
        x: sentinels(line, options.n_sentinels) - every.origin
        for x, line in zip(pairs, lines, strict=True)
    }
    model, regions = side_models(settled.model)[0], dict(enumerate(every.split()))
    lates = finite(
        every.route.late_by_pair(model, regions, at, every.options.progress), "the effects"
    )
    effects = {row: lates[pair] for row, pair in zip(samples, pairs, strict=True)}
    return every.route, settled, effects_table(effects, every.options.level, "row")


def _distinct_sides(samples: dict[int, Sample]) -> tuple[list[Sample], list[tuple[int, ...]]]:
    """A region that has the same units at several borders comes once, and so is factored once."""
    sides: dict[bytes, tuple[int, Sample]] = {}

    def position(side: Sample) -> int:
        key = b"".join(x.tobytes() for x in (side.row, side.y, side.weights))
        return sides.setdefault(key, (len(sides), side))[0]

    pairs = [tuple(position(x.take(rows)) for rows in x.masks) for x in samples.values()]
    return [side for _, side in sides.values()], pairs


def pairs_table(study: Study, estimates: pd.DataFrame) -> pd.DataFrame:
    """A row for each of the study's borders, with the reason if it could not be estimated."""
    p_values, described = estimates["p_value"].to_numpy(), study.described()
    estimates = estimates.assign(p_holm=holm(p_values), p_bh=false_discovery_control(p_values))
    table = described.iloc[:, :2].join([estimates.astype("Float64"), described.iloc[:, 2:4]])
    return table.assign(length=[x.line.length for x in study.borders], reason=described["reason"])


def with_robust(
    effects: pd.DataFrame, robust: pd.DataFrame, level: float, notes: Notes
) -> pd.DataFrame:
    """Add the robust columns, and note where the two methods give different verdicts."""
    own = robust.filter(
        ["mean", "lower", "upper", "p_value", "p_holm", "sd", "first_stage", "ratio"]
    )
    table = effects.join(own.add_prefix("robust_").astype("Float64")).join(
        robust.filter(["start", "until", "weight"])
    )
    for row in robust[(robust["reason"] != "") & (effects["reason"] == "")].itertuples():
        notes.warn(
            f"there is no robust estimate for {row.treated} and {row.control}. " + row.reason
        )
    if differing := ((table["p_holm"] < 1 - level) != (table["robust_p_holm"] < 1 - level)).sum():
        notes.add(
            f"After Holm's adjustment, the robust estimate and Rischard et al.'s disagree at "
            f"{counted(differing, 'border')}. {WHY_THEY_DISAGREE}"
        )
    return table


def pooled_without_robust(
    study: Study, effects: pd.DataFrame, level: float, notes: Notes
) -> pd.Series | None:
    """For want of robust estimates: from the LATEs, with their null sds."""
    pool = Pool.of(study, np.eye(len(effects)))
    if study.read.uptake is not None:  # each effect is already that of one unit of uptake
        pool = replace(pool, gaps=np.ones(len(effects)), is_average=True)
    elif study.doses is None and study.starts is None:
        return None
    jumps = effects[FIVE].to_numpy(float, na_value=np.nan)
    spread = effects["null_sd"].to_numpy(float, na_value=np.nan)
    table = pd.DataFrame(jumps, columns=FIVE).assign(**with_interval(jumps[:, 0], spread, level))
    return pooled_effect(pool, table, study.doses, notes)
