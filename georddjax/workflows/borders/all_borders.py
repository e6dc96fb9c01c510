"""The robust estimate at every border between adjacent regions, and their pooled effect."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial

import geopandas as gpd
import numpy as np
import pandas as pd

from georddjax._support.devices import own_settings
from georddjax._support.inputs import check_probability
from georddjax._support.messages import Notes, option
from georddjax.columns.lookup import plain_id
from georddjax.columns.periods import since_start
from georddjax.columns.roles import Roles, as_list
from georddjax.design.regions import overlay
from georddjax.robust.prior import RobustPrior, changed_factors
from georddjax.sample.choosing import Rules
from georddjax.sample.sample import Room
from georddjax.workflows.borders import pairs, pooling
from georddjax.workflows.borders.pairs import Border
from georddjax.workflows.borders.results import BorderEstimates
from georddjax.workflows.borders.stacked import Stack
from georddjax.workflows.borders.study import Study, read_study
from georddjax.workflows.estimate.jumps import FIVE, jumps_table
from georddjax.workflows.estimate.multiple import holm_of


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
    check_probability(level, option("level"))
    roles = Roles(
        outcome, tuple(as_list(covariates)), weights, fuzzy, cluster, family, trials, exposure,
        period, start, unit_id, drop_missing, changed_factors(prior), tuple(as_list(absorb)),
        estimand=estimand,
    )  # fmt: skip
    layout = overlay(points, regions, region_id, None, planar)
    given = roles, treatment, window, rules, tolerance, progress
    study = read_study(layout, regions, region_id, *given)
    with own_settings():
        return estimates_from(study, level, Notes(study.notes), progress)


def estimates_from(
    study: Study, level: float, notes: Notes, progress: bool | None
) -> BorderEstimates:
    """One border's steps at each, and then those that pool them."""
    roles, layout = study.read.roles, study.read.layout
    is_pooled = not (study.doses is None and study.starts is None)
    room = Room.holding(x.sample for x in study.borders if x.sample)
    find = partial(pairs.with_estimates, room=room, level=level, by_period=is_pooled)
    borders = pairs.mapped(find, study.borders, "Estimates", progress)
    notes += pairs.notes_at(borders, layout.names)
    effects, pooled, periods = _effects(study, borders), None, None
    stack, stacked = None, None
    if (is_pooled or roles.fuzzy is not None) and any(x.found for x in borders):
        events = pooling.events_at(borders, study.read)
        correlation = pooling.shared_units(borders, layout.coords)
        pool = replace(study, borders=borders).pool(correlation, level, events)
        pooling.warn_if_eventless(pool, borders, notes)
        of_effects, jumps = pool, effects
        if roles.fuzzy is not None:
            of_effects, jumps = pooling.of_uptake(pool, borders)
        pooled = pooling.pooled(of_effects, jumps[FIVE], study.doses, notes)
        p_value = None  # of a pooled effect that has no bounds
        if roles.fuzzy is not None and effects["mean"].count() == 1:
            pooled = effects[FIVE].dropna().iloc[0].astype(float).rename("pooled")
        elif roles.fuzzy is not None:
            p_value = pooling.weak_first_stages(borders, level, notes)
        if p_value is not None:
            pooled[["lower", "upper", "p_value"]] = -np.inf, np.inf, p_value
        stack = Stack.of(study.read, borders, of_effects.gaps, level)
        if np.isfinite(pooled["upper"]) and (stacked := stack.effect(notes)) is None:
            notes.add(
                "Too little tells the treatment from the other terms for a stacked regression."
            )
        if pool.is_average or pool.units is not None:
            shares = (pool if pool.units is None else of_effects).shares(jumps)
            effects.insert(len(effects.columns) - 1, "weight", shares)
        if is_pooled and roles.period is not None:
            periods = pooling.pooled_periods(pool, borders, notes)
            if (unit := since_start(study.read.calendar)[1]) != "periods":
                notes.add(f"The periods are unevenly spaced, so the event study is in {unit}.")
    elif is_pooled:
        reasons = " ".join(dict.fromkeys(x.reason.split(" (")[0] for x in borders))
        by_region = " The pooled effects allow for shocks by region without a cluster."
        raise ValueError(
            f"No border has a robust estimate, so there is nothing to pool. {reasons:.600}"
            + by_region * bool(roles.clusters)
        )
    found = effects, pooled, study.lines(), notes.shown(), study.settings | {"level": level}
    return BorderEstimates(*found, study.read, borders, level, stacked, periods, stack)


def _effects(study: Study, borders: list[Border]) -> pd.DataFrame:
    described = study.described(borders)
    table = described.iloc[:, :2].copy()
    if (starts := study.starts) is not None:
        for name, regions in zip(("start", "until"), study.pairs.T, strict=True):
            given = [
                None if np.isinf(starts.begins[x]) else plain_id(starts.given[x]) for x in regions
            ]
            table[name] = pd.Series(given, dtype=object)
    found = [border.found for border in borders]
    table = table.join(jumps_table([x and x.effect for x in found]))
    table["p_holm"] = holm_of(table["p_value"])
    for name in ("first_stage", "ratio"):
        rows = [x and getattr(x, name) for x in found]
        if any(row is not None for row in rows):
            table[name] = jumps_table(rows)["mean"]
    if study.doses is not None:
        table["treatment_difference"] = study.differences()
    lengths = [(x.sample.border if x.sample else x.line).length for x in borders]
    return table.join(described.iloc[:, 2:4]).assign(length=lengths, reason=described["reason"])
