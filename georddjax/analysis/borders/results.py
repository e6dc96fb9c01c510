"""What `analyze_borders` returns."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import geopandas as gpd
import pandas as pd

from georddjax.analysis.results import Fitted
from georddjax.report import page, summaries, text

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BorderAnalysis(Fitted):
    """The jump at every border, in the user's units.

    Attributes:
        effects: A row for each adjacent pair: `treated` and `control`; the columns of
            `Analysis.effects`; `p_holm` and `p_bh`, adjusted by Holm's and by Benjamini and
            Hochberg's method; the numbers of units; the border's `length`; `reason`, which is
            empty unless the pair could not be estimated, when its estimates are `<NA>`; and the
            ones to report: `robust_mean`, `robust_lower`, `robust_upper`, `robust_p_value` and
            `robust_p_holm`.
        pooled: With a `treatment`, the `mean`, `sd`, `lower`, `upper` and `p_value` of the change
            in the outcome per unit of it. `effects` then has each `treatment_difference`.
        borders: The line of each row, in the CRS of the points.
        model: The hyperparameters, as in `Analysis.model`.
        log_likelihood: The log marginal likelihood of the centred outcome.
        notes: What was left out, repaired or projected.
        settings: The options that were used.
    """

    borders: gpd.GeoSeries
    pooled: pd.Series | None = None
    _lines: dict[tuple[int, int], Any]

    def _sections(self) -> list[text.Section]:
        method = self._sample.route.describe()
        pairs = summaries.pair_sections(self.effects, self.pooled, self.settings, method)
        return [*pairs, *self._closing_sections()]

    def plot(self) -> "Figure":
        """A map with a band on the higher side of each border, as wide as the jump.

        With a `treatment`, also each jump against its difference in treatment.
        """
        from georddjax.report.borders_figure import borders_figure

        return borders_figure(self._scene, self.effects, self._lines, self.pooled, self.settings)

    def to_dict(self) -> dict[str, Any]:
        """The results as plain data, with `effects` a list of rows."""
        found = {"pooled": page.record(self.pooled), "effects": page.records(self.effects)}
        return found | self._closing_fields()

    def save(self, folder: str | Path) -> None:
        """Write `report.html`, the table as CSV and LaTeX, the map, the borders and the model."""
        parts: list[Any] = self._sections()
        parts.insert(1, page.Picture("overview", self.plot(), "A map of the jumps"))
        lines = gpd.GeoDataFrame(self.effects, geometry=self.borders)
        tables = {"effects": self.effects, "borders": lines} | page.one_row_tables(
            pooled=self.pooled
        )
        page.save_report(Path(folder), parts, tables, self.to_dict(), self.model)
