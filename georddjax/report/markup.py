"""Tables as CSV, LaTeX, Markdown and HTML. Whatever a name holds, it stays text."""

import html
import re
import unicodedata
from collections.abc import Iterable
from itertools import pairwise
from numbers import Real

import pandas as pd
from pandas.api import types

from georddjax.report import text
from georddjax.report.latex import SMALL, Rows, fit_at_the_usual_size, latex_character
from georddjax.robust.clusters import narrowed


def _flat(table: pd.DataFrame) -> pd.DataFrame:
    return text.with_exact_ids(table.reset_index(drop=not text.has_labels(table)))


def to_csv(table: pd.DataFrame) -> str:
    """With every digit. Text that a spreadsheet would run as a formula gets a leading '."""

    def guard(value: object) -> object:
        if not isinstance(value, str) or re.fullmatch(r"-?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", value):
            return value
        return f"'{value}" if re.match(r"\s*[=+@-]|[\t\r]", value) else value

    flat = _flat(table).rename(columns=guard)
    for position, kind in enumerate(flat.dtypes):
        if not types.is_numeric_dtype(kind):
            flat.isetitem(position, flat.iloc[:, position].astype(object).map(guard).astype(object))
    return flat.to_csv(index=False, lineterminator="\n")


def _latex_text(words: str) -> str:
    indent = r"\quad " * words.startswith("  ")
    return indent + "".join(map(latex_character, unicodedata.normalize("NFC", words.strip())))


def _latex_entry(value: object) -> str:
    shown = text.cell(value)
    is_number = isinstance(value, Real) and not isinstance(value, bool) and not pd.isna(value)
    if not is_number and not isinstance(value, text.Figures):
        return _latex_text(shown)
    shown = re.sub(r"e([+-]\d+)", lambda e: rf"\times 10^{{{int(e[1])}}}", shown)
    return "$" + re.sub(r",(?=\d)", "{,}", shown).replace(" / ", r"\ /\ ") + "$"


def _latex_row(values: Iterable[object]) -> str:
    return " & ".join(map(_latex_entry, values)) + r" \\"


def _tabular(alignment: str, head: Iterable[str], body: Iterable[str]) -> str:
    opening = [rf"\begin{{tabular}}{{{alignment}}}", r"\toprule", *head, r"\midrule"]
    return "\n".join([*opening, *body, r"\bottomrule", r"\end{tabular}"])


def to_latex(table: pd.DataFrame) -> str:
    """A tabular environment, which needs the booktabs package."""
    flat = _flat(table)
    alignment = "".join("r" if types.is_numeric_dtype(kind) else "l" for kind in flat.dtypes)
    body = map(_latex_row, text.as_shown(flat).itertuples(index=False))
    return _tabular(alignment, [_latex_row(flat.columns)], body) + "\n"


def _panel_as_latex(panel: pd.DataFrame) -> list[str]:
    """A column of labels and columns of figures, as tabulars that fit the page."""

    def tabular(head: Rows, body: Rows) -> str:
        lines = [_latex_row(body[0])]
        for above, row in pairwise(body):
            begins_block = row[0][:1].strip() and not above[0][:1].strip()
            lines += [r"\addlinespace"] * bool(begins_block) + [_latex_row(row)]
        return _tabular("l" + "c" * (len(head[0]) - 1), map(_latex_row, head), lines)

    rows = [list(panel.columns), *panel.to_numpy().tolist()]
    if fit_at_the_usual_size(rows):
        return [tabular(rows[:1], rows[1:])]
    return [
        f"{{{SMALL}%\n" + tabular(head, [x for row in body for x in row]) + "}"
        for head, *body in narrowed(rows)
    ]


def sections_as_latex(sections: Iterable[text.Section]) -> str:
    """Each section as a bold title, its panel and its sentences."""
    blocks = []
    for title, panel, lines in text.shown(sections):
        blocks.append(rf"\bigskip\noindent\textbf{{{_latex_text(title)}}}\nopagebreak")
        for tabular in [] if panel is None else _panel_as_latex(panel):
            blocks.append(r"\smallskip\noindent" + f"\n{tabular}" + r"\smallskip")
        blocks += [rf"\noindent{{\small\raggedright {_latex_text(line)}\par}}" for line in lines]
    return "\n\n".join(blocks) + "\n"


def to_markdown(sections: Iterable[text.Section]) -> str:
    """Each section as a heading, a table and paragraphs."""

    def escaped(value: object) -> str:
        shown = text.cell(value)
        if isinstance(value, text.Figures):
            return shown
        words = re.sub(
            r"([\\`*_{}\[\]()#+!|~$])", r"\\\1", html.escape(" ".join(shown.split()), False)
        )
        return "&emsp;" * shown.startswith("  ") + words

    def row(values: Iterable[object]) -> str:
        return f"| {' | '.join(map(escaped, values))} |"

    blocks = []
    for title, table, lines in text.shown(sections):
        blocks.append(f"### {escaped(title)}")
        if table is not None:
            flat = text.as_shown(_flat(table))
            rule = "|---|" + "---:|" * (len(flat.columns) - 1)
            blocks.append(
                "\n".join([row(flat.columns), rule, *map(row, flat.itertuples(index=False))])
            )
        blocks += map(escaped, lines)
    return "\n\n".join(blocks) + "\n"


def _escape(value: object) -> str:
    # A $ in its own element keeps a notebook from typesetting what lies between two of them.
    indent = "&emsp;" * str(value).startswith("  ")
    return indent + html.escape(str(value)).replace("$", "<span>$</span>")


def to_html(sections: Iterable[text.Section], heading: str = "h4") -> str:
    """Sections as a fragment of HTML."""
    parts = []
    for title, table, lines in text.shown(sections):
        parts.append(f"<{heading}>{_escape(title)}</{heading}>")
        if table is not None:
            flat = _flat(table)
            head = "".join(f"<th>{_escape(name)}</th>" for name in flat.columns)
            rows = (
                "".join(f"<td>{_escape(text.cell(value))}</td>" for value in row)
                for row in text.as_shown(flat).itertuples(index=False)
            )
            body = "".join(f"<tr>{row}</tr>" for row in rows)
            parts.append(f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>")
        parts += [f"<p>{_escape(line)}</p>" for line in lines]
    return "\n".join(parts)


class Summarised:
    """A result that shows its sections as text, and in a notebook as HTML."""

    def _sections(self) -> list[text.Section]:
        raise NotImplementedError

    def summary(self) -> str:
        """The results as text."""
        return text.printable(text.render(self._sections()))

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return to_html(self._sections())
