"""What `estimate_borders` returns."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import geopandas as gpd
import pandas as pd

from georddjax._support.lazy import once
from georddjax.report import page
from georddjax.report.border_summaries import estimate_sections
from georddjax.report.contents import free_folder
from georddjax.report.markup import Summarised
from georddjax.report.summaries import ROBUST
from georddjax.report.text import Section
from georddjax.sample.accounts import account
from georddjax.sample.sample import Sample
from georddjax.workflows.borders.pairs import Border
from georddjax.workflows.estimate.periods import EventStudy
from georddjax.workflows.estimate.profile import scene_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class AtBorders(Summarised):
    """What the results of `estimate_borders` and of `analyze_borders` share."""

    effects: pd.DataFrame
    pooled: pd.Series | None
    borders: gpd.GeoSeries
    notes: list[str]
    settings: dict[str, object]
    _read: Sample
    _borders: Sequence[Border]
    _level: float

    @property
    @once
    def rows(self) -> pd.DataFrame:
        """As `Estimate.rows`, with each row's `region`.

        A row is `used` if any border uses it. The nearest of those describes it, and `border` is
        that one's position in `effects`.
        """
        samples = {k: x.sample for k, x in enumerate(self._borders) if x.sample and not x.error}
        return account(self._read, samples, "border")

    def _figure(self, periods: pd.DataFrame | None, method: str) -> "Figure":
        from georddjax.report.borders_figure import borders_figure

        lines, found = {x.pair: x.line for x in self._borders}, (self.effects, self.pooled, periods)
        return borders_figure(scene_of(self._read), lines, *found, self.settings, method)

    def _report(self, results: dict, figure: "Figure") -> page.Report:
        effects = self.effects.replace([-float("inf"), float("inf")], pd.NA)
        tables = {"effects": effects, "borders": gpd.GeoDataFrame(effects, geometry=self.borders)}
        report = page.Report([*self._sections()], tables, results, self.rows)
        report.parts.insert(1, page.Picture("overview", figure, "A map of the jumps"))
        report.add_estimates(pooled=self.pooled)
        return report


@dataclass(frozen=True, eq=False, repr=False)
class BorderEstimates(AtBorders):
    """The robust jump at every border, in the user's units.

    Attributes:
        effects: A row for each adjacent pair: `treated` and `control`; `mean`, `sd`, `lower`,
            `upper` and `p_value`; Holm's `p_holm`; the numbers of units; the `length` of the border
            that they face; and `reason`, which is empty unless the pair is left out, when its
            estimates are `<NA>`. With a `treatment` it has the `treatment_difference`. With a
            column of starts it has the `start`, `until` when it counts, and its `weight`.
        pooled: The same five for the effect of one unit of the `treatment`, of the policy that has
            a column of starts, or in a fuzzy design of uptake. Otherwise None.
        borders: The line of each row, in the CRS of the points.
        notes: What was left out, repaired or projected, and any warnings.
        settings: The options that were used.
    """

    _study: EventStudy | None

    @property
    def periods(self) -> pd.DataFrame | None:
        """The event study: the pooled change in the jump, by the periods since the start.

        Each is a change from the other periods before the start, over the `borders` that have it.
        """
        return self._study and self._study.table

    @property
    def pretrend_p_value(self) -> float | None:
        """For the test that the pooled jump was level before the start."""
        return None if self._study is None else self._study.pretrend_p_value

    def _sections(self) -> list[Section]:
        found = self.effects, self.pooled, self.periods, self.pretrend_p_value
        return [
            *estimate_sections(*found, self.settings, self._level),
            Section("Notes", lines=self.notes),
        ]

    def plot(self) -> "Figure":
        """A map of the borders by their jumps, each one's interval, and the pooled effect."""
        return self._figure(self.periods, ROBUST)

    def to_dict(self) -> dict[str, object]:
        """The results as plain data, with each table a list of rows."""
        return {
            "pooled": page.record(self.pooled),
            "effects": page.records(self.effects),
            "periods": None if self.periods is None else page.records(self.periods.reset_index()),
            "pretrend_p_value": self.pretrend_p_value,
            **page.closing_fields(self.notes, self.settings),
        }

    def save(self, folder: str | Path) -> None:
        """Write `report.html`, the tables as CSV and LaTeX, the figure and the borders."""
        folder = free_folder(folder, "estimate-borders")
        report = self._report(self.to_dict(), self.plot())
        report.tables["periods"] = self.periods
        report.save(folder)
