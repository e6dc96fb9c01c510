"""What `analyze_borders` returns."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from georddjax.gp.model import BorderModel
from georddjax.report import page, storage, summaries, text
from georddjax.report.contents import free_folder
from georddjax.report.summaries import left_out, papers_section, pooled_lines, title
from georddjax.workflows.borders.results import AtBorders, BorderEstimates

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class BorderAnalysis(AtBorders):
    """The jump at every border, in the user's units.

    Attributes:
        estimate: What `estimate_borders` returns for the same arguments, unless `robust` is False.
        effects: A row for each adjacent pair: `treated` and `control`; the columns of
            `Analysis.effects`; `p_holm` and `p_bh`, adjusted by Holm's and by Benjamini and
            Hochberg's method; the numbers of units; the border's `length`; `reason`, which is
            empty unless the pair could not be estimated, when its estimates are `<NA>`; and the
            ones to report: `robust_mean`, `robust_lower`, `robust_upper`, `robust_p_value` and
            `robust_p_holm`.
        pooled: With a `treatment`, the `mean`, `sd`, `lower`, `upper` and `p_value` of the change
            in the outcome per unit of it. `effects` then has each `treatment_difference`.
        rows: As in `BorderEstimates`.
        borders: The line of each row, in the CRS of the points.
        model: The hyperparameters, as in `Analysis.model`.
        log_likelihood: The log marginal likelihood of the centred outcome.
        notes: What was left out, repaired or projected.
        settings: The options that were used.
    """

    estimate: BorderEstimates | None
    model: BorderModel
    log_likelihood: float
    _method: str  # a sentence on the route

    def _sections(self) -> list[text.Section]:
        if self.estimate is None:
            lead = pooled_lines(self.effects, self.pooled, self.settings, self._level)
            first = [
                text.Section(
                    title(self.effects, self.settings),
                    lines=[*lead, "By the method of Rischard et al. alone."],
                )
            ]
        else:
            first = self.estimate._sections()[:-2]
        return [
            *first,
            papers_section(self.effects, self._method),
            left_out(self.effects),
            summaries.model_section(self.model, self.log_likelihood, self._read.layout.plane.unit),
            text.Section("Notes", lines=self.notes),
        ]

    def plot(self) -> "Figure":
        """A map with a band on the higher side of each border, and each jump with its interval.

        With a `treatment`, also each jump against its difference in treatment.
        """
        if self.estimate is not None and self.estimate.effects["mean"].count():
            return self.estimate.plot()
        return self._figure(None, summaries.PAPERS)

    def to_dict(self) -> dict[str, object]:
        """The results as plain data, with `effects` a list of rows."""
        found = {"pooled": page.record(self.pooled), "effects": page.records(self.effects)}
        fitted = {"model": storage.encode(self.model), "log_likelihood": self.log_likelihood}
        return {**found, **fitted, **page.closing_fields(self.notes, self.settings)}

    def save(self, folder: str | Path) -> None:
        """Write `report.html`, the table as CSV and LaTeX, the map, the borders and the model."""
        folder = free_folder(folder, "borders")
        report = self._report(self.to_dict(), self.plot())
        report.model = self.model
        report.save(folder, "borders")
