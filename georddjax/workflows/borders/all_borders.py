"""The robust estimate at every border between adjacent regions, and their pooled effect."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import geopandas as gpd
import numpy as np
import pandas as pd

from georddjax._support.devices import own_settings
from georddjax._support.inputs import MIN_UNITS, as_scale, check_probability
from georddjax._support.messages import counted, listed, option
from georddjax.columns.lookup import column, plain_id
from georddjax.columns.roles import Roles, as_list
from georddjax.design.layers import Overlay, overlay
from georddjax.sample.variables import Variables, read_variables
from georddjax.workflows.borders import pairs, pooling
from georddjax.workflows.borders.pairs import Border
from georddjax.workflows.borders.policies import Starts, region_doses
from georddjax.workflows.borders.results import BorderEstimates
from georddjax.workflows.estimate.jumps import FIVE, jumps_table
from georddjax.workflows.estimate.multiple import holm_of
from georddjax.workflows.estimate.sample import SIDES, Room, region_sample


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
    cluster: Hashable = None,
    family: str = "normal",
    trials: Hashable = None,
    exposure: Hashable = None,
    period: Hashable = None,
    start: Hashable = None,
    unit_id: Hashable = None,
    level: float = 0.95,
    drop_missing: bool = False,
    tolerance: float | None = None,
    planar: bool = False,
    progress: bool | None = None,
) -> BorderEstimates:
    """`estimate` at every border between adjacent regions, and one effect pooled over them.

    The arguments not listed here are those of `Design.from_regions` and `estimate`.

    Args:
        treatment: A column of `regions`: 0 or 1, or a dose such as a school's score. Its effect is
            pooled over the borders where it differs.
        start: The first period under the policy; or a column of `regions` with each one's own,
            empty for never. A border then counts while one side is treated and the other not yet.
    """
    check_probability(level, option("level"))
    roles = Roles(
        outcome, tuple(as_list(covariates)), weights, fuzzy, cluster, family, trials, exposure,
        period, start, unit_id, drop_missing,
    )  # fmt: skip
    notes: list[str] = []
    study = read_study(points, regions, region_id, roles, treatment, tolerance, planar, notes)
    with own_settings():
        return estimates_from(study, window, level, notes, progress)


@dataclass(frozen=True)
class Study:
    """Regions, their units and their borders, before anything is estimated."""

    found: Overlay
    variables: Variables
    borders: list[Border]
    doses: pd.Series | None
    starts: Starts | None
    settings: dict[str, object]

    @property
    def pairs(self) -> np.ndarray:
        """(k, 2) the regions of each border."""
        return np.array([border.pair for border in self.borders])

    def differences(self) -> np.ndarray | pd.api.extensions.ExtensionArray:
        """(k,) in treatment, which are 1 without doses. `<NA>` beside a region that needs none."""
        if self.doses is None:
            return np.ones(len(self.borders))
        gaps = -np.diff(self.doses.to_numpy()[self.pairs])[:, 0]
        return pd.array(gaps, "Float64") if np.isnan(gaps).any() else gaps

    def pool(
        self, correlation: np.ndarray, level: float, events: pooling.Events | None = None
    ) -> pooling.Pool:
        """How its borders make one effect."""
        gaps = pd.Series(self.differences()).fillna(0).to_numpy(float)
        regions, is_average = len(self.found.shapes), self.starts is not None
        return pooling.Pool(self.pairs, gaps, correlation, regions, level, is_average, events)

    def lines(self) -> gpd.GeoSeries:
        """The borders, in the CRS of the points."""
        lines = gpd.GeoSeries([border.line for border in self.borders], crs=self.found.plane.crs)
        return lines if lines.crs is None else lines.to_crs(self.found.points.crs)


def read_study(
    points: gpd.GeoDataFrame,
    regions: gpd.GeoDataFrame,
    region_id: Hashable,
    roles: Roles,
    treatment: Hashable,
    tolerance: float | None,
    planar: bool,
    notes: list[str],
) -> Study:
    """Read and check all that the user gave."""
    found, starts, doses = overlay(points, regions, region_id, None, planar, notes), None, None
    names, settings = [*found.shapes], roles.settings() | {"length_unit": found.plane.unit}
    if isinstance(roles.start, str) and roles.start in regions.columns:
        if treatment is not None:
            raise ValueError(
                "A column of starts says who is treated, so leave out " + option("treatment") + "."
            )
        periods = column(found.points, roles.period, "period")
        starts = Starts.read(regions, region_id, roles.start, names, periods)
        roles = replace(roles, start=starts.first_within)
    variables = read_variables(found.points, roles, notes)
    counts = np.bincount(found.region[variables.kept], minlength=len(names))
    if empty := [name for name, count in zip(names, counts, strict=True) if not count]:
        notes.append(
            f"These regions have no units, so their borders are left out: {listed(empty, 20)}."
        )
    borders = pairs.adjacent(found, tolerance, starts)
    usable = np.array([x.pair for x in borders if counts[list(x.pair)].min() >= MIN_UNITS])
    if not len(usable):
        raise ValueError(f"Too few units: no border has {MIN_UNITS} or more on both sides.")
    if treatment is not None:
        doses = region_doses(regions, region_id, treatment, names, usable)
        settings["treatment"] = treatment
    return Study(found, variables, borders, doses, starts, settings)


def estimates_from(
    study: Study, window: float | None, level: float, notes: list[str], progress: bool | None
) -> BorderEstimates:
    """One border's steps at each, and then those that pool them."""
    if window is not None:
        as_scale(window, option("window"), allow_zero=False)
    roles, names = study.variables.roles, [*study.found.shapes]
    is_pooled = not (study.doses is None and study.starts is None)
    select = partial(
        pairs.with_sample,
        found=study.found,
        variables=study.variables,
        window=window,
        starts=study.starts,
    )
    borders = pairs.mapped(select, study.borders, "Borders", progress)
    room = Room.holding(x.sample.rows for x in borders if x.sample is not None)
    find = partial(pairs.with_estimates, room=room, level=level, by_period=is_pooled)
    borders = pairs.mapped(find, borders, "Estimates", progress)
    notes += _border_notes(borders, names)
    effects, pooled, periods = _effects(study, borders), None, None
    if (is_pooled or roles.fuzzy is not None) and any(x.found for x in borders):
        events = pooling.events_at(borders, study.variables)
        pool = study.pool(pooling.shared_units(borders, study.found.coords), level, events)
        notes += pooling.eventless_note(pool, borders)
        of_effects, jumps = pool, effects
        if roles.fuzzy is not None:
            of_effects, jumps = pooling.of_uptake(pool, borders)
        pooled = pooling.pooled(of_effects, jumps[FIVE], study.doses, notes)
        if roles.fuzzy is not None and effects["mean"].count() == 1:
            pooled = effects[FIVE].dropna().iloc[0].astype(float).rename("pooled")
        if pool.is_average:
            effects.insert(len(effects.columns) - 1, "weight", pool.weights(jumps))
        if is_pooled and roles.period is not None:
            periods = pooling.pooled_periods(pool, borders, notes)
    elif is_pooled:
        reasons = " ".join(dict.fromkeys(x.reason.split(" (")[0] for x in borders))
        raise ValueError(
            f"No border has a robust estimate, so there is nothing to pool. {reasons:.600}"
        )
    scene = region_sample(study.found, study.variables).scene()
    settings = study.settings | {"level": level} | ({} if window is None else {"window": window})
    lines = {border.pair: border.line for border in borders}
    return BorderEstimates(
        effects, pooled, study.lines(), notes, settings, periods, scene, lines, level
    )


def _effects(study: Study, borders: Sequence[Border]) -> pd.DataFrame:
    ids = [study.found.ids[name] for name in study.found.shapes]
    table = pd.DataFrame([[ids[region] for region in x.pair] for x in borders], columns=SIDES)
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
    counts = np.bincount(study.found.region[study.variables.kept], minlength=len(ids))
    used = [counts[list(x.pair)] if x.sample is None else x.sample.counts for x in borders]
    table[["n_treated", "n_control"]] = np.array(used)
    lengths = [(x.line if x.sample is None else x.sample.border).length for x in borders]
    return table.assign(length=lengths, reason=pd.Series([x.reason for x in borders], dtype=object))


def _border_notes(borders: Sequence[Border], names: Sequence[str]) -> list[str]:
    """Each warning, and one of each other kind of note with the number of borders that have it."""
    kinds: dict[str, list[tuple[str, str]]] = {}
    for border in (x for x in borders if not x.reason):
        label = " and ".join(names[region] for region in border.pair)
        for note in border.notes:
            opening = "".join(filter(str.isalpha, note[:60]))[:12]
            kind = label + note if note.startswith("Warning") else opening
            kinds.setdefault(kind, []).append((label, note))
    notes = []
    for (label, note), *others in kinds.values():
        more = f" Likewise at {counted(len(others), 'other border')}." if others else ""
        notes.append(note + f" (This is at the border of {label}.{more})")
    return notes
