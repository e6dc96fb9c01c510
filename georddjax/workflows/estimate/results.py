"""What `estimate` returns: a thin object, whose methods each call one step or one figure."""

from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import geopandas as gpd
import pandas as pd

from georddjax._support.devices import own_settings
from georddjax.report import page, summaries
from georddjax.report.contents import free_folder
from georddjax.report.scene import Along
from georddjax.report.text import Section
from georddjax.sample.sample import Sample
from georddjax.workflows.estimate import along, checks
from georddjax.workflows.estimate.arrays import RobustArrays, robust_arrays
from georddjax.workflows.estimate.findings import Findings
from georddjax.workflows.estimate.jumps import robust_if_possible
from georddjax.workflows.estimate.placebos import placebos
from georddjax.workflows.estimate.sensitivity import RobustSensitivity, power_table, sensitivity

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Found = TypeVar("Found")


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Findings):
    """The robust results for one border, in the user's units. Effects are treated minus control.

    An estimate has five fields: `mean`, `sd`, the interval from `lower` to `upper`, and `p_value`.
    In a table, a row whose units cannot carry one has `<NA>`. In a fuzzy design every method
    concerns the outcome's own jump.

    Attributes:
        design: The design that was analysed.
        notes: What was left out, repaired or projected, and any warnings.
        settings: The options that were used.
    """

    _kept: dict = field(default_factory=dict)  # what `_once` has found

    if TYPE_CHECKING:  # only within `analyze` can it be None

        @property
        def robust(self) -> pd.Series: ...

    def arrays(self) -> RobustArrays:
        """The keyword arguments for which `robust_late(**found.arrays())` is `found.robust`.

        They are the units after every rule has acted: a row for each that is `used` in `rows`, or
        for each `group`, side by side in that order. With periods the outcome is its change.
        Covariates are standardised or indicators, and clusters are numbered. Turn on float64.
        """
        return robust_arrays(self._sample, self._level)

    @own_settings()
    def balance(self, covariates: Sequence[Hashable] | None = None) -> pd.DataFrame:
        """The jump in each of these columns. None is the covariates that were used.

        A row uses the units that have a value of its column, and has `n_treated`, `n_control`,
        `mean_treated` and `mean_control`. Fixed effects and clusters apply as in the estimate.
        """
        return checks.balance_table(self._sample, covariates, self._estimator)

    @own_settings()
    def donut(self, radii: Sequence[float] | None = None) -> pd.DataFrame:
        """The jump without the units within each radius of the border. None takes up to 20%."""
        return checks.donut_table(self._sample, radii, self._estimator)

    @own_settings()
    def shifted_borders(self, distances: Sequence[float] | None = None) -> pd.DataFrame:
        """Placebo tests at copies of the border, moved into each side: far minus near units."""
        return checks.shifted_table(self._sample, distances, self._estimator)

    @own_settings()
    def cliff(self, n_sentinels: int = 100) -> gpd.GeoDataFrame:
        """The jump at each of some evenly spaced points of the border.

        A row has the `distance` along the border and the `piece`; `mean`, `sd`, `lower` and
        `upper`; a band that holds all the jumps at once, from `band_lower` to `band_upper`; the
        distance to the nearest unit of each side, and whether that makes the point `sparse`. Where
        fixed effects end at the border, the points are not `identified`, and have `<NA>`.
        """
        return along.cliff_table(self._sample, self._once(along.find_cliff, n_sentinels))

    @own_settings()
    def averages(self, estimands: along.OwnEstimands | None = None) -> pd.DataFrame:
        """The six averages of the cliff, and your own: 100 weights, or a function of its table."""
        cliff = self._once(along.find_cliff, 100)
        return along.averages_table(self._sample, cliff, estimands, self._level)

    @own_settings()
    def homogeneity_test(self) -> pd.Series:
        """The `p_value` for the test that the jump is the same all along the border."""
        return along.homogeneity(self._sample)

    @own_settings()
    def placebo(self, n_angles: int = 90) -> pd.DataFrame:
        """The test at straight borders through each side: a row for each side and angle.

        Its `attrs["notes"]` say how many rejections chance would give, or why a side has no rows.
        """
        table, verdicts = self._once(placebos, n_angles)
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

    def _once(self, step: Callable[[Sample, int, float], Found], count: int) -> Found:
        if (key := (step.__name__, count, type(count))) not in self._kept:
            self._kept[key] = step(self._sample, count, self._level)
        return self._kept[key]

    def _estimator(self, sample: Sample, *_: float) -> pd.Series | None:
        return robust_if_possible(sample, self._level)

    @property
    def _remarks(self) -> list[str]:
        roles = self._sample.roles
        own = f"This concerns the jump in {roles.outcome} itself, not the effect of {roles.fuzzy}."
        return [] if roles.fuzzy is None else [own]

    def _along(self) -> Along:
        return Along(summaries.ROBUST, self.cliff(), self._jump["mean"], None)

    def plot(self) -> "Figure":
        """A map, the outcome against the distance to the border, the cliff, and the placebos."""
        from georddjax.report.figures.overview import overview_figure

        shown = self._overview()
        with suppress(ValueError):  # too few units for a panel leave the others to be drawn
            cliff = self._along()
            shown = shown._replace(along=cliff)
            shown = shown._replace(along=cliff._replace(placebo=self.placebo()))
        return overview_figure(shown)

    def _sections(self) -> list[Section]:
        return [*self._leading_sections(), Section("Notes", lines=self.notes)]

    def to_dict(self) -> dict[str, object]:
        """The results as plain data."""
        return self._fields() | page.closing_fields(self.notes, self.settings)

    def save(
        self, folder: str | Path, *, sensitivity: bool = True, density_test: bool = False
    ) -> None:
        """Write `report.html` with every check, the tables as CSV and LaTeX, and the figures.

        If anything fails, the folder's earlier files stay as they were.
        """
        folder = free_folder(folder, "estimate")
        report = self._report(self._sections(), self.to_dict(), self.plot(), density_test)
        remarks = self._remarks
        with report.if_possible("averages", remarks) as lines:
            report.tables |= {"averages": self.averages(), "cliff": self.cliff()}
            report.results["homogeneity_p_value"] = p_value = self.homogeneity_test()["p_value"]
            lines.append(f"Test that the jump is level along the border: p = {p_value:.2g}.")
        with report.if_possible("placebo", shown=False) as lines:
            report.tables["placebo"] = table = self.placebo()
            lines += table.attrs["notes"]
        checks = ["balance"] * bool(self._sample.roles.covariates)
        for name in (*checks, "donut", "shifted_borders", "power"):
            with report.if_possible(name, remarks * (name != "balance")):
                report.tables[name] = getattr(self, name)()
        if sensitivity:
            found = self.sensitivity()
            picture = page.Picture("sensitivity", found.plot(), "Sensitivity")
            report.parts += [*found._sections(), picture]
            report.tables |= {"elasticities": found.elasticities, "windows": found.windows}
        report.save(folder, "estimate")
