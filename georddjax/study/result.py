"""What `analyze` returns."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import geopandas as gpd
import jax
import numpy as np
import pandas as pd

from georddjax.study import checks, routes, text
from georddjax.study.design import Design
from georddjax.study.output import report
from georddjax.study.output.markup import Summarised
from georddjax.study.placebos import shifted_table
from georddjax.study.sample import SIDES, Sample
from georddjax.study.sensitivity import SensitivityReport, sensitivity_report

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Analysis(Summarised):
    """The results for one border, in the user's units. Effects are treated minus control.

    The methods that return tables compute further analyses of the inverse-variance LATE.

    Attributes:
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

    effects: pd.DataFrame
    cliff: gpd.GeoDataFrame
    tests: pd.DataFrame
    placebo: pd.DataFrame | None
    model: Any
    log_likelihood: float
    detectable_effect: float
    notes: list[str]
    settings: dict[str, Any]
    _sample: Sample

    @property
    def design(self) -> Design:
        """The design that was analysed."""
        return self._sample.design

    def _sections(self) -> list[text.Section]:
        (treated, control), sides = self.design.labels, self._sample.is_treated
        unit, level = self.design._plane.unit, self.settings["level"]
        sections = [
            text.Section(
                f"Jump in {self.settings['outcome']}: {treated} minus {control}",
                lines=[
                    f"{sides.sum():,} treated and {(~sides).sum():,} control units, along "
                    f"{text.number(self.design.border.length)} {unit} of border.",
                    routes.describe(self._sample.exact, [sides.sum(), (~sides).sum()]),
                ],
            ),
            text.Section(
                f"Average effects, with {text.percent(level)} intervals and calibrated p-values",
                self.effects.drop(columns="null_sd"),
                [f"Smallest effect found with 80% power: {text.number(self.detectable_effect)}."],
            ),
            text.Section("Tests", self.tests),
        ]
        if self.placebo is not None:
            rejected = (
                self.placebo["p_value"].lt(1 - level).groupby(self.placebo["side"], sort=False)
            )
            lines = [
                f"Within {side}: {rows.sum()} of {len(rows)} have p < {1 - level:.3g}."
                for side, rows in rejected
            ]
            sections.append(text.Section("Placebo borders", lines=lines))
        model = text.model_section(self.model, self.log_likelihood, unit)
        return [*sections, model, text.Section("Notes", lines=self.notes)]

    def _on_the_units(self) -> Any:
        """The context of an analysis that needs the exact model of every unit."""
        if not self._sample.exact:
            raise ValueError(
                'This analysis needs method="exact". For large data, run it on the units near the '
                "border, or on a sample of them."
            )
        return jax.enable_x64(True)

    def plot(self) -> "Figure":
        """A map, the cliff with its envelope, and the placebo p-values."""
        from georddjax.study.figures import overview

        return overview(self)

    def to_dict(self) -> dict[str, Any]:
        """The results as plain data, with `effects` and `tests` keyed by name."""
        counts = map(int, map(np.sum, self._sample.masks))
        return {
            "effects": self.effects.to_dict("index"),
            "tests": self.tests.to_dict("index"),
            "detectable_effect": self.detectable_effect,
            "units": dict(zip(SIDES, counts, strict=True)),
            "border_length": self.design.border.length,
            "placebo": report.records(self.placebo),
        } | report.common_fields(self)

    def save(self, folder: str | Path, *, sensitivity: bool = True) -> None:
        """Write `report.html`, tables as CSV and LaTeX, figures, the cliff and the model.

        If anything fails, the folder's earlier files stay as they were.
        """
        report.save_analysis(self, Path(folder), sensitivity)

    def sensitivity(self) -> SensitivityReport:
        """How the LATE depends on each hyperparameter and each unit."""
        with self._on_the_units():
            return sensitivity_report(self)

    def balance(self, covariates: Sequence[Any] | None = None) -> pd.DataFrame:
        """The jump in each of these columns, each with its own fit. None is the covariates used."""
        with self._on_the_units():
            return checks.balance_table(self, covariates)

    def donut(self, radii: Sequence[float] | None = None) -> pd.DataFrame:
        """The LATE without the units within each radius of the border. None takes up to 20%."""
        with self._on_the_units():
            return checks.donut_table(self, radii)

    def shifted_borders(self, distances: Sequence[float] | None = None) -> pd.DataFrame:
        """Placebo tests at copies of the border, moved into each side: far minus near units."""
        with self._on_the_units():
            return shifted_table(self._sample, self.model, distances)

    def residuals(self) -> gpd.GeoDataFrame:
        """Leave-one-out residuals. If the model fits, column `z` is standard normal."""
        with self._on_the_units():
            return checks.residuals_table(self)

    def alternatives(self) -> pd.DataFrame:
        """The LATE under each choice of `surfaces`, with a trend, and in one dimension.

        The row `one_dimensional` uses only the signed distance to the border. It is a comparison,
        which variation along the border can confound.
        """
        with self._on_the_units():
            return checks.alternatives_table(self)

    def power(self, effects: Sequence[float] | None = None) -> pd.DataFrame:
        """Each test's chance of rejecting at each constant effect. At 0 this is its size."""
        with jax.enable_x64(True):
            return checks.power_table(self, effects)

    def hyperparameter_uncertainty(self, draws: int = 100) -> pd.DataFrame:
        """The LATE as fitted, and averaged over a Laplace approximation of the hyperparameters."""
        with self._on_the_units():
            return checks.uncertainty_table(self, draws)
