"""What `estimate_borders` returns."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, cast

import geopandas as gpd
import numpy as np
import pandas as pd

from georddjax._support.devices import own_settings
from georddjax._support.lazy import once
from georddjax.report import page
from georddjax.report.contents import free_folder
from georddjax.report.etable import Column, Tabulated
from georddjax.report.markup import Summarised
from georddjax.report.summaries import ROBUST, estimate_sections, stacked_line
from georddjax.report.text import Section
from georddjax.sample.accounts import account
from georddjax.sample.sample import Sample
from georddjax.workflows.borders.pairs import Border
from georddjax.workflows.borders.stacked import Stack
from georddjax.workflows.estimate.checks import balance_table
from georddjax.workflows.estimate.periods import EventStudy
from georddjax.workflows.estimate.profile import sample_profile, scene_of
from georddjax.workflows.estimate.sides import side_columns

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class AtBorders(Summarised):
    """What the results of `estimate_borders` and of `analyze_borders` share."""

    effects: pd.DataFrame
    pooled: pd.Series | None
    borders: gpd.GeoSeries
    notes: list[str]
    settings: dict[str, object]
    _read: Sample
    _borders: Sequence[Border]
    _level: float

    @property
    @once
    def rows(self) -> pd.DataFrame:
        """As `Estimate.rows`, with each row's `region`.

        A row is `used` if any border uses it. The nearest of those describes it, and `border` is
        that one's position in `effects`.
        """
        samples = {k: x.sample for k, x in enumerate(self._borders) if x.sample and not x.error}
        return account(self._read, samples, "border")

    def _figure(self, periods: pd.DataFrame | None, method: str) -> "Figure":
        from georddjax.report.figures.borders import borders_figure

        lines, found = {x.pair: x.line for x in self._borders}, (self.effects, self.pooled, periods)
        return borders_figure(scene_of(self._read), lines, *found, self.settings, method)

    def _report(self, results: dict, figure: "Figure") -> page.Report:
        effects = self.effects.replace([-float("inf"), float("inf")], pd.NA)
        tables = {"effects": effects, "borders": gpd.GeoDataFrame(effects, geometry=self.borders)}
        report = page.Report([*self._sections()], tables, results, self.rows)
        report.parts.insert(1, page.Picture("overview", figure, "A map of the jumps"))
        report.add_estimates(pooled=self.pooled)
        return report


@dataclass(frozen=True, eq=False, repr=False)
class BorderEstimates(AtBorders, Tabulated):
    """The robust jump at every border, in the user's units.

    Attributes:
        effects: A row for each adjacent pair: `treated` and `control`; `mean`, `sd`, `lower`,
            `upper` and `p_value`; Holm's `p_holm`; the numbers of units; the `length` of the border
            that they face; and `reason`, which is empty unless the pair is left out, when its
            estimates are `<NA>`. With a `treatment` it has the `treatment_difference`. With a
            column of starts it has the `start`, and `until` when it counts. With starts, or with
            the default estimand, it has its `weight` in any `pooled`.
        pooled: The same five for the effect of one unit of the `treatment`, of the policy that has
            a column of starts, or in a fuzzy design of uptake. Otherwise None.
        stacked: The same effect by least squares, with each unit at its nearest border and a fixed
            effect for each border (Black 1999). Its errors are clustered by `cluster`, or else by
            region. It compares the sides' means, so it needs a narrow `window`.
        borders: The line of each row, in the CRS of the points.
        notes: What was left out, repaired or projected, and any warnings.
        settings: The options that were used.
    """

    stacked: pd.Series | None
    _study: EventStudy | None
    _stack: Stack | None

    @property
    def periods(self) -> pd.DataFrame | None:
        """The event study: the pooled change in the jump, by the periods since the start.

        Each is a change from the other periods before the start, over the `borders` that have it.
        """
        return self._study and self._study.table

    @property
    def pretrend_p_value(self) -> float | None:
        """For the test that the pooled jump was level before the start."""
        return None if self._study is None else self._study.pretrend_p_value

    @property
    def _stacked(self) -> Stack:
        if self._stack is None:
            raise ValueError(
                "Nothing says which side of each border is treated, so there is nothing to pool. "
                "Give a treatment, a column of starts, or a column of uptake."
            )
        return self._stack.where_treatment_differs()

    @own_settings()
    def balance(self, covariates: Sequence[Hashable] | None = None) -> pd.DataFrame:
        """The `stacked` regression of each of these columns. None is the covariates that were used.

        It uses the borders where treatment differs, whose treated side has more of it.
        """
        stack = self._stacked
        return balance_table(stack.sample, covariates, stack.jump)

    def plot_profile(
        self, ax: "Axes | None" = None, bins: int | None = None, window: float | None = None
    ) -> "Axes":
        """As `Estimate.plot_profile`, over the borders where treatment differs.

        It is net of an effect for each border. Its jump is `pooled` at their mean difference.
        """
        from georddjax.report.figures.overview import draw_profile

        stack = self._stacked
        sample, gap = stack.sample, np.average(stack.gaps, weights=stack.sample.weights)
        assert self.pooled is not None
        profile = sample_profile(sample, sample.y, self.pooled * gap, bins, window)
        return draw_profile(ax, profile, sample.title(), sample.layout.distance_unit)

    @property
    def _column(self) -> Column:
        sample = self._stacked.sample
        assert self.pooled is not None
        row = {
            **self.pooled,
            **side_columns(sample if self._read.roles.clusters else replace(sample, clusters=None)),
        }
        return Column(
            row,
            sample.title(),
            "Robust, pooled",
            self.settings,
            self._level,
            sample.window,
            sample.layout.distance_unit,
        )

    def _sections(self) -> list[Section]:
        found = self.effects, self.pooled, self.periods, self.pretrend_p_value
        first, *others = estimate_sections(*found, self.settings, self._level)
        if self.stacked is not None:
            line = stacked_line(self.stacked, self._stacked.clusters, self._level)
            first = first._replace(lines=[*first.lines, line])
        return [first, *others, Section("Notes", lines=self.notes)]

    def plot(self) -> "Figure":
        """A map of the borders by their jumps, each one's interval, and the pooled effect."""
        return self._figure(self.periods, ROBUST)

    def to_dict(self) -> dict[str, object]:
        """The results as plain data, with each table a list of rows."""
        return {
            "pooled": page.record(self.pooled),
            "stacked": page.record(self.stacked),
            "effects": page.records(self.effects),
            "periods": None if self.periods is None else page.records(self.periods.reset_index()),
            "pretrend_p_value": self.pretrend_p_value,
            **page.closing_fields(self.notes, self.settings),
        }

    def save(self, folder: str | Path) -> None:
        """Write `report.html`, the tables as CSV and LaTeX, the figure and the borders."""
        folder = free_folder(folder, "estimate-borders")
        report = self._report(self.to_dict(), self.plot())
        report.tables["periods"] = self.periods
        report.add_estimates(stacked=self.stacked)
        if self._stack is not None:
            figure = cast("Figure", self.plot_profile().figure)
            report.parts.insert(2, page.Picture("profile", figure, "The outcome by distance"))
            if self._read.roles.covariates:
                with report.if_possible("stacked_balance"):
                    report.tables["stacked_balance"] = self.balance()
        report.save(folder, "estimate-borders")
