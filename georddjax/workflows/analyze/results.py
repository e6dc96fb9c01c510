"""What `analyze` returns: a thin object, whose methods each call one step or one figure."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import geopandas as gpd
import numpy as np
import pandas as pd

from georddjax._support.devices import own_settings
from georddjax.design.design import Design
from georddjax.gp.model import BorderModel
from georddjax.report import page, storage, summaries
from georddjax.report.markup import Summarised
from georddjax.report.scene import Along
from georddjax.report.text import Section
from georddjax.workflows.analyze import checks
from georddjax.workflows.analyze.options import Options
from georddjax.workflows.analyze.papers import Papers
from georddjax.workflows.analyze.placebos import shifted_table
from georddjax.workflows.analyze.sample import RoutedBorder
from georddjax.workflows.analyze.sensitivity import sensitivity_tables
from georddjax.workflows.analyze.sensitivity_report import SensitivityReport
from georddjax.workflows.analyze.tables import rescaled, times
from georddjax.workflows.estimate.jumps import beside
from georddjax.workflows.estimate.results import Estimate

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Analysis(Summarised):
    """The robust estimate at one border, and the papers' method. Effects are treated minus control.

    `robust` is the estimate to report. `effects`, `cliff`, `tests` and `placebo` are the papers'
    method, which takes the fitted model for the truth. If its fit failed, reading any of its
    results raises the reason. The methods that return tables are further analyses of its
    inverse-variance LATE, and some add robust columns.

    Attributes:
        estimate: What `estimate` returns for the same arguments.
        notes: What was left out, repaired or projected, and any warnings.
        settings: The options that were used.
    """

    estimate: Estimate
    notes: list[str]
    settings: dict[str, object]
    _options: Options
    _robust: bool
    _found: Papers | str  # or why there are none

    @property
    def design(self) -> Design:
        """The design that was analysed."""
        return self.estimate.design

    @property
    def robust(self) -> pd.Series | None:
        """That of `estimate`. None if it was not asked for, or if the units cannot carry it."""
        return self.estimate.robust

    @property
    def first_stage(self) -> pd.Series | None:
        """That of `estimate`. `effects` are then of uptake, and all else of the outcome's jump."""
        return self.estimate.first_stage

    @property
    def ratio(self) -> pd.Series | None:
        """That of `estimate`. `effects` then has `ratio`, `ratio_lower` and `ratio_upper` too."""
        return self.estimate.ratio

    @property
    def periods(self) -> pd.DataFrame | None:
        """That of `estimate`."""
        return self.estimate.periods

    @property
    def pretrend_p_value(self) -> float | None:
        """That of `estimate`."""
        return self.estimate.pretrend_p_value

    @property
    def _papers(self) -> Papers:
        if isinstance(self._found, str):
            raise RuntimeError(self._found)
        return self._found

    @property
    def _sample(self) -> RoutedBorder:
        return self._papers.sample

    @property
    def effects(self) -> pd.DataFrame:
        """A row for each estimand: `mean`, `sd`, `lower`, `upper`, `p_value` and `null_sd`."""
        return self._papers.tables.effects

    @property
    def cliff(self) -> gpd.GeoDataFrame:
        """A row for each sentinel.

        It has the `distance` along the border and the `piece`; `mean`, `sd`, `lower` and `upper`;
        the simultaneous `band_lower` and `band_upper`; the distance to the nearest unit of each
        side, and whether that makes the sentinel `sparse`.
        """
        return self._papers.tables.cliff

    @property
    def tests(self) -> pd.DataFrame:
        """A row for each test: `statistic`, `p_value` and `calibration`."""
        return self._papers.tables.tests

    @property
    def placebo(self) -> pd.DataFrame | None:
        """A row for each side and angle, or None."""
        return self._papers.placebo

    @property
    def model(self) -> BorderModel:
        """The hyperparameters, for centred coordinates and outcome and standardised covariates."""
        return self._papers.settled.model

    @property
    def log_likelihood(self) -> float:
        """The log marginal likelihood of the centred outcome."""
        return self._papers.settled.log_likelihood

    @property
    def detectable_effect(self) -> float:
        """The smallest constant effect that the test finds 80% of the time."""
        return self._papers.tables.detectable_effect

    def _sections(self) -> list[Section]:
        leading, notes = self.estimate._leading_sections(), Section("Notes", lines=self.notes)
        if isinstance(self._found, str):
            return [*leading, notes]
        method = self._sample.route.describe()
        return [
            *leading,
            summaries.effects_section(self.effects, self.detectable_effect, self.settings, method),
            Section(f"Tests, by the {summaries.PAPERS}", self.tests),
            summaries.placebo_section(self.placebo, self._options.level),
            summaries.model_section(self.model, self.log_likelihood, self._sample.plane.unit),
            notes,
        ]

    def plot(self) -> "Figure":
        """A map, the outcome against the distance to the border, the cliff, and the placebos."""
        from georddjax.report.overview_figure import overview_figure

        if isinstance(self._found, str):
            return self.estimate.plot()
        jumps = [pd.Series(vars(jump)) for jump in self._papers.tables.jumps]
        along = Along(summaries.PAPERS, self.cliff, jumps[0]["mean"], self.placebo)
        stand_ins = jumps if self.robust is None else None
        shown = self.estimate._overview(stand_ins)
        scene = shown.scene._replace(border=self._sample.line)
        return overview_figure(shown._replace(scene=scene, along=along))

    def plot_periods(self) -> "Figure":
        """The event study: the jump in each period, and its change."""
        return self.estimate.plot_periods()

    def to_dict(self) -> dict[str, object]:
        """The results as plain data, with `effects` and `tests` by name. Missing ones are None."""
        names = ("effects", "tests", "detectable_effect", "placebo", "model", "log_likelihood")
        papers: dict[str, object] = dict.fromkeys(names)
        if not isinstance(self._found, str):
            papers = {
                "effects": self.effects.to_dict("index"),
                "tests": self.tests.to_dict("index"),
                "detectable_effect": self.detectable_effect,
                "placebo": None if self.placebo is None else page.records(self.placebo),
                "model": storage.encode(self.model),
                "log_likelihood": self.log_likelihood,
            }
        return self.estimate._fields() | papers | page.closing_fields(self.notes, self.settings)

    def save(
        self, folder: str | Path, *, sensitivity: bool = True, density_test: bool = False
    ) -> None:
        """Write `report.html`, tables as CSV and LaTeX, figures, the cliff and the model.

        If anything fails, the folder's earlier files stay as they were.
        """
        report = self.estimate._report(self._sections(), self.to_dict(), self.plot(), density_test)
        if not isinstance(self._found, str):
            report.model = self.model
            report.tables |= {x: getattr(self, x) for x in ("effects", "tests", "placebo", "cliff")}
            if sensitivity:
                found = self.sensitivity()
                picture = page.Picture("sensitivity", found.plot(), "Sensitivity")
                report.parts += [*found._sections(), picture]
                report.tables["elasticities"] = found.elasticities
            else:
                report.parts.append(Section("Sensitivity", lines=["Not asked for."]))
        report.save(Path(folder))

    def _in_users_units(self, table: pd.DataFrame) -> pd.DataFrame:
        return rescaled(table, self._papers.tables.slope)

    @own_settings()
    def sensitivity(self) -> SensitivityReport:
        """How the LATE depends on each hyperparameter and each unit."""
        level, slope = self._options.level, self._papers.tables.slope
        found = sensitivity_tables(self._sample, self._papers.normal_model, level)
        turned = found.overturn and found.overturn.replace(
            effect=times(found.overturn.effect, slope)
        )
        profile, influence = rescaled(found.profile, slope), rescaled(found.influence, slope)
        scene = self._sample.scene()
        return SensitivityReport(found.elasticities, profile, turned, influence, scene, level)

    def density_test(self) -> pd.Series:
        """That of `estimate`."""
        return self.estimate.density_test()

    @own_settings()
    def balance(self, covariates: Sequence[Hashable] | None = None) -> pd.DataFrame:
        """The jump in each of these columns, each with its own fit. None is the covariates used."""
        table = checks.balance_table(self._sample, covariates, self._options.level)
        return (
            beside(table, self.estimate.balance(covariates), "robust_") if self._robust else table
        )

    @own_settings()
    def donut(self, radii: Sequence[float] | None = None) -> pd.DataFrame:
        """The LATE without the units within each radius of the border. None takes up to 20%."""
        model, level = self._papers.normal_model, self._options.level
        table = self._in_users_units(checks.donut_table(self._sample, model, radii, level))
        return beside(table, self.estimate.donut(radii), "robust_") if self._robust else table

    @own_settings()
    def shifted_borders(self, distances: Sequence[float] | None = None) -> pd.DataFrame:
        """Placebo tests at copies of the border, moved into each side: far minus near units."""
        table = shifted_table(self._sample, self._papers.normal_model, distances)
        table = self._in_users_units(table)
        if not self._robust:
            return table
        return beside(table, self.estimate.shifted_borders(distances), "robust_")

    @own_settings()
    def residuals(self) -> gpd.GeoDataFrame:
        """Leave-one-out residuals. If the model fits, column `z` is standard normal."""
        return self._in_users_units(checks.residuals_table(self._sample, self._papers.normal_model))

    @own_settings()
    def alternatives(self) -> pd.DataFrame:
        """The LATE under each choice of `surfaces`, with a trend, and in one dimension.

        The row `one_dimensional` uses only the signed distance to the border. It is a comparison,
        which variation along the border can confound.
        """
        model, level = self._papers.normal_model, self._options.level
        return self._in_users_units(checks.alternatives_table(self._sample, model, level))

    @own_settings()
    def power(self, effects: Sequence[float] | None = None) -> pd.DataFrame:
        """Each test's chance of rejecting at each constant effect. At 0 this is its size."""
        papers, options = self._papers, self._options
        sizes = self.detectable_effect * np.array([0, 0.5, 1, 1.5]) if effects is None else effects
        return checks.power_table(
            papers.sample,
            papers.normal_model,
            sizes,
            papers.tables.slope,
            options.level,
            options.seed,
        )

    @own_settings()
    def hyperparameter_uncertainty(self, draws: int = 100) -> pd.DataFrame:
        """The LATE as fitted, and averaged over a Laplace approximation of the hyperparameters."""
        model, level, seed = self._papers.normal_model, self._options.level, self._options.seed
        return self._in_users_units(
            checks.uncertainty_table(self._sample, model, draws, level, seed)
        )
