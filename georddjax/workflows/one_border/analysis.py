"""What `analyze` returns: the view of `estimate`, with the method of Rischard et al. as well."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import geopandas as gpd
import pandas as pd

from georddjax._support.compiler import own_settings
from georddjax.gp.closures import opened
from georddjax.gp.model import BorderModel
from georddjax.methods.method import Method, beside
from georddjax.methods.rischard.method import (
    CliffArguments,
    Rischard,
    cliff_arguments,
    sensitivities,
)
from georddjax.report.page import Report
from georddjax.report.scene import Along, Scene, scene_of
from georddjax.report.summaries import (
    RISCHARD,
    effects_section,
    model_section,
    overturn_line,
    placebo_section,
)
from georddjax.report.text import Section
from georddjax.sample.sample import Sample, unit_table
from georddjax.workflows.one_border.estimate import AtOneBorder, Estimate
from georddjax.workflows.results import SensitivityReport

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_OWN_MEMBERS = ("effects", "tests", "detectable_effect", "placebo", "model", "log_likelihood")


class Analysed(NamedTuple):
    """The fitted method, and the tables of it that are made at once."""

    method: Rischard
    cliff: gpd.GeoDataFrame
    placebo: pd.DataFrame | None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Analysis(AtOneBorder):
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
    _outcome: Analysed | str  # or why the fit failed

    _COMMAND = "analyze"

    @property
    def _analysed(self) -> Analysed:
        if isinstance(self._outcome, str):
            raise RuntimeError(self._outcome)
        return self._outcome

    @property
    def _rischard(self) -> Rischard:
        return self._analysed.method

    @property
    def effects(self) -> pd.DataFrame:
        """A row for each estimand: `mean`, `sd`, `lower`, `upper`, `p_value` and `null_sd`."""
        return self._rischard.averages.effects

    @property
    def cliff(self) -> gpd.GeoDataFrame:
        """A row for each sentinel.

        It has the `distance` along the border and the `piece`; `mean`, `sd`, `lower` and `upper`;
        the simultaneous `band_lower` and `band_upper`; the distance to the nearest unit of each
        side, and whether that makes the sentinel `sparse`.
        """
        return self._analysed.cliff

    @property
    def tests(self) -> pd.DataFrame:
        """A row for each test: `statistic`, `p_value` and `calibration`."""
        return self._rischard.tests[0]

    @property
    def placebo(self) -> pd.DataFrame | None:
        """A row for each side and angle, or None."""
        return self._analysed.placebo

    @property
    def model(self) -> BorderModel:
        """The hyperparameters, for centred coordinates and outcome and standardised covariates."""
        return opened(self._rischard.settled.model)

    @property
    def log_likelihood(self) -> float:
        """The log marginal likelihood of the centred outcome."""
        return self._rischard.settled.log_likelihood

    @property
    def detectable_effect(self) -> float:
        """The smallest constant effect that the test finds 80% of the time."""
        return self._rischard.tests[2]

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
        return cliff_arguments(self._rischard.sample, self.model)

    def _sections(self) -> list[Section]:
        *leading, notes = super()._sections()
        if isinstance(self._outcome, str):
            return [*leading, notes]
        route = self._rischard.sample.route.describe()
        return [
            *leading,
            effects_section(self.effects, self.detectable_effect, self.settings, route),
            Section(f"Tests, by the {RISCHARD}", self.tests),
            placebo_section(self.placebo, self._level),
            model_section(self.model, self.log_likelihood, self._sample.layout.plane.unit),
            notes,
        ]

    def _members(self) -> dict[str, object]:
        is_fitted = not isinstance(self._outcome, str)
        return super()._members() | {
            x: getattr(self, x) if is_fitted else None for x in _OWN_MEMBERS
        }

    def _reported(self) -> tuple[str, pd.Series]:
        if self.robust is None:
            return "Rischard et al.", self.effects.loc["inverse_variance"]
        return super()._reported()

    def _drawn_jumps(self) -> tuple[str, list[pd.Series]]:
        if self.robust is None:
            return RISCHARD, [pd.Series(vars(jump)) for jump in self._rischard.averages.jumps]
        return super()._drawn_jumps()

    def _along(self) -> Along:
        return Along(
            RISCHARD, self.cliff, float(self._rischard.averages.jumps[0].mean), self.placebo
        )

    def _scene(self) -> Scene:
        scene = super()._scene()
        return (
            scene
            if isinstance(self._outcome, str)
            else scene._replace(border=self._rischard.sample.line)
        )

    def plot(self) -> "Figure":
        """A map, the outcome against the distance to the border, the cliff, and the placebos."""
        from georddjax.report.figures.overview import overview_figure

        if isinstance(self._outcome, str):
            return self.estimate.plot()
        return overview_figure(self._overview()._replace(along=self._along()))

    def _add_own_checks(self, report: Report, sensitivity: bool) -> None:
        if isinstance(self._outcome, str):
            return
        report.tables["cliff"] = self.cliff
        if sensitivity:
            self.sensitivity()._add_to(report)
        else:
            report.parts.append(Section("Sensitivity", lines=["Not asked for."]))

    def _checked(
        self, check: Callable[[Method, Sample, Any], pd.DataFrame], given: object
    ) -> pd.DataFrame:
        table = check(self._rischard, self._rischard.sample, given)
        return (
            beside(table, super()._checked(check, given), "robust_")
            if self.settings["robust"]
            else table
        )

    @own_settings()
    def sensitivity(self) -> SensitivityReport:
        """How the LATE depends on each hyperparameter and each unit."""
        method, sample = self._rischard, self._rischard.sample
        elasticities, profile, influence, overturn = sensitivities(
            sample, method.model, method.averages.slope, self._level
        )
        return SensitivityReport(
            elasticities=elasticities,
            profile=profile,
            overturn=overturn,
            influence=unit_table(sample, influence=influence),
            _verdict=overturn_line(overturn, 1 - self._level),
            _scene=scene_of(sample),
        )

    @own_settings()
    def residuals(self) -> gpd.GeoDataFrame:
        """Leave-one-out residuals. If the model fits, column `z` is standard normal."""
        return self._rischard.residuals()

    @own_settings()
    def alternatives(self) -> pd.DataFrame:
        """The LATE under each choice of `surfaces`, with a trend, and in one dimension.

        The row `one_dimensional` uses only the signed distance to the border. It is a comparison,
        which variation along the border can confound.
        """
        return self._rischard.alternatives()

    @own_settings()
    def power(self, effects: Sequence[float] | None = None) -> pd.DataFrame:
        """Each test's chance of rejecting at each constant effect. At 0 this is its size."""
        return self._rischard.power(self._rischard.sample, effects)

    @own_settings()
    def hyperparameter_uncertainty(self, draws: int = 100) -> pd.DataFrame:
        """The LATE as fitted, and averaged over a Laplace approximation of the hyperparameters."""
        return self._rischard.hyperparameter_uncertainty(draws)
