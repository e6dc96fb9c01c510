"""Numbers and categories from cells as people and spreadsheets write them."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from georddjax._support.messages import listed
from georddjax.design.columns import id_text

_MISSING = {"", ".", "na", "n/a", "#n/a", "nan", "null", "<na>"}
_CURRENCY = r"(?:US\$|R\$|[$€£¥₹]|USD|EUR|GBP|CHF)"
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?|[+-]?inf(inity)?", re.IGNORECASE)
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:([{other} '’])\d{{3}})(?:\1\d{{3}})*([{mark}]\d*)?")
    for mark, other in (".,", ",.")
}


def tidy(cell: Any) -> Any:
    """Text without stray spaces, and None for any spelling of a missing value."""
    if not isinstance(cell, str):
        return None if pd.isna(cell) else cell
    text = unicodedata.normalize("NFKC", cell).replace("\u200b", "").strip()
    return None if text.lower() in _MISSING else text


def as_number(text: str, mark: str) -> float | None:
    """The number that `text` means if the decimal mark is `mark`, or None."""
    if mark == "." and _PLAIN.fullmatch(text):
        return float(text)
    text = re.sub(r"""^'|^="(.*)"$""", r"\1", text.replace("−", "-"))  # spreadsheets' text guards
    text = re.sub(r"^\((.*)\)$", r"-\1", text)  # accountants' negatives
    text = re.sub(rf"^([+-]?){_CURRENCY} ?| ?(?:{_CURRENCY}|%)$", r"\1", text)
    if grouped := _GROUPED[mark].fullmatch(text):
        text = text.replace(grouped[1], "")
    if mark == ",":
        text = text.translate(str.maketrans(",.", ".,"))
    return float(text) if _PLAIN.fullmatch(text) else None


class Column:
    """A column's cells, and their readings with each decimal mark."""

    def __init__(self, values: pd.Series) -> None:
        self.name = values.name
        is_text = values.dtype == object or types.is_string_dtype(values)
        is_text &= not isinstance(values.dtype, pd.CategoricalDtype)
        self.values = values.astype(object).map(tidy).astype(object) if is_text else values
        texts = [x for x in self.values.unique() if isinstance(x, str)] if is_text else []
        self._readings = {mark: {text: as_number(text, mark) for text in texts} for mark in ".,"}

    def _decided_by(self, mark: str) -> list[str]:
        """The texts that are numbers with this decimal mark only."""
        ours, other = self._readings[mark], self._readings[",."[mark == ","]]
        return [text for text in ours if ours[text] is not None and other[text] is None]

    def marks(self) -> set[str]:
        """The decimal marks for which this column is evidence."""
        return {mark for mark in ".," if self._decided_by(mark)}

    def has_leading_zeros(self) -> bool:
        """Whether it holds codes such as "01"."""
        return any(re.fullmatch(r"0\d+", text) for text in self._readings["."])

    def numbers(self, decimal: str | None, usual: str | None, notes: list[str]) -> pd.Series:
        """Numbers in place of the texts that are numbers. Other texts stay, to be reported later.

        Args:
            decimal: The decimal mark that the user gave.
            usual: The mark of the rest of the file, if that is clear.
            notes: Receives what was assumed.
        """
        point, comma = self._readings.values()
        if not point:
            return self.values.infer_objects()
        unclear = [t for t in point if None not in (point[t], comma[t]) and point[t] != comma[t]]
        marks = self.marks()
        if decimal is None and len(marks) == 2:
            examples = listed(self._decided_by(mark)[0] for mark in ".,")
            raise ValueError(
                f"Column {self.name!r} mixes decimal points and commas: {examples}. Use one."
            )
        mark = decimal or next(iter(marks), usual)
        if mark is None and unclear:
            raise ValueError(
                f"In column {self.name!r}, {unclear[0]!r} could be {point[unclear[0]]:g} or "
                f"{comma[unclear[0]]:g}. Say which with --decimal . or --decimal ,"
            )
        reading = {t: x for t, x in self._readings[mark or "."].items() if x is not None}
        percentages = sum(text.endswith("%") for text in reading)
        if 0 < percentages < len(reading):
            raise ValueError(
                f"Column {self.name!r} has % on some numbers only. Use it on all or none."
            )
        dressed = next(
            (t for t in [*unclear, *reading] if t in reading and not _is_bare(t, reading[t])), None
        )
        if dressed is not None:
            notes.append(
                f"In column {self.name!r}, {dressed!r} was read as {reading[dressed]:.12g}."
            )
        read = self.values.map(lambda cell: reading.get(cell, cell))
        return read.infer_objects() if len(reading) == len(point) else read

    def categories(self) -> pd.Series:
        """The values as levels, with 1, 1.0 and "1" the same."""
        return self.values.map(id_text, na_action="ignore").astype("category")

    def check_spelling(self) -> None:
        """Refuse levels that differ only in case, which may or may not be the same."""
        seen: dict[str, str] = {}
        for text in self._readings["."]:
            if seen.setdefault(text.casefold(), text) != text:
                raise ValueError(
                    f"Column {self.name!r} has both {seen[text.casefold()]!r} and {text!r}. Spell "
                    "them alike, or name the column in --categorical to keep them apart."
                )

    def is_mostly_numbers(self) -> bool:
        """Whether most of its filled cells are numbers."""
        point, comma = self._readings.values()
        words = {text for text in point if point[text] is None and comma[text] is None}
        return not words or bool(np.mean(self.values.dropna().isin(words)) < 0.5)


def _is_bare(text: str, value: float) -> bool:
    return bool(_PLAIN.fullmatch(text)) and float(text) == value


def usual_mark(columns: Iterable[Column], separator: str | None) -> str | None:
    """The decimal mark of a file, if its numbers and its separator agree on one."""
    marks = set().union(*(column.marks() for column in columns))
    if marks == {","}:
        return ","
    # Semicolons suggest decimal commas, even if coordinates were pasted in with points.
    return "." if "," not in marks and separator != ";" and (marks or separator == ",") else None
