"""What the results of `estimate` and of `analyze` share: the robust estimate, and its rows."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import pandas as pd

from georddjax._support.devices import own_settings
from georddjax._support.lazy import once
from georddjax.design.design import Design
from georddjax.design.layout import SIDES
from georddjax.report import page, summaries
from georddjax.report.etable import Column, Tabulated
from georddjax.report.figures.overview import draw_cliff
from georddjax.report.markup import Summarised
from georddjax.report.scene import Along, Overview, Scene
from georddjax.report.text import Section
from georddjax.sample.accounts import account
from georddjax.sample.sample import Sample
from georddjax.workflows.estimate.density import density_jump
from georddjax.workflows.estimate.headline import Headline
from georddjax.workflows.estimate.jumps import unit_weights
from georddjax.workflows.estimate.periods import EventStudy
from georddjax.workflows.estimate.profile import profiles, sample_profile, scene_of, shown_reach
from georddjax.workflows.estimate.sides import side_columns

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Findings(Summarised, Tabulated):
    """The robust results for one border."""

    design: Design
    notes: list[str]
    settings: dict[str, object]
    _sample: Sample
    _level: float
    _headline: Headline | None
    _study: EventStudy | None

    @property
    @once
    def rows(self) -> pd.DataFrame:
        """What became of each row of your table, with its index.

        It says whether the row was `used`, and if not the `reason`; its `side` and its `distance`
        to the border; its `weight`; and the `group` that it joined, if rows were merged.
        """
        return account(self._sample, {0: self._sample})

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

    @property
    def _jump(self) -> pd.Series:
        if self._headline is None:
            raise ValueError("There is no robust estimate. If one was wanted, the notes say why.")
        return self._headline.jump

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

    def _reported(self) -> tuple[str, pd.Series]:
        """The method and the estimate for a table of regressions."""
        return "robust", self._jump if self.robust is None else self.robust

    @cached_property
    def _column(self) -> Column:
        sample, (method, effect) = self._sample, self._reported()
        row, unit = {**effect, **side_columns(sample)}, sample.layout.distance_unit
        return Column(row, sample.title(), method, self.settings, self._level, sample.window, unit)

    def _drawn_jumps(self) -> tuple[str, list[pd.Series]]:
        """The method, and its jumps in the outcome and any uptake."""
        return summaries.ROBUST, [x for x in (self._jump, self.first_stage) if x is not None]

    def _along(self) -> Along:
        raise NotImplementedError

    def _scene(self) -> Scene:
        sample = self._sample
        return scene_of(sample)._replace(
            focus=sample.coords[sample.distance <= shown_reach(sample)]
        )

    def _overview(self) -> Overview:
        method, jumps = self._drawn_jumps()
        return Overview(self._scene(), profiles(self._sample, jumps), method, self._level)

    def plot_profile(
        self, ax: "Axes | None" = None, bins: int | None = None, window: float | None = None
    ) -> "Axes":
        """The outcome's mean in bins of the distance, net of covariates and fixed effects.

        Args:
            ax: The axes to draw on, which are returned. None makes a figure.
            bins: How many on each side, each of equal count. None is up to 15.
            window: How far from the border to draw. It does not change the jump.
        """
        from georddjax.report.figures.overview import draw_profile

        sample, (_, jumps) = self._sample, self._drawn_jumps()
        profile = sample_profile(sample, sample.y, jumps[0], bins, window)
        return draw_profile(ax, profile, sample.title(), sample.layout.distance_unit)

    def plot_map(self, ax: "Axes | None" = None) -> "Axes":
        """The sides, the border and the units' outcomes, on `ax` or on a new figure's axes."""
        from georddjax.report.figures.overview import draw_map

        if not self._sample.layout.is_located:
            raise ValueError(
                "There is no map, as the design has only distances. Build it from regions or from "
                "a border line, or use plot_profile()."
            )
        return draw_map(ax, self._scene(), marks_start=self._sample.faced is not None)

    def plot_cliff(self, ax: "Axes | None" = None) -> "Axes":
        """This result's `cliff`, the jump along the border, on `ax` or on a new figure's axes."""
        from georddjax.report.figures import drawing

        if ax is not None:
            drawing.given_or_new(ax)  # refuses anything else before the cliff is computed
        return draw_cliff(ax, self._scene(), self._along(), self._level)

    def plot_periods(self) -> "Figure":
        """The event study: the jump in each period, and its change."""
        from georddjax.report.figures.estimates import periods_figure

        if self._study is None:
            raise ValueError("There are no periods to draw. Give a period and a start.")
        panel, jump = self._sample.parts, self._headline and self._headline.jump
        return periods_figure(self.periods, jump, panel.title(), panel.roles.period, self._level)

    def _leading_sections(self) -> list[Section]:
        sample, estimates = self._sample, (self.robust, self.first_stage, self.ratio)
        roles, window = sample.roles, sample.window
        return [
            summaries.border_section(scene_of(sample), *estimates, roles, window, self._level),
            summaries.periods_section(self.periods, self.pretrend_p_value),
        ]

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

    @own_settings()
    def _unit_weights(self) -> list[Section | page.Picture]:
        from georddjax.report.figures.sensitivity import weights_figure

        sample, scene = self._sample, scene_of(self._sample)
        weights, distances = unit_weights(sample), sample.signed_distances
        figure = weights_figure(scene, weights, distances)
        return [
            summaries.weights_section(weights, distances, scene),
            page.Picture("unit_weights", figure, "Each unit's weight in the estimate"),
        ]

    def _report(
        self, sections: list[Section], results: dict, overview: "Figure", density_test: bool
    ) -> page.Report:
        """The sections with the figures and the robust tables."""
        report = page.Report([*sections], {"periods": self.periods}, results, self.rows)
        report.add_estimates(robust=self.robust, first_stage=self.first_stage, ratio=self.ratio)
        report.parts.insert(1, page.Picture("overview", overview, "A map, and the jump"))
        if self.periods is not None:
            picture = page.Picture("periods", self.plot_periods(), "The jump in each period")
            report.parts.insert(2, picture)
        if self._headline is not None:
            report.parts += self._unit_weights()
        if density_test:
            report.parts.append(summaries.density_section(self._density, self._level))
            report.results["density_test"] = page.record(self._density)
            report.add_estimates(density_test=self._density)
        return report
