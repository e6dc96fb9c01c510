"""What `estimate_borders` and `analyze_borders` return."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, cast

import geopandas as gpd
import numpy as np
import pandas as pd

from georddjax._support.compiler import own_settings
from georddjax.checks.catalogue import STACKED_CHECKS
from georddjax.checks.falsification import balance_table
from georddjax.checks.multiple import EventStudy
from georddjax.gp.model import BorderModel
from georddjax.methods.classical.regressions import Stack
from georddjax.report.page import Picture, Report
from georddjax.report.paper_table import Column, Tabulated
from georddjax.report.scene import sample_profile, scene_of
from georddjax.report.summaries import (
    RISCHARD,
    ROBUST,
    estimate_sections,
    left_out,
    model_section,
    pooled_lines,
    rischard_section,
    stacked_line,
    title,
)
from georddjax.report.text import Section
from georddjax.sample.sample import Sample, account
from georddjax.workflows.borders.pairs import Border
from georddjax.workflows.results import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BorderEstimates(Result, Tabulated):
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

    effects: pd.DataFrame
    pooled: pd.Series | None
    borders: gpd.GeoSeries
    stacked: pd.Series | None = None
    _read: Sample
    _borders: Sequence[Border]
    _study: EventStudy | None = None
    _stack: Stack | None = None

    _COMMAND, _PICTURED = "estimate-borders", "A map of the jumps"
    _MEMBERS: ClassVar[tuple[str, ...]] = (
        "pooled",
        "stacked",
        "effects",
        "periods",
        "pretrend_p_value",
    )

    @cached_property
    def _rows(self) -> pd.DataFrame:
        samples = {k: x.sample for k, x in enumerate(self._borders) if x.sample and not x.error}
        return account(self._read, samples, "border")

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
                "Give a treatment, a column of starts, or a column of uptake, and keep the robust "
                "estimates."
            )
        return self._stack.where_treatment_differs()

    @own_settings()
    def balance(self, covariates: Sequence[Hashable] | None = None) -> pd.DataFrame:
        """The `stacked` regression of each of these columns. None is the covariates that were used.

        It uses the borders where treatment differs, whose treated side has more of it.
        """
        stack = self._stacked
        return balance_table(stack, stack.sample, covariates)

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
        profile = sample_profile(sample, self.pooled * gap, bins, window)
        return draw_profile(ax, profile, sample.response.name, sample.layout.distance_unit)

    @property
    def _column(self) -> Column:
        sample = self._stacked.sample
        assert self.pooled is not None
        row = {
            **self.pooled,
            **(
                sample if self._read.options.clusters else replace(sample, clusters=None)
            ).side_columns(),
        }
        return Column(
            row,
            sample.response.name,
            "Robust, pooled",
            self.settings,
            self._level,
            sample.window,
            sample.layout.distance_unit,
        )

    def _sections(self) -> list[Section]:
        tables = self.effects, self.pooled, self.periods, self.pretrend_p_value
        first, *others = estimate_sections(*tables, self.settings, self._level)
        if self.stacked is not None:
            line = stacked_line(self.stacked, self._stacked.clusters, self._level)
            first = first._replace(lines=[*first.lines, line])
        return [first, *others, Section("Notes", lines=self.notes)]

    def plot(self) -> "Figure":
        """A map of the borders by their jumps, each one's interval, and the pooled effect."""
        return self._figure(self.periods, ROBUST)

    def _figure(self, periods: pd.DataFrame | None, method: str) -> "Figure":
        from georddjax.report.figures.estimates import borders_figure

        lines = {x.pair: x.line for x in self._borders}
        return borders_figure(
            scene_of(self._read), lines, self.effects, self.pooled, periods, self.settings, method
        )

    @own_settings()
    def _report(self) -> Report:
        report, effects = super()._report(), self.effects.replace([-np.inf, np.inf], pd.NA)
        report.tables |= {
            "effects": effects,
            "borders": gpd.GeoDataFrame(effects, geometry=self.borders),
        }
        if self._stack is not None:
            figure = cast("Figure", self.plot_profile().figure)
            report.parts.insert(2, Picture("profile", figure, "The outcome by distance"))
            report.add_checks(STACKED_CHECKS, self._stacked, self._stacked.sample)
        return report


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BorderAnalysis(BorderEstimates):
    """The jump at every border, by both methods. It has every member of `BorderEstimates`.

    Attributes:
        estimate: What `estimate_borders` returns for the same arguments, unless `robust` is False.
        effects: A row for each adjacent pair: `treated` and `control`; the columns of
            `Analysis.effects`; `p_holm` and `p_bh`, adjusted by Holm's and by Benjamini and
            Hochberg's method; the numbers of units; the border's `length`; `reason`, which is
            empty unless the pair could not be estimated, when its estimates are `<NA>`; and the
            ones to report: `robust_mean`, `robust_lower`, `robust_upper`, `robust_p_value`,
            `robust_p_holm` and `robust_sd`. The other columns of `estimate.effects` follow.
        pooled: With a `treatment`, the `mean`, `sd`, `lower`, `upper` and `p_value` of the change
            in the outcome per unit of it. `effects` then has each `treatment_difference`.
        borders: The line of each row, in the CRS of the points.
        model: The hyperparameters, as in `Analysis.model`.
        log_likelihood: The log marginal likelihood of the centred outcome.
        notes: What was left out, repaired or projected.
        settings: The options that were used.
    """

    estimate: BorderEstimates | None
    model: BorderModel
    log_likelihood: float
    _route: str  # a sentence on it

    _COMMAND, _MEMBERS = "borders", (*BorderEstimates._MEMBERS, "model", "log_likelihood")

    def _sections(self) -> list[Section]:
        if self.estimate is None:
            lead = pooled_lines(self.effects, self.pooled, self.settings, self._level)
            first = [
                Section(
                    title(self.effects, self.settings),
                    lines=[*lead, "By the method of Rischard et al. alone."],
                )
            ]
        else:
            first = self.estimate._sections()[:-2]
        return [
            *first,
            rischard_section(self.effects, self._route),
            left_out(self.effects),
            model_section(self.model, self.log_likelihood, self._read.layout.plane.unit),
            Section("Notes", lines=self.notes),
        ]

    def plot(self) -> "Figure":
        """A map with a band on the higher side of each border, and each jump with its interval.

        With a `treatment`, also each jump against its difference in treatment.
        """
        if self.estimate is not None and self.estimate.effects["mean"].count():
            return self.estimate.plot()
        return self._figure(None, RISCHARD)
