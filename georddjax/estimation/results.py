"""What `estimate` returns: a thin object, whose methods each call one step or one figure."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from georddjax._support.devices import own_settings
from georddjax.design.design import Design
from georddjax.estimation import checks
from georddjax.estimation.density import density_jump
from georddjax.estimation.headline import Headline
from georddjax.estimation.periods import EventStudy
from georddjax.estimation.profile import profiles, shown_reach
from georddjax.estimation.sample import SIDES, BorderSample
from georddjax.report import page, summaries
from georddjax.report.markup import Summarised
from georddjax.report.scene import Overview
from georddjax.report.text import Section

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Summarised):
    """The robust results for one border, in the user's units. Effects are treated minus control.

    An estimate has five fields: `mean`, `sd`, the interval from `lower` to `upper`, and `p_value`.
    In a table, a row whose units cannot carry one has `<NA>`. In a fuzzy design the checks concern
    the outcome's own jump.

    Attributes:
        notes: What was left out, repaired or projected, and any warnings.
        settings: The options that were used.
    """

    notes: list[str]
    settings: dict[str, object]
    _sample: BorderSample
    _level: float
    _headline: Headline | None
    _study: EventStudy | None
    _outlier_notes: list[str]

    @property
    def design(self) -> Design:
        """The design that was analysed."""
        return self._sample.design

    @property
    def robust(self) -> pd.Series | None:
        """The estimate to report. Only within `analyze` can it be None, which a note explains."""
        return self._headline and self._headline.effect

    @property
    def first_stage(self) -> pd.Series | None:
        """In a fuzzy design, the jump in uptake. `robust` is then the effect of uptake."""
        return self._headline and self._headline.first_stage

    @property
    def ratio(self) -> pd.Series | None:
        """With a `family`, the jump as an odds ratio or a rate ratio."""
        return self._headline and self._headline.ratio

    @property
    def periods(self) -> pd.DataFrame | None:
        """With a `period`, a row for each.

        It says whether the period is `after` the start, and has its `rows`, its jump, and with the
        prefix `change_` that jump's change from the other periods before the start.
        """
        return self._study and self._study.table

    @property
    def pretrend_p_value(self) -> float | None:
        """For the test that the jump was level before the start, given two such periods."""
        return None if self._study is None else self._study.pretrend_p_value

    @own_settings()
    def balance(self, covariates: Sequence[Hashable] | None = None) -> pd.DataFrame:
        """The jump in each of these columns. None is the covariates that were used."""
        return checks.balance_table(self._sample, covariates, self._level)

    @own_settings()
    def donut(self, radii: Sequence[float] | None = None) -> pd.DataFrame:
        """The jump without the units within each radius of the border. None takes up to 20%."""
        return checks.donut_table(self._sample, radii, self._level)

    @own_settings()
    def shifted_borders(self, distances: Sequence[float] | None = None) -> pd.DataFrame:
        """Placebo tests at copies of the border, moved into each side: far minus near units."""
        return checks.shifted_table(self._sample, distances, self._level)

    def density_test(self) -> pd.Series:
        """Whether units heap on one side: the jump in the logarithm of their density.

        Parks and water are left out of the land.
        """
        return self._density.copy()

    @cached_property
    @own_settings()
    def _density(self) -> pd.Series:
        sample = self._sample
        return density_jump(sample.border, *sample.distinct_units(), sample.shapes, self._level)

    def plot(self) -> "Figure":
        """A map, and the outcome against the distance to the border."""
        from georddjax.report.overview_figure import overview_figure

        return overview_figure(self._overview())

    def _overview(self, papers_jumps: Sequence[pd.Series] | None = None) -> Overview:
        """With the robust jumps in the outcome and any uptake, or the papers' in their place."""
        if papers_jumps is not None:
            jumps, method = papers_jumps, summaries.PAPERS
        elif (found := self._headline) is not None:
            jumps = [x for x in (found.jump, found.first_stage) if x is not None]
            method = summaries.ROBUST
        else:
            raise ValueError("There is no robust estimate to draw.")
        sample = self._sample
        scene = sample.scene()._replace(focus=sample.coords[sample.distance <= shown_reach(sample)])
        return Overview(scene, profiles(sample, jumps), method, self._level)

    def plot_periods(self) -> "Figure":
        """The event study: the jump in each period, and its change."""
        from georddjax.report.periods_figure import periods_figure

        if self._sample.panel is None:
            raise ValueError("There are no periods to draw. Give a period and a start.")
        given, jump = self._sample.panel.variables, self._headline and self._headline.jump
        return periods_figure(self.periods, jump, given.title(), given.roles.period, self._level)

    def _leading_sections(self) -> list[Section]:
        sample, estimates = self._sample, (self.robust, self.first_stage, self.ratio)
        roles, window = sample.variables.roles, sample.window
        return [
            summaries.border_section(sample.scene(), *estimates, roles, window, self._level),
            summaries.periods_section(self.periods, self.pretrend_p_value),
        ]

    def _sections(self) -> list[Section]:
        return [*self._leading_sections(), Section("Notes", lines=self.notes)]

    def to_dict(self) -> dict[str, object]:
        """The results as plain data."""
        return self._fields() | page.closing_fields(self.notes, self.settings)

    def _fields(self) -> dict[str, object]:
        return {
            "robust": page.record(self.robust),
            "first_stage": page.record(self.first_stage),
            "ratio": page.record(self.ratio),
            "periods": None if self.periods is None else page.records(self.periods.reset_index()),
            "pretrend_p_value": self.pretrend_p_value,
            "units": dict(zip(SIDES, self._sample.counts.tolist(), strict=True)),
            "border_length": self.design.border.length,
        }

    def save(self, folder: str | Path, *, density_test: bool = False) -> None:
        """Write `report.html` with the checks, the tables as CSV and LaTeX, and the figures.

        If anything fails, the folder's earlier files stay as they were.
        """
        report = self._report(self._sections(), self.to_dict(), self.plot(), density_test)
        if self._sample.variables.roles.covariates:
            _add_check(report, "balance", self.balance)
        _add_check(report, "donut", self.donut)
        _add_check(report, "shifted_borders", self.shifted_borders)
        report.save(Path(folder))

    def _report(
        self, sections: list[Section], results: dict, overview: "Figure", density_test: bool
    ) -> page.Report:
        """The sections with the figures and the robust tables."""
        report = page.Report([*sections], {"periods": self.periods}, results)
        report.add_rows(robust=self.robust, first_stage=self.first_stage, ratio=self.ratio)
        report.parts.insert(1, page.Picture("overview", overview, "A map, and the jump"))
        if self.periods is not None:
            picture = page.Picture("periods", self.plot_periods(), "The jump in each period")
            report.parts.insert(2, picture)
        if density_test:
            report.parts.append(summaries.density_section(self._density, self._level))
            report.results["density_test"] = page.record(self._density)
            report.add_rows(density_test=self._density)
        return report


def _add_check(report: page.Report, name: str, check: Callable[[], pd.DataFrame]) -> None:
    """The rest of a report stands without a check that the units cannot carry."""
    title, reading = summaries.CHECKS[name]
    try:
        report.tables[name] = check()
        report.parts.append(Section(title, report.tables[name], [reading]))
    except ValueError as reason:
        report.parts.append(Section(title, lines=[f"Not possible here. {reason}"]))
