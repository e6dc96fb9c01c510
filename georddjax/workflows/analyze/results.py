"""What `analyze` returns: a thin object, whose methods each call one step or one figure."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import geopandas as gpd
import numpy as np
import pandas as pd

from georddjax._support.devices import own_settings
from georddjax.gp.closures import opened
from georddjax.gp.model import BorderModel
from georddjax.report import page, storage, summaries
from georddjax.report.contents import free_folder
from georddjax.report.scene import Along, Scene
from georddjax.report.text import Section
from georddjax.workflows.analyze import checks
from georddjax.workflows.analyze.arrays import CliffArguments, cliff_arguments
from georddjax.workflows.analyze.options import Options
from georddjax.workflows.analyze.papers import Papers
from georddjax.workflows.analyze.sample import RoutedSample
from georddjax.workflows.analyze.sensitivity import sensitivity_report
from georddjax.workflows.analyze.sensitivity_report import SensitivityReport
from georddjax.workflows.analyze.tables import rescaled
from georddjax.workflows.estimate.checks import balance_table, donut_table, shifted_table
from georddjax.workflows.estimate.findings import Findings
from georddjax.workflows.estimate.jumps import beside
from georddjax.workflows.estimate.results import Estimate

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Analysis(Findings):
    """The robust estimate and the method of Rischard et al., as treated minus control.

    `robust` is the estimate to report. `effects`, `cliff`, `tests` and `placebo` follow their
    method, which takes the fitted model for the truth. If its fit failed, reading any of its
    results raises the reason. The methods that return tables are further analyses of its
    inverse-variance LATE, and some add robust columns.

    It also has these members of `Estimate`: `design`, `rows`, `first_stage`, `ratio`, `periods`,
    `pretrend_p_value`, `density_test`, `plot_periods`, `plot_profile`, `plot_map` and `plot_cliff`.
    In a fuzzy design `effects` are of uptake, and with a family they have `ratio`, `ratio_lower`
    and `ratio_upper` too.

    Attributes:
        estimate: What `estimate` returns for the same arguments.
        notes: What was left out, repaired or projected, and any warnings.
        settings: The options that were used.
    """

    estimate: Estimate
    _options: Options
    _robust: bool
    _found: Papers | str  # or why there are none

    @property
    def _papers(self) -> Papers:
        if isinstance(self._found, str):
            raise RuntimeError(self._found)
        return self._found

    @property
    def _routed(self) -> RoutedSample:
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
        return self._papers.cliff

    @property
    def tests(self) -> pd.DataFrame:
        """A row for each test: `statistic`, `p_value` and `calibration`."""
        return self._papers.tests

    @property
    def placebo(self) -> pd.DataFrame | None:
        """A row for each side and angle, or None."""
        return self._papers.placebo

    @property
    def model(self) -> BorderModel:
        """The hyperparameters, for centred coordinates and outcome and standardised covariates."""
        return opened(self._papers.settled.model)

    @property
    def log_likelihood(self) -> float:
        """The log marginal likelihood of the centred outcome."""
        return self._papers.settled.log_likelihood

    @property
    def detectable_effect(self) -> float:
        """The smallest constant effect that the test finds 80% of the time."""
        return self._papers.detectable_effect

    @own_settings()
    def arrays(self) -> CliffArguments:
        """`treated`, `control` and `sentinels`: `gx.cliff(result.model, **result.arrays())`.

        With 64-bit JAX that call gives the `mean` and `sd` of `result.cliff`. The arrays are NumPy
        float64 in the user's units, with coordinates and outcome centred, numeric covariates
        standardised, and a column for each cluster. Each side has the units that were used, in
        their order. With a `period` the outcome is the change, and in a fuzzy design the cliff is
        the outcome's own jump.

        Two cases differ:

        - With a `family` and no `period` or `fuzzy`, the outcomes are working outcomes, and their
          weights suit the model's `sigma_noise`. The call gives the cliff in log odds or log
          rates, whose averages are the logarithms of `effects["ratio"]`, with the same p-values.
          `result.cliff` is a difference in probability or rate, which no normal model gives.
        - For large data the rows are those that the analysis merged the units into: cells on the
          approximate route; or, if thousands of units share places, the places' means and the
          contrasts within them.

        Raises:
            ValueError: If a family's model has a `sigma_noise` of 0, as it has for single trials.
        """
        return cliff_arguments(self._routed, self.model)

    def _sections(self) -> list[Section]:
        leading, notes = self._leading_sections(), Section("Notes", lines=self.notes)
        if isinstance(self._found, str):
            return [*leading, notes]
        method = self._routed.route.describe()
        return [
            *leading,
            summaries.effects_section(self.effects, self.detectable_effect, self.settings, method),
            Section(f"Tests, by the {summaries.PAPERS}", self.tests),
            summaries.placebo_section(self.placebo, self._level),
            summaries.model_section(
                self.model, self.log_likelihood, self._routed.layout.plane.unit
            ),
            notes,
        ]

    def _reported(self) -> tuple[str, pd.Series]:
        if self.robust is None:
            return "Rischard et al.", self.effects.loc["inverse_variance"]
        return super()._reported()

    def _papers_jumps(self) -> list[pd.Series]:
        return [pd.Series(vars(jump)) for jump in self._papers.tables.jumps]

    def _drawn_jumps(self) -> tuple[str, list[pd.Series]]:
        if self.robust is None:
            return summaries.PAPERS, self._papers_jumps()
        return super()._drawn_jumps()

    def _along(self) -> Along:
        return Along(summaries.PAPERS, self.cliff, self._papers_jumps()[0]["mean"], self.placebo)

    def _scene(self) -> Scene:
        scene = super()._scene()
        return scene if isinstance(self._found, str) else scene._replace(border=self._routed.line)

    def plot(self) -> "Figure":
        """A map, the outcome against the distance to the border, the cliff, and the placebos."""
        from georddjax.report.figures.overview import overview_figure

        if isinstance(self._found, str):
            return self.estimate.plot()
        return overview_figure(self._overview()._replace(along=self._along()))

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
        return self._fields() | papers | page.closing_fields(self.notes, self.settings)

    def save(
        self, folder: str | Path, *, sensitivity: bool = True, density_test: bool = False
    ) -> None:
        """Write `report.html`, tables as CSV and LaTeX, figures, the cliff and the model.

        If anything fails, the folder's earlier files stay as they were.
        """
        folder = free_folder(folder, "analyze")
        report = self._report(self._sections(), self.to_dict(), self.plot(), density_test)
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
        report.save(folder, "analyze")

    def _in_users_units(self, table: pd.DataFrame) -> pd.DataFrame:
        return rescaled(table, self._papers.tables.slope)

    @own_settings()
    def sensitivity(self) -> SensitivityReport:
        """How the LATE depends on each hyperparameter and each unit."""
        model, slope = self._papers.normal_model, self._papers.tables.slope
        return sensitivity_report(self._routed, model, slope, self._level)

    @own_settings()
    def balance(self, covariates: Sequence[Hashable] | None = None) -> pd.DataFrame:
        """The jump in each of these columns, each with its own fit. None is the covariates used."""
        estimator = partial(checks.fitted_afresh, level=self._level)
        table = balance_table(self._routed, covariates, estimator, checks.one_by_one)
        return self._with_robust(table, partial(self.estimate.balance, covariates))

    @own_settings()
    def donut(self, radii: Sequence[float] | None = None) -> pd.DataFrame:
        """The LATE without the units within each radius of the border. None takes up to 20%."""
        sample, model = self._routed, self._papers.normal_model
        estimator = partial(checks.with_hole, whole=sample, model=model, level=self._level)
        table = donut_table(sample, radii, estimator, checks.one_by_one)
        return self._with_robust(self._in_users_units(table), partial(self.estimate.donut, radii))

    @own_settings()
    def shifted_borders(self, distances: Sequence[float] | None = None) -> pd.DataFrame:
        """Placebo tests at copies of the border, moved into each side: far minus near units."""
        estimator = partial(checks.at_shift, whole=self._routed, model=self._papers.normal_model)
        table = shifted_table(self._routed, distances, estimator, checks.one_by_one)
        robust = partial(self.estimate.shifted_borders, distances)
        return self._with_robust(self._in_users_units(table), robust)

    def _with_robust(self, table: pd.DataFrame, robust: Callable[[], pd.DataFrame]) -> pd.DataFrame:
        return beside(table, robust(), "robust_") if self._robust else table

    @own_settings()
    def residuals(self) -> gpd.GeoDataFrame:
        """Leave-one-out residuals. If the model fits, column `z` is standard normal."""
        return self._in_users_units(checks.residuals_table(self._routed, self._papers.normal_model))

    @own_settings()
    def alternatives(self) -> pd.DataFrame:
        """The LATE under each choice of `surfaces`, with a trend, and in one dimension.

        The row `one_dimensional` uses only the signed distance to the border. It is a comparison,
        which variation along the border can confound.
        """
        model, level = self._papers.normal_model, self._level
        return self._in_users_units(checks.alternatives_table(self._routed, model, level))

    @own_settings()
    def power(self, effects: Sequence[float] | None = None) -> pd.DataFrame:
        """Each test's chance of rejecting at each constant effect. At 0 this is its size."""
        sizes = self.detectable_effect * np.array([0, 0.5, 1, 1.5]) if effects is None else effects
        return checks.power_table(self._papers, sizes, self._level, self._options.seed)

    @own_settings()
    def hyperparameter_uncertainty(self, draws: int = 100) -> pd.DataFrame:
        """The LATE as fitted, and averaged over a Laplace approximation of the hyperparameters."""
        model, level, seed = self._papers.normal_model, self._level, self._options.seed
        return self._in_users_units(
            checks.uncertainty_table(self._routed, model, draws, level, seed)
        )
