"""What `estimate` returns: a thin object, whose methods each call one step or one figure."""

from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING

import geopandas as gpd
import pandas as pd

from georddjax._support.devices import own_settings
from georddjax.design.design import Design
from georddjax.report import page, summaries
from georddjax.report.markup import Summarised
from georddjax.report.scene import Along, Overview
from georddjax.report.text import Section
from georddjax.robust.cliff import RobustCliff
from georddjax.workflows.estimate import along, checks
from georddjax.workflows.estimate.density import density_jump
from georddjax.workflows.estimate.headline import Headline
from georddjax.workflows.estimate.periods import EventStudy
from georddjax.workflows.estimate.placebos import Placebos, placebos
from georddjax.workflows.estimate.profile import profiles, shown_reach
from georddjax.workflows.estimate.sample import SIDES, BorderSample
from georddjax.workflows.estimate.sensitivity import RobustSensitivity, power_table, sensitivity

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Summarised):
    """The robust results for one border, in the user's units. Effects are treated minus control.

    An estimate has five fields: `mean`, `sd`, the interval from `lower` to `upper`, and `p_value`.
    In a table, a row whose units cannot carry one has `<NA>`. In a fuzzy design every method
    concerns the outcome's own jump.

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

    @own_settings()
    def cliff(self, n_sentinels: int = 100) -> gpd.GeoDataFrame:
        """The jump at each of some evenly spaced points of the border.

        A row has the `distance` along the border and the `piece`; `mean`, `sd`, `lower` and
        `upper`; a band that holds all the jumps at once, from `band_lower` to `band_upper`; the
        distance to the nearest unit of each side, and whether that makes the point `sparse`.
        """
        return along.cliff_table(self._sample, self._cliff(n_sentinels))

    @own_settings()
    def averages(self, estimands: along.OwnEstimands | None = None) -> pd.DataFrame:
        """The six averages of the cliff, and your own: 100 weights, or a function of its table."""
        return along.averages_table(self._sample, self._cliff(100), estimands, self._level)

    @own_settings()
    def homogeneity_test(self) -> pd.Series:
        """The `p_value` for the test that the jump is the same all along the border."""
        return along.homogeneity(self._sample)

    @own_settings()
    def placebo(self, n_angles: int = 90) -> pd.DataFrame:
        """The test at straight borders through each side: a row for each side and angle.

        Its `attrs["notes"]` say how many rejections chance would give, or why a side has no rows.
        """
        table, verdicts = self._placebos(n_angles)
        table = table.copy()
        table.attrs["notes"] = [*verdicts, *self._remarks]
        return table

    @own_settings()
    def sensitivity(self) -> RobustSensitivity:
        """How the estimate depends on the prior's scales, on the window and on each unit."""
        return sensitivity(self._sample, self._jump, self._level, self._remarks)

    def power(self, effects: Sequence[float] | None = None) -> pd.DataFrame:
        """The chance of finding each effect, and the `detectable_effect`, found 80% of the time."""
        return power_table(self._jump, effects)

    @cached_property
    def _cliff(self) -> Callable[[int], RobustCliff]:
        return cache(partial(along.find_cliff, self._sample, level=self._level))

    @cached_property
    def _placebos(self) -> Callable[[int], Placebos]:
        return cache(partial(placebos, self._sample, level=self._level))

    @property
    def _jump(self) -> pd.Series:
        if self._headline is None:
            raise ValueError("There is no robust estimate. If one was wanted, the notes say why.")
        return self._headline.jump

    @property
    def _remarks(self) -> list[str]:
        roles = self._sample.variables.roles
        own = f"This concerns the jump in {roles.outcome} itself, not the effect of {roles.fuzzy}."
        return [] if roles.fuzzy is None else [own]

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
        """A map, the outcome against the distance to the border, the cliff, and the placebos."""
        from georddjax.report.overview_figure import overview_figure

        shown = self._overview()
        with suppress(ValueError):  # too few units for a panel leave the others to be drawn
            cliff = Along(summaries.ROBUST, self.cliff(), self._jump["mean"], None)
            shown = shown._replace(along=cliff)
            shown = shown._replace(along=cliff._replace(placebo=self.placebo()))
        return overview_figure(shown)

    def _overview(self, papers_jumps: Sequence[pd.Series] | None = None) -> Overview:
        """With the robust jumps in the outcome and any uptake, or the papers' in their place."""
        if papers_jumps is not None:
            jumps, method = papers_jumps, summaries.PAPERS
        else:
            jumps = [x for x in (self._jump, self.first_stage) if x is not None]
            method = summaries.ROBUST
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
            "border_length": self.design.border and self.design.border.length,
        }

    def save(
        self, folder: str | Path, *, sensitivity: bool = True, density_test: bool = False
    ) -> None:
        """Write `report.html` with every check, the tables as CSV and LaTeX, and the figures.

        If anything fails, the folder's earlier files stay as they were.
        """
        report = self._report(self._sections(), self.to_dict(), self.plot(), density_test)
        remarks = self._remarks
        with report.if_possible("averages", remarks) as lines:
            report.tables |= {"averages": self.averages(), "cliff": self.cliff()}
            report.results["homogeneity_p_value"] = p_value = self.homogeneity_test()["p_value"]
            lines.append(f"Test that the jump is level along the border: p = {p_value:.2g}.")
        with report.if_possible("placebo", shown=False) as lines:
            report.tables["placebo"] = table = self.placebo()
            lines += table.attrs["notes"]
        checks = ["balance"] * bool(self._sample.variables.roles.covariates)
        for name in (*checks, "donut", "shifted_borders", "power"):
            with report.if_possible(name, remarks * (name != "balance")):
                report.tables[name] = getattr(self, name)()
        if sensitivity:
            found = self.sensitivity()
            picture = page.Picture("sensitivity", found.plot(), "Sensitivity")
            report.parts += [*found._sections(), picture]
            report.tables |= {"elasticities": found.elasticities, "windows": found.windows}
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
