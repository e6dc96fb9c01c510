"""What `estimate_borders` returns."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import geopandas as gpd
import pandas as pd
from shapely import Geometry

from georddjax.report import page
from georddjax.report.border_summaries import estimate_sections
from georddjax.report.markup import Summarised
from georddjax.report.scene import Scene
from georddjax.report.summaries import ROBUST
from georddjax.report.text import Section
from georddjax.workflows.borders.pairs import Pair
from georddjax.workflows.estimate.periods import EventStudy

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class BorderEstimates(Summarised):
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

    effects: pd.DataFrame
    pooled: pd.Series | None
    borders: gpd.GeoSeries
    notes: list[str]
    settings: dict[str, object]
    _study: EventStudy | None
    _scene: Scene
    _lines: dict[Pair, Geometry]
    _level: float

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
        from georddjax.report.borders_figure import borders_figure

        found = self.effects, self.pooled, self.periods
        return borders_figure(self._scene, self._lines, *found, self.settings, ROBUST)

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
        effects = self.effects.replace([-float("inf"), float("inf")], pd.NA)
        tables = {"effects": effects, "periods": self.periods}
        tables["borders"] = gpd.GeoDataFrame(effects, geometry=self.borders)
        report = page.Report([*self._sections()], tables, self.to_dict())
        report.parts.insert(1, page.Picture("overview", self.plot(), "A map of the jumps"))
        report.add_rows(pooled=self.pooled)
        report.save(Path(folder))
