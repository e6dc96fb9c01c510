"""What all results share: their plain data, their report, and the checks that any method has."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import geopandas as gpd
import pandas as pd

from georddjax._support.compiler import own_settings
from georddjax._support.messages import rounded
from georddjax.checks.calibration import calibration_table
from georddjax.checks.falsification import balance_table, donut_table, shifted_table
from georddjax.identified import NotIdentified
from georddjax.methods.method import Estimated, Method
from georddjax.report.markup import Summarised, sections_as_latex
from georddjax.report.page import Picture, Report, free_folder, plain_data, versions
from georddjax.report.paper_table import Style, calibration_section
from georddjax.report.scene import Scene
from georddjax.report.text import Section
from georddjax.rischard.overturn import Overturn
from georddjax.sample.sample import Sample

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Summarised):
    """A view of some tables. A subclass names them, and adds what else its report has."""

    notes: list[str]
    settings: dict[str, object]
    _level: float

    _COMMAND: ClassVar[str]
    _PICTURED: ClassVar[str]  # what `plot` shows
    _MEMBERS: ClassVar[tuple[str, ...]]  # that are in the plain data, and are saved

    @property
    def rows(self) -> pd.DataFrame:
        """What became of each row of your table, with its index.

        It says whether the row was `used`, and if not the `reason`; its `side` and its `distance`
        to the border; its `weight`; and the `group` that it joined, if rows were merged. With
        several estimates a row is used if any uses it, and the manual lists the further columns.
        """
        return self._rows

    @cached_property
    def _rows(self) -> pd.DataFrame:
        raise NotImplementedError

    def plot(self) -> "Figure":
        """The main figure."""
        raise NotImplementedError

    def _members(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in self._MEMBERS}

    def to_dict(self) -> dict[str, object]:
        """The results as plain data, in which a missing one is None."""
        closing = {"notes": [*self.notes], "settings": {**self.settings}, "versions": versions()}
        return {name: plain_data(value) for name, value in self._members().items()} | closing

    def save(self, folder: str | Path) -> None:
        """Write `report.html`, the tables as CSV and LaTeX, the figures, and any maps and model.

        If anything fails, the folder's earlier files stay as they were.
        """
        self._save(folder, self._report)

    def _save(self, folder: str | Path, report: Callable[[], Report]) -> None:
        folder = free_folder(folder, self._COMMAND)  # before any long work
        report().save(folder, self._COMMAND)

    def _report(self) -> Report:
        first, *others = self._sections()
        parts: list = [first, Picture("overview", self.plot(), self._PICTURED), *others]
        return Report(parts, self._members(), self.to_dict(), self.rows)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Calibrated(Result):
    """A result that can be calibrated, and from then on shows its latest calibration."""

    _calibrations: list[pd.DataFrame] = field(default_factory=list)
    _style: Style = field(default_factory=Style)  # of what it prints and saves

    def _to_calibrate(self) -> tuple[pd.DataFrame, list[Estimated | NotIdentified], str]:
        """The `KEYS` of its rows, their estimates, and the unit of their windows."""
        raise NotImplementedError

    @own_settings()
    def calibrate(
        self, draws: int = 200, effect: float | None = None, seed: int = 0
    ) -> pd.DataFrame:
        """Each estimate's size and power on this map, and its calibrated interval and p-value.

        A surface is fitted to the outcome, and each method runs on draws from it that have no jump.
        The draws come from a model, and the bias of a trend that bends is not in them. Afterwards
        this result's summary, tables, report and columns for maketables show the calibration too.

        Args:
            draws: The number of simulated outcomes.
            effect: The jump to find the power against. None is the one that the best calibrated
                test of each outcome finds 80% of the time.
            seed: For the draws.

        Returns:
            A row for each estimate, with its `mean`; the calibrated `sd`, `lower`, `upper` and
            `p_value`, and the method's own with the prefix `usual_`; the `effect`; the usual test's
            `size` and `power`, and the `calibrated_power`, each with its simulation `_error`; the
            `draws` that gave an estimate; and the fitted `surface` in words.
        """
        keys, estimates, _ = self._to_calibrate()
        self._calibrations[:] = [keys.join(calibration_table(estimates, draws, effect, seed))]
        return self._calibrations[0].copy()

    def plot_calibration(self) -> "Figure":
        """Each usual and calibrated interval beside its size. It calibrates first, if need be."""
        from georddjax.report.figures.estimates import calibration_figure

        table = self._calibrations[0] if self._calibrations else self.calibrate()
        return calibration_figure(table, self._to_calibrate()[2], self._style, self._level)

    def _calibration_sections(self) -> list[Section]:
        return [
            calibration_section(x, self._to_calibrate()[2], self._style) for x in self._calibrations
        ]

    def _members(self) -> dict[str, object]:
        return super()._members() | dict(zip(["calibration"], self._calibrations, strict=False))

    def _report(self) -> Report:
        report = super()._report()
        if sections := self._calibration_sections():
            report.texts["calibration.tex"] = sections_as_latex(sections)
            report.parts.append(Picture("calibration", self.plot_calibration(), "The calibration"))
        return report


class Checked:
    """An estimate by some method from some sample, which is all that these checks need."""

    _method: Method
    _sample: Sample

    def _checked(
        self, check: Callable[[Method, Sample, Any], pd.DataFrame], given: object
    ) -> pd.DataFrame:
        return check(self._method, self._sample, given)

    @own_settings()
    def balance(self, covariates: Sequence[Hashable] | None = None) -> pd.DataFrame:
        """The jump in each of these columns. None is the covariates that were used.

        A row uses the units that have a value of its column, and has `n_treated`, `n_control`,
        `mean_treated` and `mean_control`. Fixed effects and clusters apply as in the estimate.
        """
        return self._checked(balance_table, covariates)

    @own_settings()
    def donut(self, radii: Sequence[float] | None = None) -> pd.DataFrame:
        """The jump without the units within each radius of the border. None takes up to 20%."""
        return self._checked(donut_table, radii)

    @own_settings()
    def shifted_borders(self, distances: Sequence[float] | None = None) -> pd.DataFrame:
        """Placebo tests at copies of the border, moved into each side: far minus near units."""
        return self._checked(shifted_table, distances)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Dependence(Summarised):
    """How an estimate depends on its model and on each unit."""

    elasticities: pd.DataFrame
    profile: pd.DataFrame
    influence: gpd.GeoDataFrame
    _scene: Scene
    _verdict: str

    def verdict(self) -> str:
        """A sentence on what it would take to change the test's verdict."""
        return self._verdict

    def plot(self) -> "Figure":
        """The estimate as each hyperparameter varies, and a map of each unit's influence."""
        from georddjax.report.figures.overview import sensitivity_figure

        windows = getattr(self, "windows", None)
        return sensitivity_figure(
            self._scene, self.profile, self.influence["influence"], self.elasticities, windows
        )

    @property
    def _largest(self) -> str:
        largest = self.influence["influence"].abs().max()
        return rounded(largest, largest)

    def _add_to(self, report: Report) -> None:
        report.parts += [*self._sections(), Picture("sensitivity", self.plot(), "Sensitivity")]
        report.tables |= {name: getattr(self, name, None) for name in ("elasticities", "windows")}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RobustSensitivity(Dependence):
    """The result of `Estimate.sensitivity`. In a fuzzy design it concerns the outcome's own jump.

    Attributes:
        elasticities: A row for each scale of `RobustPrior`: its value, and the percent change of
            the estimate's mean, sd and p-value when it rises by 1%.
        profile: The estimate with each scale in turn multiplied by factors from ¼ to 4.
        windows: The estimate from the units within each distance of the border, and their number.
        influence: A row for each unit: the estimate less that without it.
    """

    windows: pd.DataFrame
    _remarks: Sequence[str]

    def _sections(self) -> list[Section]:
        moves = f"No single unit moves the estimate by more than about {self._largest}."
        return [
            Section(
                "Sensitivity of the robust estimate", lines=[self._verdict, moves, *self._remarks]
            ),
            Section("Percent change for 1% more of each scale of the prior", self.elasticities),
            Section(f"The estimate within each window ({self._scene.distance_unit})", self.windows),
        ]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SensitivityReport(Dependence):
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

    overturn: Overturn | None

    def _sections(self) -> list[Section]:
        lines = [self._verdict, f"No single unit moves the LATE by more than {self._largest}."]
        title = "Sensitivity of Rischard et al.'s LATE: percent change for 1% more"
        return [Section(title, self.elasticities, lines)]
