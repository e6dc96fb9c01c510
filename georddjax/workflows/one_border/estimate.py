"""What `estimate` returns: a thin view, whose methods each call one check or one figure."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import geopandas as gpd
import pandas as pd

from georddjax._support.compiler import own_settings
from georddjax._support.messages import progress_bar
from georddjax.checks.along import averages_table, cliff_table
from georddjax.checks.catalogue import CHECKS
from georddjax.checks.falsification import density_jump, placebo_table, verdict, windows_table
from georddjax.checks.multiple import EventStudy
from georddjax.design.design import Design
from georddjax.design.layout import SIDES
from georddjax.identified import NotIdentified
from georddjax.methods.arrays import RobustArrays, robust_arrays
from georddjax.methods.method import Estimated, OwnEstimands, attempt
from georddjax.methods.robust import Headline, Robust
from georddjax.report.page import Picture, Report, record
from georddjax.report.paper_table import ALL, KEYS, Column, Tabulated
from georddjax.report.scene import (
    Along,
    Overview,
    Scene,
    profiles,
    sample_profile,
    scene_of,
    shown_reach,
)
from georddjax.report.summaries import (
    ROBUST,
    border_section,
    density_section,
    periods_section,
    weights_section,
)
from georddjax.report.text import Section
from georddjax.sample.sample import Sample, account, unit_table
from georddjax.workflows.results import Calibrated, Checked, Result, RobustSensitivity

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AtOneBorder(Result, Checked, Tabulated):
    """What the results of `estimate` and of `analyze` share: the robust estimate, and its rows."""

    design: Design
    _method: Robust
    _sample: Sample
    _headline: Headline | None
    _study: EventStudy | None

    _PICTURED = "A map, and the jump"
    _MEMBERS = ("robust", "first_stage", "ratio", "periods", "pretrend_p_value")

    @cached_property
    def _rows(self) -> pd.DataFrame:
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

    @property
    def _column(self) -> Column:
        sample, (method, effect) = self._sample, self._reported()
        row, unit = {**effect, **sample.side_columns()}, sample.layout.distance_unit
        return Column(
            row, sample.response.name, method, self.settings, self._level, sample.window, unit
        )

    def _drawn_jumps(self) -> tuple[str, list[pd.Series]]:
        """The method, and its jumps in the outcome and any uptake."""
        return ROBUST, [x for x in (self._jump, self.first_stage) if x is not None]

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
        profile = sample_profile(sample, jumps[0], bins, window)
        return draw_profile(ax, profile, sample.response.name, sample.layout.distance_unit)

    def plot_map(self, ax: "Axes | None" = None) -> "Axes":
        """The sides, the border and the units' outcomes, on `ax` or on a new figure's axes."""
        from georddjax.report.figures.overview import draw_map

        if not self._sample.layout.is_located:
            raise ValueError(
                "There is no map, as the design has only distances. Build it from regions or from "
                "a border line, or use plot_profile()."
            )
        return draw_map(ax, self._scene(), marks_start=self._sample.used_border is not None)

    def plot_cliff(self, ax: "Axes | None" = None) -> "Axes":
        """This result's `cliff`, the jump along the border, on `ax` or on a new figure's axes."""

        from georddjax.report.figures.drawing import given_or_new
        from georddjax.report.figures.overview import draw_cliff

        if ax is not None:
            given_or_new(ax)  # refuses anything else before the cliff is computed
        return draw_cliff(ax, self._scene(), self._along(), self._level)

    def plot_periods(self) -> "Figure":
        """The event study: the jump in each period, and its change."""
        from georddjax.report.figures.estimates import periods_figure

        if self._study is None:
            raise ValueError("There are no periods to draw. Give a period and a start.")
        panel, jump = self._sample.parts, self._headline and self._headline.jump
        return periods_figure(
            self.periods, jump, panel.response.name, panel.options.period, self._level
        )

    def _sections(self) -> list[Section]:
        sample, estimates = self._sample, (self.robust, self.first_stage, self.ratio)
        return [
            border_section(
                scene_of(sample), *estimates, sample.options, sample.window, self._level
            ),
            periods_section(self.periods, self.pretrend_p_value),
            Section("Notes", lines=self.notes),
        ]

    def _members(self) -> dict[str, object]:
        units = dict(zip(SIDES, self._sample.counts.tolist(), strict=True))
        length = self.design.border and self.design.border.length
        return super()._members() | {"units": units, "border_length": length}

    def save(
        self, folder: str | Path, *, sensitivity: bool = True, density_test: bool = False
    ) -> None:
        """Write `report.html` with the checks, the tables as CSV and LaTeX, and the figures.

        If anything fails, the folder's earlier files stay as they were.
        """
        self._save(folder, partial(self._report, sensitivity, density_test))

    @own_settings()
    def _report(self, sensitivity: bool = True, density_test: bool = False) -> Report:
        from georddjax.report.figures.overview import weights_figure

        report, scene = super()._report(), scene_of(self._sample)
        if self.periods is not None:
            report.parts.insert(
                2, Picture("periods", self.plot_periods(), "The jump in each period")
            )
        if self._headline is not None:
            weighted = self._method.unit_weights(self._sample), self._sample.signed_distances
            picture = Picture(
                "unit_weights",
                weights_figure(scene, *weighted),
                "Each unit's weight in the estimate",
            )
            report.parts += [weights_section(*weighted, scene), picture]
        if density_test:
            report.parts.append(density_section(self._density, self._level))
            report.tables["density_test"] = self._density
            report.results["density_test"] = record(self._density)
        self._add_own_checks(report, sensitivity)
        return report

    def _add_own_checks(self, report: Report, sensitivity: bool) -> None:
        raise NotImplementedError


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Estimate(AtOneBorder, Calibrated):
    """The robust results for one border, in the user's units. Effects are treated minus control.

    An estimate has five fields: `mean`, `sd`, the interval from `lower` to `upper`, and `p_value`.
    In a table, a row whose units cannot carry one has `<NA>` and a `reason`. In a fuzzy design
    every method concerns the outcome's own jump.

    Attributes:
        design: The design that was analysed.
        notes: What was left out, repaired or projected, and any warnings.
        settings: The options that were used.
    """

    _COMMAND = "estimate"

    if TYPE_CHECKING:  # only within `analyze` can it be None

        @property
        def robust(self) -> pd.Series: ...

    def arrays(self) -> RobustArrays:
        """The keyword arguments for which `robust_late(**result.arrays())` is `result.robust`.

        They are the units after every rule has acted: a row for each that is `used` in `rows`, or
        for each `group`, side by side in that order. With periods the outcome is its change.
        Covariates are standardised or indicators, and clusters are numbered. Turn on float64.
        """
        return robust_arrays(self._sample, self._level)

    @own_settings()
    def cliff(self, n_sentinels: int = 100) -> gpd.GeoDataFrame:
        """The jump at each of some evenly spaced points of the border.

        A row has the `distance` along the border and the `piece`; `mean`, `sd`, `lower` and
        `upper`; a band that holds all the jumps at once, from `band_lower` to `band_upper`; the
        distance to the nearest unit of each side, and whether that makes the point `sparse`. Where
        fixed effects end at the border, the points are not `identified`, and have `<NA>`.
        """
        return cliff_table(self._method, self._sample, n_sentinels)

    @own_settings()
    def averages(self, estimands: OwnEstimands | None = None) -> pd.DataFrame:
        """The six averages of the cliff, and your own: 100 weights, or a function of its table."""
        return averages_table(self._method, self._sample, estimands)

    @own_settings()
    def homogeneity_test(self) -> pd.Series:
        """The `p_value` for the test that the jump is the same all along the border."""
        return pd.Series(
            {"p_value": self._method.homogeneity_p_value(self._sample)}, name="homogeneity"
        )

    @own_settings()
    def placebo(self, n_angles: int = 90) -> pd.DataFrame:
        """The test at straight borders through each side: a row for each side and angle.

        Its `attrs["notes"]` say how many rejections chance would give, or why a side has no rows.
        """
        table = placebo_table(self._method, self._sample, n_angles)
        table.attrs["notes"] += self._remarks
        return table

    @own_settings()
    def sensitivity(self) -> RobustSensitivity:
        """How the estimate depends on the prior's scales, on the window and on each unit."""
        method, sample, jump = self._method, self._sample, self._jump
        with progress_bar("Sensitivity", 3, sample.options.progress) as bar:
            elasticities, profile = method.elasticities(sample, jump), method.profile(sample, jump)
            bar.update()
            windows, influence = windows_table(method, sample), method.influence(sample)
            bar.update()
            told = verdict(method, sample, profile, windows, influence)
        return RobustSensitivity(
            elasticities=elasticities,
            profile=profile,
            windows=windows,
            influence=unit_table(sample, influence=influence),
            _verdict=told,
            _scene=scene_of(sample),
            _remarks=self._remarks,
        )

    @own_settings()
    def power(self, effects: Sequence[float] | None = None) -> pd.DataFrame:
        """The chance of finding each effect, and the `detectable_effect`, found 80% of the time."""
        return self._method.power(self._sample, effects)

    @property
    def _remarks(self) -> list[str]:
        outcome, uptake = self._sample.options.outcome, self._sample.options.fuzzy
        own = f"This concerns the jump in {outcome} itself, not the effect of {uptake}."
        return [] if uptake is None else [own]

    def _to_calibrate(self) -> tuple[pd.DataFrame, list[Estimated | NotIdentified], str]:
        sample, stage = self._sample, self.first_stage
        keys = pd.DataFrame(
            [(sample.options.outcome, ALL, sample.window, "robust")], None, KEYS, object
        )
        row = {**self.robust, "first_stage": 1 if stage is None else stage["mean"]}
        return keys, [Estimated(self._method, sample, row)], sample.layout.distance_unit

    @property
    def _column(self) -> Column:
        return super()._column._replace(
            calibrated=next((x.iloc[0] for x in self._calibrations), None)
        )

    def _sections(self) -> list[Section]:
        return [*super()._sections(), *self._calibration_sections()]

    def _along(self) -> Along:
        return Along(ROBUST, self.cliff(), self._jump["mean"], None)

    def plot(self) -> "Figure":
        """A map, the outcome against the distance to the border, the cliff, and the placebos."""
        from georddjax.report.figures.overview import overview_figure

        # Too few units for a panel leave the others to be drawn.
        steps: list[Callable[[], Any]] = [self.placebo, self._along]
        placebo, along = (
            None if isinstance(x, NotIdentified) else x for x in self._method.each(attempt, steps)
        )
        along = along and along._replace(placebo=placebo)
        return overview_figure(self._overview()._replace(along=along))

    def _add_own_checks(self, report: Report, sensitivity: bool) -> None:
        report.tables["cliff"] = attempt(self.cliff)  # the section on its averages gives any reason
        report.add_checks(CHECKS, self._method, self._sample, self._remarks)
        if sensitivity:
            self.sensitivity()._add_to(report)
