"""Results as sections of a summary, and those as plain text."""

import sys
import textwrap
import unicodedata
from collections.abc import Iterable, Sequence
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from georddjax._support.messages import number, rounded
from georddjax.columns.lookup import id_text
from georddjax.gp.model import BorderModel
from georddjax.gp.parameters import leaves_of

_LOOK_ALIKES = {"−": "-", "–": "-", "±": "+/-", "×": "x", "²": "^2"}


class Section(NamedTuple):
    """A title, then a table, then sentences."""

    title: str
    table: pd.DataFrame | None = None
    lines: Sequence[str] = ()


class Figures(str):
    """Text of our own that holds only numbers, and so may be typeset as mathematics."""


class Measured(float):
    """A number that shows only the digits that its standard error supports."""

    error: float

    def __new__(cls, value: float, error: float) -> Self:
        measured = super().__new__(cls, value)
        measured.error = error
        return measured


def error_of(estimates: pd.Series | pd.DataFrame, prefix: str = "") -> float | pd.Series:
    """The sd of an estimate, or of each row. Without one, a quarter of the interval."""
    if prefix + "sd" in estimates:
        return estimates[prefix + "sd"]
    return (estimates[prefix + "upper"] - estimates[prefix + "lower"]) / 4


def as_shown(table: pd.DataFrame) -> pd.DataFrame:
    """The table as objects, with each estimate `Measured` and each p-value to two digits."""
    shown = with_exact_ids(table).astype(object)
    errors: dict[str, pd.Series] = {}
    if "value" in table:  # its other columns are elasticities
        return shown
    for prefix in ("", "robust_", "change_", "ratio_"):
        if prefix + "sd" in table or prefix + "upper" in table:
            names = [prefix + field for field in ("mean", "sd", "lower", "upper", "null_sd")]
            errors |= dict.fromkeys([*names, prefix[:-1]], error_of(table, prefix))
    errors |= {name: table[name] for name in table.filter(regex=r"(^|_)p_(value|holm|bh)$")}
    for name in errors.keys() & set(table.columns):
        columns = (x.to_numpy(float, na_value=np.nan) for x in (table[name], errors[name]))
        shown[name] = pd.Series(list(map(Measured, *columns)), table.index, object)
    return shown


def cell(value: object) -> str:
    """One entry of a table. What was not computed is a dash."""
    if pd.isna(value):
        return "–"
    if isinstance(value, Measured):
        return rounded(value, value.error)
    return number(value) if isinstance(value, float | np.floating) else str(value)


def has_labels(table: pd.DataFrame) -> bool:
    """Whether the index means something."""
    return table.index.name is not None


def with_exact_ids(table: pd.DataFrame) -> pd.DataFrame:
    """A table of pairs with its ids as text, if they would otherwise be rounded as numbers are."""
    sides = [name for name in ("treated", "control", "period") if name in table]
    return table.assign(**{x: table[x].map(id_text) for x in sides if table[x].dtype.kind == "f"})


def table_text(table: pd.DataFrame) -> str:
    """An indented table."""
    cells = (
        as_shown(table).map(cell).rename(index=id_text if table.index.name == "period" else cell)
    )
    if "" in cells:  # a column of labels, whose indents mean something
        cells[""] = cells[""].str.ljust(cells[""].str.len().max())
    return textwrap.indent(cells.to_string(index=has_labels(table), index_names=False), "  ")


def shown(sections: Iterable[Section]) -> list[Section]:
    """The sections that have any content."""
    return [section for section in sections if section.table is not None or section.lines]


def render(sections: Iterable[Section]) -> str:
    """Sections as text."""
    blocks = []
    for title, table, lines in shown(sections):
        body = [] if table is None else [table_text(table)]
        blocks.append("\n".join([title, *body, *(f"  {line}" for line in lines)]))
    return "\n\n".join(blocks)


def printable(text: str) -> str:
    """With what the console cannot show spelt out, so that printing it never fails."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"

    def spelt(character: str) -> str:
        if character.encode(encoding, "ignore"):
            return character
        greek = unicodedata.name(character, "").partition("GREEK SMALL LETTER ")[2].lower()
        return _LOOK_ALIKES.get(character) or greek or ascii(character)[1:-1]

    return text.translate({ord(character): spelt(character) for character in set(text)})


def parameters(model: BorderModel) -> dict[str, str]:
    """The hyperparameters that are in use, by name."""
    return {
        name: ", ".join(map(number, np.ravel(leaf)))
        for name, _, leaf in leaves_of(model)
        if np.any(leaf)
    }
