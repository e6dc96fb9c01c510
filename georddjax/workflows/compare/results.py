"""The result of `compare`: its table, each of its estimates, and their report."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import pandas as pd

from georddjax.identified import NotIdentified
from georddjax.methods.method import FIVE, Estimated, Method
from georddjax.report import markup, paper_table
from georddjax.report.page import Report
from georddjax.report.paper_table import KEYS, Column, Style, Tabulated
from georddjax.report.text import Section
from georddjax.sample.sample import Sample, account
from georddjax.workflows.results import Calibrated, Checked

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Specification(Checked, Tabulated):
    """One estimate of a `Comparison`, which `maketables.ETable` takes as a column.

    Its checks use its own method, and in a fuzzy design concern the outcome's own jump.

    Attributes:
        outcome: As in its row of `Comparison.table`, like `group`, `window` and `method`.
    """

    outcome: Hashable
    group: str
    window: float | None
    method: str
    _shown: Column = field(repr=False)
    _method: Method = field(repr=False)
    _sample: Sample = field(repr=False)

    @property
    def effect(self) -> pd.Series:
        """The five fields: `mean`, `sd`, `lower`, `upper` and `p_value`."""
        return pd.Series({name: self._shown.row[name] for name in FIVE}, dtype=float)

    @property
    def _column(self) -> Column:
        return self._shown


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Comparison(Calibrated):
    """The jump by several methods, in the user's units. It prints as a paper's table.

    Attributes:
        table: A row for each `outcome`, `group` ("all" comes first), `window` and `method`. It has
            `mean`, `sd`, `lower`, `upper` and `p_value`; with several outcomes `p_holm`, adjusted
            over them; `n_treated`, `n_control`, `mean_treated` and `mean_control`, of the units
            that were used; with clusters `n_clusters`, and for a second way `n_second_clusters`;
            what is particular to a method, such as its `bandwidth`; and a `reason`,
            which is empty unless the row has no estimate.
        results: The rows that have an estimate, each with its own checks.
        differences: With `by`, the test that the groups' effects are equal, for each outcome,
            window and method.
        notes: What was left out, repaired or projected, and any warnings.
        settings: The options that were used.
    """

    table: pd.DataFrame
    differences: pd.DataFrame | None
    _read: Mapping[Hashable, Sample]  # by outcome
    _samples: Sequence[tuple[Hashable, Sample]]  # those that gave an estimate, with their outcomes
    _estimated: Mapping[int, Estimated]  # by the row of `table`

    _COMMAND, _PICTURED = "compare", "Each estimate with its interval"
    _MEMBERS = ("table", "differences")

    @cached_property
    def _rows(self) -> pd.DataFrame:
        every = dict(enumerate(sample for _, sample in self._samples))
        table = account(next(iter(self._read.values())), every)
        for outcome, whole in self._read.items() if len(self._read) > 1 else ():
            own = dict(enumerate(sample for name, sample in self._samples if name == outcome))
            table[f"reason_{outcome}"] = account(whole, own)["reason"].array
        return table

    @property
    def results(self) -> list[Specification]:
        """One for each row of `table` that has an estimate: columns for `maketables.ETable`."""
        return [self._result(index, estimated) for index, estimated in self._estimated.items()]

    def _result(self, index: int, estimated: Estimated) -> Specification:
        row = self.table.loc[index]
        calibrated = next((x.loc[index] for x in self._calibrations), None)
        (outcome, group, window, method), title = row[KEYS], estimated.sample.response.name
        where = window, self._unit, None if group == paper_table.ALL else group
        shown = Column(dict(row), title, method, self.settings, self._level, *where, calibrated)
        return Specification(outcome, group, window, method, shown, *estimated[:2])

    def _to_calibrate(self) -> tuple[pd.DataFrame, list[Estimated | NotIdentified], str]:
        estimates = [
            self._estimated.get(k) or NotIdentified(x) for k, x in self.table["reason"].items()
        ]
        return self.table[KEYS], estimates, self._unit

    @property
    def _unit(self) -> str:
        return next(iter(self._read.values())).layout.distance_unit

    def _sections(self) -> list[Section]:
        return [*self._paper_table(self._style), *self._calibration_sections()]

    def _paper_table(self, style: Style) -> list[Section]:
        table = self.table
        for calibration in self._calibrations:
            table = table.join(calibration.drop(columns=KEYS).add_prefix("calibrated_"))
        panels = paper_table.panels(table, self.differences, self.settings, self._unit, style)
        legend = paper_table.legend(table, self.settings, self._unit, self._level, style)
        return [*panels, Section("Notes", lines=[*legend, *self.notes])]

    def to_latex(
        self,
        digits: int | None = None,
        labels: Mapping[Hashable, str] | None = None,
        stars: Sequence[float] | bool = False,
    ) -> str:
        """A tabular for each outcome and group, which needs booktabs, and then the notes.

        Args:
            digits: The decimal places of the estimates. None shows two digits of each one's error.
            labels: Names to show for outcomes, groups, methods, controls, fixed effects and
                clusters. They are text, and not LaTeX.
            stars: The p-values below which an estimate gets one more. True is 0.1, 0.05 and 0.01.
        """
        return markup.sections_as_latex(self._paper_table(Style.of(digits, labels, stars)))

    def to_html(
        self,
        digits: int | None = None,
        labels: Mapping[Hashable, str] | None = None,
        stars: Sequence[float] | bool = False,
    ) -> str:
        """The same as a fragment of HTML."""
        return markup.to_html(self._paper_table(Style.of(digits, labels, stars)))

    def to_markdown(
        self,
        digits: int | None = None,
        labels: Mapping[Hashable, str] | None = None,
        stars: Sequence[float] | bool = False,
    ) -> str:
        """The same as Markdown."""
        return markup.to_markdown(self._paper_table(Style.of(digits, labels, stars)))

    def to_csv(self) -> str:
        """The tidy table, with every digit."""
        return markup.to_csv(self.table)

    def plot(self) -> "Figure":
        """Each estimate with its interval, across windows and methods."""
        from georddjax.report.figures.estimates import comparison_figure

        return comparison_figure(self.table, self._unit, self._level)

    def _report(self) -> Report:
        report = super()._report()
        first, picture, *others = report.parts
        title = Section("Jumps at the border, by several methods", lines=["Treated minus control."])
        report.parts = [title, picture, first, *others]
        texts = {
            "tex": self.to_latex(*self._style),
            "md": self.to_markdown(*self._style),
            "html": '<meta charset="utf-8">\n' + self.to_html(*self._style),
        }
        report.texts |= {f"table.{ending}": text for ending, text in texts.items()}
        return report
