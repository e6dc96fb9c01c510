"""Any character as LaTeX that pdfLaTeX compiles, and a paper's rows broken to fit the page."""

import unicodedata
from collections.abc import Sequence
from itertools import zip_longest

import numpy as np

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


def fit_at_the_usual_size(rows: Rows) -> bool:
    """Whether these need neither `SMALL` nor `narrowed`."""
    return _fit(rows, _USUAL)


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
