"""Tables as CSV, LaTeX, Markdown, HTML and GeoJSON. Whatever a name holds, it stays text."""

import html
import re
import unicodedata
from collections.abc import Iterable, Sequence
from itertools import groupby, pairwise, zip_longest
from numbers import Real

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from pandas.api import types
from shapely import Geometry

from georddjax.geometry.lines import parts
from georddjax.report import text
from georddjax.report.text import Figures

_TEXT = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after a line's end, [ and * would be read as its options
    "*": "{*}",
    "–": "--",
}
_SYMBOLS = {"≥": "geq", "≤": "leq", "≠": "neq", "≈": "approx", "∞": "infty", "∆": "Delta"}
_SYMBOLS |= {"→": "rightarrow", "←": "leftarrow", "√": "surd", "∑": "sum", "∈": "in", "∼": "sim"}
_GREEK = "ΓΔΘΛΞΠΣΥΦΨΩαβγδεζηθικλμνξπρστυφχψω"
_KNOWN = "—‘’“”…€‰™•"  # as are the Latin letters, but for those that the usual font lacks
_LACKING = "«»ÐðÞþĄąĐđĘęĦħĮįĸĿŀŉŊŋŦŧŲųſ"
Rows = Sequence[Sequence[str]]  # each a label, and then a cell for each column
_PAGE = 345  # points across the text of LaTeX's article, which is narrower than most journals'
# Points for a digit of Computer Modern, and between columns: at the usual size and at SMALL.
_USUAL, _SMALL = (5.0, 12), (4.25, 6)
SMALL = r"\footnotesize\setlength{\tabcolsep}{3pt}"
_IN_DIGITS = dict.fromkeys(".,[]il", 0.56) | dict.fromkeys("() rst", 0.8) | {"-": 1.56, "e": 0.9}
_IN_DIGITS |= {"W": 2.1, "m": 1.7} | dict.fromkeys("BCHLNPRbdhknpuw", 1.2)
_INDENT, _POWER = 2.0, 3.0  # in digits: a \quad, and what "× 10" adds to an "e"


def latex_character(character: str) -> str:
    """What pdfLaTeX has no glyph for shows as its code there, and as itself with other engines."""
    name = unicodedata.name(character, "")
    if character in _TEXT or character.isspace() or not character.isprintable():
        return _TEXT.get(character, " ")
    if (character < "\u0180" and character not in _LACKING) or character in _KNOWN:
        return character
    if character in _GREEK:
        letter = name.split()[-1].lower().replace("lamda", "lambda")
        return rf"$\{letter.title() if character.isupper() else letter}$"
    if character in _SYMBOLS or character == "−":
        return "$-$" if character == "−" else rf"$\{_SYMBOLS[character]}$"
    if name.startswith(("SUBSCRIPT", "SUPERSCRIPT")) and character.isdigit():
        return f"${'_' if 'SUB' in name else '^'}{unicodedata.digit(character)}$"
    return rf"\ifdefined\Umathcode{{{character}}}\else{{[U+{ord(character):04X}]}}\fi{{}}"


def _width(cell: str) -> float:
    powers = cell.count("e") * isinstance(cell, Figures)
    letters = sum(_IN_DIGITS.get(character, 1) for character in cell.strip())
    return letters + _INDENT * cell.startswith("  ") + _POWER * powers


def _fit(rows: Rows, size: tuple[float, int]) -> bool:
    digit, gap = size
    widths = np.max([[_width(cell) for cell in row] for row in rows], axis=0)
    return bool(np.sum(digit * widths + gap) <= _PAGE)


def narrowed(rows: Rows) -> list[list[Rows]]:
    """Tables that fit in `SMALL` type, in which each of the rows has one line or two.

    The widest rows are broken first. If that is not enough, the columns go to several tables.
    """
    lines: list[Rows] = [[row] for row in rows]
    widest_first = sorted(range(len(rows)), key=lambda at: -max(map(_width, rows[at][1:])))
    for at in widest_first:
        if _fit([line for row in lines for line in row], _SMALL):
            return [lines]
        lines[at] = _broken(rows[at])
    if (count := len(rows[0]) - 1) == 1:
        return [lines]
    halves = slice(1, 1 + (count + 1) // 2), slice(1 + (count + 1) // 2, None)
    return [x for half in halves for x in narrowed([[row[0], *row[half]] for row in rows])]


def _broken(row: Sequence[str]) -> Rows:
    """Figures break at their last space, as within an interval, and words at their first."""
    cells = [
        [*map(Figures, cell.rsplit(" ", 1))] if isinstance(cell, Figures) else cell.split(" ", 1)
        for cell in row[1:]
    ]
    return list(zip_longest(row[:1], *cells, fillvalue=""))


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
    shown = re.sub(r"\*+", r"^{\g<0>}", shown)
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
    if _fit(rows, _USUAL):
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
            return shown.replace("*", r"\*")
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


# Tables with shapes as GeoJSON (RFC 7946).


def to_geojson(table: gpd.GeoDataFrame) -> str:
    """Points or lines, in longitudes within ±180° if they have a place on Earth."""
    if table.crs is not None and table.crs.geodetic_crs is not None:
        table = table.to_crs(4326)
        table = table.set_geometry(list(map(_cut_at_the_antimeridian, table.geometry)), crs=4326)
    return table.to_json()


def _cut_at_the_antimeridian(shape: Geometry) -> Geometry:
    longitudes = shapely.get_coordinates(shape)[:, 0]
    if np.all(np.abs(longitudes) <= 180) and np.all(np.abs(np.diff(longitudes)) <= 180):
        return shape
    if shapely.get_dimensions(shape) == 0:
        return shapely.transform(shape, lambda xy: xy - _turns(xy[:, :1]) * [360, 0])
    lines = [piece for line in parts(shape, 1) for piece in _pieces(line)]
    return lines[0] if len(lines) == 1 else shapely.multilinestrings(lines)


def _turns(longitude: np.ndarray) -> np.ndarray:
    return np.floor((longitude + 180) / 360)


def _pieces(line: Geometry) -> list[Geometry]:
    x, y = shapely.get_coordinates(line).T
    # Rounding keeps a line that follows the antimeridian from crossing it at every vertex.
    vertices = np.column_stack([np.unwrap(x, period=360).round(9), y])
    path = [vertices[0]]
    for start, end in pairwise(vertices):
        low, high = sorted((start[0], end[0]))
        meridian = 360 * _turns(low) + 180
        if meridian < high:
            share = (meridian - start[0]) / (end[0] - start[0])
            path.append(np.array([meridian, start[1] + share * (end[1] - start[1])]))
        path.append(end)
    pieces = []
    for turns, run in groupby(pairwise(path), lambda edge: _turns((edge[0][0] + edge[1][0]) / 2)):
        edges = list(run)
        joined = np.array([edges[0][0], *(end for _, end in edges)])
        pieces.append(shapely.linestrings(joined - [360 * turns, 0]))
    return pieces
