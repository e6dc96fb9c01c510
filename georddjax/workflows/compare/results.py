"""What `compare` returns."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from georddjax._support.lazy import once
from georddjax.report import markup, page, paper_table
from georddjax.report.contents import free_folder
from georddjax.report.etable import Column, Tabulated
from georddjax.report.markup import Summarised
from georddjax.report.text import Section
from georddjax.sample.accounts import account
from georddjax.sample.sample import Sample
from georddjax.workflows.estimate.jumps import FIVE

if TYPE_CHECKING:
    from matplotlib.figure import Figure

KEYS = ["outcome", "group", "window", "method"]


@dataclass(frozen=True, eq=False)
class Specification(Tabulated):
    """One estimate of a `Comparison`, which `maketables.ETable` takes as a column.

    Attributes:
        outcome: As in its row of `Comparison.table`, like `group`, `window` and `method`.
    """

    outcome: Hashable
    group: str
    window: float | None
    method: str
    _shown: Column = field(repr=False)

    @property
    def effect(self) -> pd.Series:
        """The five fields: `mean`, `sd`, `lower`, `upper` and `p_value`."""
        return pd.Series({name: self._shown.row[name] for name in FIVE}, dtype=float)

    @property
    def _column(self) -> Column:
        return self._shown


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Summarised):
    """The jump by several methods, in the user's units. It prints as a paper's table.

    Attributes:
        table: A row for each `outcome`, `group` ("all" comes first), `window` and `method`. It has
            `mean`, `sd`, `lower`, `upper` and `p_value`; with several outcomes `p_holm`, adjusted
            over them; `n_treated`, `n_control`, `mean_treated` and `mean_control`, of the units
            that were used; with clusters `n_clusters`, and for a second way `n_second_clusters`;
            what is particular to a method, such as its `bandwidth`; and a `reason`,
            which is empty unless the row has no estimate.
        differences: With `by`, the test that the groups' effects are equal, for each outcome,
            window and method.
        notes: What was left out, repaired or projected, and any warnings.
        settings: The options that were used.
    """

    table: pd.DataFrame
    differences: pd.DataFrame | None
    notes: list[str]
    settings: dict[str, object]
    _read: Mapping[Hashable, Sample]  # by outcome
    _samples: Sequence[tuple[Hashable, Sample]]  # those that gave an estimate, with their outcomes
    _level: float

    @property
    @once
    def rows(self) -> pd.DataFrame:
        """As `Estimate.rows`. A row is `used` if the sample of any estimate holds it.

        With several outcomes, the column `reason_` and an outcome's name concerns that one alone.
        """
        every = dict(enumerate(sample for _, sample in self._samples))
        table = account(next(iter(self._read.values())), every)
        for outcome, read in self._read.items() if len(self._read) > 1 else ():
            own = dict(enumerate(sample for name, sample in self._samples if name == outcome))
            table[f"reason_{outcome}"] = account(read, own)["reason"].array
        return table

    @property
    def results(self) -> list[Specification]:
        """One for each row of `table` that has an estimate: columns for `maketables.ETable`."""
        return [self._result(row) for _, row in self.table.iterrows() if not row["reason"]]

    def _result(self, row: pd.Series) -> Specification:
        outcome, group, window, method = row[KEYS]
        title = next(sample.title() for name, sample in self._samples if name == outcome)
        shown = Column(dict(row), title, method, self.settings, self._level, window, self._unit)
        shown = shown if group == paper_table.ALL else shown._replace(group=group)
        return Specification(outcome, group, window, method, shown)

    @property
    def _unit(self) -> str:
        return next(iter(self._read.values())).layout.distance_unit

    def _panels(self) -> list[Section]:
        return paper_table.panels(self.table, self.differences, self.settings, self._unit)

    def _sections(self) -> list[Section]:
        legend = paper_table.legend(self.table, self.settings, self._unit, self._level)
        return [*self._panels(), Section("Notes", lines=[*legend, *self.notes])]

    def to_latex(self) -> str:
        """A tabular for each outcome and group, which needs booktabs, and then the notes."""
        return markup.sections_as_latex(self._sections())

    def to_html(self) -> str:
        """The same as a fragment of HTML."""
        return markup.to_html(self._sections())

    def to_markdown(self) -> str:
        """The same as Markdown."""
        return markup.to_markdown(self._sections())

    def to_csv(self) -> str:
        """The tidy table, with every digit."""
        return markup.to_csv(self.table)

    def plot(self) -> "Figure":
        """Each estimate with its interval, across windows and methods."""
        from georddjax.report.figures.estimates import comparison_figure

        return comparison_figure(self.table, self._unit, self._level)

    def to_dict(self) -> dict[str, object]:
        """The results as plain data, with each table a list of rows."""
        differences = None if self.differences is None else page.records(self.differences)
        tables = {"table": page.records(self.table), "differences": differences}
        return {**tables, **page.closing_fields(self.notes, self.settings)}

    def save(self, folder: str | Path) -> None:
        """Write `report.html`, the figure, and `table` as `.tex`, `.html`, `.md` and `.csv`."""
        folder = free_folder(folder, "compare")
        picture = page.Picture("overview", self.plot(), "Each estimate with its interval")
        title = Section("Jumps at the border, by several methods", lines=["Treated minus control."])
        parts: list = [title, picture, *self._sections()]
        report = page.Report(parts, {"differences": self.differences}, self.to_dict(), self.rows)
        texts = {"tex": self.to_latex(), "md": self.to_markdown(), "csv": self.to_csv()}
        texts["html"] = '<meta charset="utf-8">\n' + self.to_html()
        report.save(folder, "compare", {f"table.{ending}": text for ending, text in texts.items()})
