"""What `analyze` returns: thin objects, whose methods each call one step or one figure."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import geopandas as gpd
import numpy as np
import pandas as pd

from georddjax._support.devices import own_settings
from georddjax._support.messages import number
from georddjax.analysis import checks
from georddjax.analysis.density import density_jump
from georddjax.analysis.placebos import shifted_table
from georddjax.analysis.profile import carrying_units, profiles
from georddjax.analysis.sample import SIDES, BorderSample, Sample
from georddjax.analysis.sensitivity import sensitivity_tables
from georddjax.analysis.tables import rescaled
from georddjax.design.design import Design
from georddjax.design.variables import as_list
from georddjax.report import page, storage, summaries, text
from georddjax.report.markup import Summarised
from georddjax.report.scene import Scene

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SensitivityReport(Summarised):
    """The result of `Analysis.sensitivity`.

    Attributes:
        elasticities: A row for each hyperparameter: its value, and the percent change of the
            LATE's mean, sd and p-value when it rises by 1%.
        profile: The LATE and the log likelihood with each hyperparameter in turn multiplied by
            factors from ½ to 2.
        overturn: The least unlikely hyperparameters at which the p-value crosses 1 − level, with
            their `cost` in log likelihood. None if none were found.
        influence: A row for each unit: the LATE less the LATE without it.
    """

    elasticities: pd.DataFrame
    profile: pd.DataFrame
    overturn: Any
    influence: gpd.GeoDataFrame
    _scene: Scene
    _level: float

    def verdict(self) -> str:
        """A sentence on what it would take to change the test's verdict."""
        alpha = 1 - self._level
        if self.overturn is None:
            return f"No hyperparameters were found at which the p-value is {alpha:.3g}."
        values = ", ".join(f"{k} {v}" for k, v in text.parameters(self.overturn.model).items())
        return (
            f"The p-value reaches {alpha:.3g} at a cost of {self.overturn.cost:,.2f} in log "
            f"likelihood (under about 2 is plausible), with {values}."
        )

    def _sections(self) -> list[text.Section]:
        largest = self.influence["influence"].abs().max()
        lines = [
            self.verdict(),
            f"No single unit moves the LATE by more than {number(largest)}.",
        ]
        return [text.Section("Sensitivity: percent change for 1% more", self.elasticities, lines)]

    def plot(self) -> "Figure":
        """Elasticities, the LATE as each hyperparameter varies, and a map of the influence."""
        from georddjax.report.sensitivity_figure import sensitivity_figure

        influence = self.influence["influence"]
        return sensitivity_figure(self._scene, self.profile, self.elasticities, influence)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fitted(Summarised):
    """What both analyses hold."""

    effects: pd.DataFrame
    model: Any
    log_likelihood: float
    notes: list[str]
    settings: dict[str, Any]
    _sample: Sample

    @property
    def _scene(self) -> Scene:
        return self._sample.scene()

    @property
    def _level(self) -> float:
        return self.settings["level"]

    def _closing_sections(self) -> list[text.Section]:
        model = summaries.model_section(self.model, self.log_likelihood, self._scene.unit)
        return [model, text.Section("Notes", lines=self.notes)]

    def _closing_fields(self) -> dict[str, Any]:
        return {
            "model": storage.encode(self.model),
            "log_likelihood": self.log_likelihood,
            "notes": list(self.notes),
            "settings": dict(self.settings),
            "versions": page.versions(),
        }


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Analysis(Fitted):
    """The results for one border, in the user's units. Effects are treated minus control.

    `robust` is the estimate to report. `effects`, `cliff`, `tests` and `placebo` are the papers'
    method, which takes the fitted model for the truth. The methods that return tables are further
    analyses of its inverse-variance LATE, and some add robust columns.

    Attributes:
        robust: The `mean`, `sd`, `lower`, `upper` and `p_value` of `robust_late`. None if it was
            not asked for, or if the units cannot carry it, which a note then explains.
        first_stage: In a fuzzy design, the same for the jump in uptake. `robust` and `effects` are
            then effects of uptake, and all else concerns the outcome's own jump.
        ratio: With a `family`, the same five for the robust odds ratio or rate ratio. `effects`
            then has the columns `ratio`, `ratio_lower` and `ratio_upper` too.
        periods: With a `period`, a row for each: whether it is `after` the start; its `rows`; the
            five for its robust jump; and with the prefix `change_`, for that jump's change from
            the other periods before the start.
        pretrend_p_value: For the test that the jump was level before the start. None without two
            such periods.
        effects: A row for each estimand: `mean`, `sd`, the interval from `lower` to `upper`, the
            calibrated `p_value`, and `null_sd`.
        cliff: A row for each sentinel: its `distance` along the border and its `piece`; `mean`,
            `sd`, `lower` and `upper`; the simultaneous `band_lower` and `band_upper`; the distance
            to the nearest unit of each side, and whether that makes it `sparse`.
        tests: A row for each test: `statistic`, `p_value` and `calibration`.
        placebo: A row for each side and angle, or None.
        model: The hyperparameters. Its priors refer to centred coordinates, a centred outcome
            and standardised numeric covariates.
        log_likelihood: The log marginal likelihood of the centred outcome.
        detectable_effect: The smallest constant effect that the test finds 80% of the time.
        notes: What was left out, repaired or projected, and any warnings.
        settings: The options that were used.
    """

    cliff: gpd.GeoDataFrame
    tests: pd.DataFrame
    placebo: pd.DataFrame | None
    detectable_effect: float
    robust: pd.Series | None = None
    first_stage: pd.Series | None = None
    ratio: pd.Series | None = None
    periods: pd.DataFrame | None = None
    pretrend_p_value: float | None = None
    _sample: BorderSample
    _slope: float  # the effect in the user's units, for one unit on the model's scale
    _unit_weights: np.ndarray  # of the inverse-variance LATE, over the sample's `sides`
    # The jumps of the outcome, and of any uptake.
    _papers_jumps: Sequence[Any]
    _robust_jumps: Sequence[Any] = ()

    @property
    def design(self) -> Design:
        """The design that was analysed."""
        return self._sample.design

    def _sections(self) -> list[text.Section]:
        method = self._sample.route.describe()
        return [
            summaries.border_section(
                self._scene, self.robust, self.first_stage, self.ratio, self.settings
            ),
            summaries.periods_section(self.periods, self.pretrend_p_value),
            summaries.effects_section(self.effects, self.detectable_effect, self.settings, method),
            text.Section("Tests", self.tests),
            summaries.placebo_section(self.placebo, self._level),
            *self._closing_sections(),
        ]

    def _check(self, step: Any, *arguments: Any) -> Any:
        with own_settings():
            return step(self._sample, *arguments)

    def _of_model(self, step: Any, *arguments: Any) -> Any:
        found = self._check(step, self._sample.as_normal(self.model), *arguments)
        if isinstance(found, dict):
            return {
                name: rescaled(x, self._slope) if name != "elasticities" else x
                for name, x in found.items()
            }
        return rescaled(found, self._slope)

    def plot(self) -> "Figure":
        """A map, the outcome against the distance to the border, the cliff, and the placebos."""
        from georddjax.report.overview_figure import overview_figure

        late, scene = self._papers_jumps[0]["mean"], self._scene
        focus = self._sample.origin + carrying_units(self._sample.sides, self._unit_weights)
        drawn = profiles(self._sample, self._robust_jumps or self._papers_jumps, focus)
        scene = scene._replace(focus=focus)
        return overview_figure(scene, drawn, self.cliff, late, self.placebo, self._level)

    def plot_periods(self) -> "Figure":
        """The event study: the jump in each period, and its change."""
        from georddjax.report.periods_figure import periods_figure

        if self._sample.panel is None:
            raise ValueError("There are no periods to draw. Give analyze a period and a start.")
        names = self._sample.panel.variables.title(), self.settings["period"]
        effect = self._robust_jumps[0] if self._robust_jumps else None
        return periods_figure(self.periods, effect, *names, self._level)

    def to_dict(self) -> dict[str, Any]:
        """The results as plain data, with `effects` and `tests` keyed by name."""
        return {
            "robust": page.record(self.robust),
            "first_stage": page.record(self.first_stage),
            "ratio": page.record(self.ratio),
            "periods": None if self.periods is None else page.records(self.periods.reset_index()),
            "pretrend_p_value": self.pretrend_p_value,
            "effects": self.effects.to_dict("index"),
            "tests": self.tests.to_dict("index"),
            "detectable_effect": self.detectable_effect,
            "units": dict(zip(SIDES, self._sample.counts.tolist(), strict=True)),
            "border_length": self.design.border.length,
            "placebo": None if self.placebo is None else page.records(self.placebo),
        } | self._closing_fields()

    def save(
        self, folder: str | Path, *, sensitivity: bool = True, density_test: bool = False
    ) -> None:
        """Write `report.html`, tables as CSV and LaTeX, figures, the cliff and the model.

        If anything fails, the folder's earlier files stay as they were.
        """
        parts: list[Any] = self._sections()
        shown = "A map, binned outcomes by distance to the border, the cliff and the placebos"
        parts.insert(1, page.Picture("overview", self.plot(), shown))
        names, results = ("effects", "tests", "placebo", "periods", "cliff"), self.to_dict()
        tables = {name: getattr(self, name) for name in names}
        density = self.density_test() if density_test else None
        estimates = {"robust": self.robust, "first_stage": self.first_stage, "ratio": self.ratio}
        tables |= page.one_row_tables(**estimates, density_test=density)
        if self.periods is not None:
            parts.insert(2, page.Picture("periods", self.plot_periods(), "The jump in each period"))
        if density is not None:
            parts.append(summaries.density_section(density, self._level))
            results["density_test"] = page.record(density)
        if sensitivity:
            found = self.sensitivity()
            parts += [*found._sections(), page.Picture("sensitivity", found.plot(), "Sensitivity")]
            tables["elasticities"] = found.elasticities
        else:
            parts.append(text.Section("Sensitivity", lines=["Not asked for."]))
        page.save_report(Path(folder), parts, tables, results, self.model)

    def sensitivity(self) -> SensitivityReport:
        """How the LATE depends on each hyperparameter and each unit."""
        tables = self._of_model(sensitivity_tables, self._level)
        return SensitivityReport(**tables, _scene=self._scene, _level=self._level)

    def density_test(self) -> pd.Series:
        """Whether units heap on one side: the jump in the logarithm of their density.

        It has the fields of `robust`. Parks and water are left out of the land.
        """
        return self._density.copy()

    @cached_property
    def _density(self) -> pd.Series:
        sample = self._sample
        with own_settings():
            return density_jump(sample.border, *sample.distinct_units(), sample.shapes, self._level)

    def balance(self, covariates: Sequence[Any] | None = None) -> pd.DataFrame:
        """The jump in each of these columns, each with its own fit. None is the covariates used."""
        names = self.settings["covariates"] if covariates is None else as_list(covariates)
        return self._check(checks.balance_table, names, self._level, self.settings["robust"])

    def donut(self, radii: Sequence[float] | None = None) -> pd.DataFrame:
        """The LATE without the units within each radius of the border. None takes up to 20%."""
        return self._of_model(checks.donut_table, radii, self._level, self.settings["robust"])

    def shifted_borders(self, distances: Sequence[float] | None = None) -> pd.DataFrame:
        """Placebo tests at copies of the border, moved into each side: far minus near units."""
        return self._of_model(shifted_table, distances, self._level, self.settings["robust"])

    def residuals(self) -> gpd.GeoDataFrame:
        """Leave-one-out residuals. If the model fits, column `z` is standard normal."""
        return self._of_model(checks.residuals_table)

    def alternatives(self) -> pd.DataFrame:
        """The LATE under each choice of `surfaces`, with a trend, and in one dimension.

        The row `one_dimensional` uses only the signed distance to the border. It is a comparison,
        which variation along the border can confound.
        """
        return self._of_model(checks.alternatives_table, self._level)

    def power(self, effects: Sequence[float] | None = None) -> pd.DataFrame:
        """Each test's chance of rejecting at each constant effect. At 0 this is its size."""
        usual, seed = self.detectable_effect * np.array([0, 0.5, 1, 1.5]), self.settings["seed"]
        sizes = usual if effects is None else effects
        model = self._sample.as_normal(self.model)
        with own_settings():
            return checks.power_table(self._sample, model, sizes, self._slope, self._level, seed)

    def hyperparameter_uncertainty(self, draws: int = 100) -> pd.DataFrame:
        """The LATE as fitted, and averaged over a Laplace approximation of the hyperparameters."""
        seed = self.settings["seed"]
        return self._of_model(checks.uncertainty_table, draws, self._level, seed)
