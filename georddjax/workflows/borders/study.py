"""Regions, their units and their borders, before anything is estimated."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial

import geopandas as gpd
import numpy as np
import pandas as pd

from georddjax._support.inputs import MIN_UNITS
from georddjax._support.messages import Notes, listed, option
from georddjax.columns.lookup import column
from georddjax.columns.roles import Roles
from georddjax.design.layout import SIDES, Layout
from georddjax.identified import DENSITY
from georddjax.sample.choosing import Rules, placed, read
from georddjax.sample.sample import Sample
from georddjax.workflows.borders import pairs, pooling
from georddjax.workflows.borders.pairs import Border
from georddjax.workflows.borders.policies import Starts, given_starts, region_doses


@dataclass(frozen=True)
class Study:
    """The rows of all regions, and the sample that the rules leave at each border."""

    read: Sample
    borders: list[Border]
    doses: pd.Series | None
    starts: Starts | None
    notes: Notes
    settings: dict[str, object]

    @property
    def pairs(self) -> np.ndarray:
        """(k, 2) the regions of each border."""
        return np.array([border.pair for border in self.borders])

    def differences(self) -> np.ndarray | pd.api.extensions.ExtensionArray:
        """(k,) in treatment, which are 1 without doses. `<NA>` beside a region that needs none."""
        if self.doses is None:
            return np.ones(len(self.borders))
        gaps = -np.diff(self.doses.to_numpy()[self.pairs])[:, 0] + 0.0  # never −0
        return pd.array(gaps, "Float64") if np.isnan(gaps).any() else gaps

    def pool(
        self, correlation: np.ndarray, level: float, events: pooling.Events | None = None
    ) -> pooling.Pool:
        """How its borders make one effect. The estimand applies once they have robust estimates."""
        gaps = pd.Series(self.differences()).fillna(0).to_numpy(float)
        regions, is_average = len(self.read.regions), self.starts is not None
        pool = pooling.Pool(self.pairs, gaps, correlation, regions, level, is_average, events)
        if self.read.roles.estimand == DENSITY and any(x.found for x in self.borders):
            return replace(pool, units=pooling.units_at(self.borders))
        return pool

    def lines(self) -> gpd.GeoSeries:
        """The borders, in the CRS of the points."""
        lines = gpd.GeoSeries(
            [border.line for border in self.borders], crs=self.read.layout.plane.crs
        )
        return lines if lines.crs is None else lines.to_crs(self.read.layout.table.crs)

    def described(self, borders: list[Border]) -> pd.DataFrame:
        """For each border, its regions' ids, its numbers of units, and why it is left out."""
        table = pd.DataFrame(
            [[self.read.layout.ids[i] for i in x.pair] for x in borders], columns=SIDES
        )
        counts = [x.sample.counts if x.sample else self.read.counts[[*x.pair]] for x in borders]
        table[["n_treated", "n_control"]] = np.array(counts)
        return table.assign(reason=pd.Series([x.reason for x in borders], dtype=object))


def read_study(
    layout: Layout,
    regions: gpd.GeoDataFrame,
    region_id: Hashable,
    roles: Roles,
    treatment: Hashable,
    window: float | None,
    rules: Rules,
    tolerance: float | None,
    progress: bool | None,
) -> Study:
    """Read and check all that the user gave, and choose each border's units."""
    sample, starts, doses = placed(layout, None, roles, window, rules), None, None
    names, settings = layout.names, sample.settings()
    if (given := given_starts(layout, regions, region_id, roles)) is not None:
        if treatment is not None:
            raise ValueError(
                "A column of starts says who is treated, so leave out " + option("treatment") + "."
            )
        periods = column(layout.table, roles.period, "period").where(layout.kept)
        starts = Starts.read(given.reindex(names), periods)
        sample = replace(sample, roles=replace(roles, start=starts.first_within))
    borders, distance = pairs.adjacent(layout, tolerance), sample.distance.copy()
    for border in borders if window else ():  # a row is read if it is near any of its borders
        own = np.isin(sample.region, border.pair)
        distance[own] = np.minimum(distance[own], layout.distance_to(border.line, sample.row[own]))
    empty = [name for name, count in zip(names, sample.counts, strict=True) if not count]
    on_islands = ~np.isin(sample.region, [border.pair for border in borders])
    sample = read(replace(sample, distance=distance).leave_out(on_islands, "no_estimate"))
    notes, counts = Notes(sample.notes), sample.counts
    if empty:
        notes.add(
            f"These regions have no units, so their borders are left out: {listed(empty, 20)}."
        )
    usable = np.array([x.pair for x in borders if counts[[*x.pair]].min() >= MIN_UNITS])
    if not len(usable):
        raise ValueError(f"Too few units: no border has {MIN_UNITS} or more on both sides.")
    if treatment is not None:
        doses = region_doses(regions, region_id, treatment, names, usable)
        settings["treatment"] = treatment
    if doses is not None or starts is not None:  # more of the policy, or sooner, is treated
        more = -starts.begins if starts else np.asarray(doses)
        borders = [
            replace(x, pair=x.pair[::-1]) if more[x.pair[1]] > more[x.pair[0]] else x
            for x in borders
        ]
    step = partial(pairs.with_sample, read=sample, starts=starts)
    borders = pairs.mapped(step, borders, "Borders", progress)
    notes += pairs.notes_at(borders, names)
    return Study(sample, borders, doses, starts, notes, settings)
