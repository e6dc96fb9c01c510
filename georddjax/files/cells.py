"""Numbers and categories from cells as people and spreadsheets write them."""

import re
import unicodedata
from collections.abc import Container, Iterable, Mapping

import numpy as np
import pandas as pd
from pandas.api import types

from georddjax._support.messages import Notes, listed
from georddjax.columns.encoding import answer
from georddjax.columns.lookup import id_text, id_texts, plain_values, refuse_rows

_MISSING = {"", ".", "na", "n/a", "#n/a", "nan", "null", "<na>"}
_CURRENCY = r"(?:US\$|R\$|[$€£¥₹]|USD|EUR|GBP|CHF)"
_ODD_WIDTH = re.compile(r"[\xa0\u2000-\u200a\u202f\u205f\u3000\uff00-\uffef]+")
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?|[+-]?inf(inity)?", re.IGNORECASE)
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:([{other} '’])\d{{3}})(?:\1\d{{3}})*([{mark}]\d*)?")
    for mark, other in (".,", ",.")
}


UNCOMPUTED = "=formula without a value"  # stands for such a cell of a workbook


class Percentage(float):
    """A number that a workbook shows as a percentage: 0.12 for 12%."""


def tidy(cell: object, missing: Container[str] = _MISSING) -> object:
    """Text without stray spaces, and None for any spelling of a `missing` value."""
    if not isinstance(cell, str):
        return None if pd.isna(cell) else cell
    # Not NFKC throughout, which would make 1201 of a footnoted 120¹, and m2 of m².
    text = _ODD_WIDTH.sub(lambda match: unicodedata.normalize("NFKC", match[0]), cell)
    text = unicodedata.normalize("NFC", text).replace("\u200b", "").strip()
    return None if text.lower() in missing else text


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


class ReadColumn:
    """A column's cells, and their readings with each decimal mark."""

    def __init__(
        self, values: pd.Series, labels: Mapping[float, str] | None = None, has_nulls: bool = False
    ) -> None:
        """If its format `has_nulls`, no text is needed to mark a missing value."""
        values = plain_values(values)
        self.name, self.labels = values.name, labels or {}
        self._raw, self._has_nulls = values, has_nulls
        if values.dtype == object:
            advice = "Open the workbook in a spreadsheet and save it, so that they are."
            problem = f"Column {self.name!r} has formulas that were never computed"
            refuse_rows(
                values.mask(values.eq(UNCOMPUTED), "="), values.eq(UNCOMPUTED), problem, advice
            )
        is_text = values.dtype == object or types.is_string_dtype(values)
        is_text &= not isinstance(values.dtype, pd.CategoricalDtype)
        self.values = values
        if is_text:  # not with map, which would make floats of percentages and of long ids
            self.values = pd.Series([*map(tidy, values)], values.index, object, self.name)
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

    def numbers(self, decimal: str | None, usual: str | None, notes: Notes) -> pd.Series:
        """Numbers in place of the texts that are numbers. Other texts stay, to be reported later.

        Args:
            decimal: The decimal mark that the user gave.
            usual: The mark of the rest of the file, if that is clear.
            notes: Receives what was assumed.
        """
        point, comma = self._readings.values()
        if not point:
            self._on_one_scale({}, notes)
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
        reading = self._on_one_scale(reading, notes)
        dressed = next(
            (t for t in [*unclear, *reading] if t in reading and not _is_bare(t, reading[t])), None
        )
        if dressed is not None:
            notes.add(f"In column {self.name!r}, {dressed!r} was read as {reading[dressed]:.12g}.")
        read = self.values.map(lambda cell: reading.get(cell, cell))
        return read.infer_objects() if len(reading) == len(point) else read

    def _on_one_scale(self, reading: dict[str, float], notes: Notes) -> dict[str, float]:
        """The texts' numbers, with percentages on the scale of the cells that are not text."""
        if self.values.dtype != object:
            return reading
        shares = [cell for cell in self.values if isinstance(cell, Percentage)]
        typed = [text for text in reading if "%" in text]
        if not shares and not typed:
            return reading
        bare = {
            row: reading.get(cell, cell)
            for row, cell in self.values.items()
            if type(cell) in (int, float) or (cell in reading and "%" not in cell)
        }
        # Beside cells that hold 0.12 for 12%, a bare 0.15 is a share. A bare 15 may not be one.
        largest = max(1, *map(abs, shares)) if shares else 0
        if unclear := [row for row, value in bare.items() if abs(value) > largest]:
            raise ValueError(
                f"Column {self.name!r} has % on some numbers only, and not on "
                f"{bare[unclear[0]]:g} in row {unclear[0]}. Use it on all or none."
            )
        if not shares:
            return reading
        notes.add(
            f"Column {self.name!r} has cells formatted as percentages, so it was read in shares: "
            f"{100 * shares[0]:g}% as {shares[0]:g}."
        )
        return reading | {text: reading[text] / 100 for text in typed}

    def is_labelled(self) -> bool:
        """Whether every value is a code with a label."""
        return bool(self.labels) and bool(self.values.dropna().isin(list(self.labels)).all())

    def named(self) -> pd.Series:
        """The labels in place of the codes, if they tell all the codes apart."""
        names = set(self.labels.values()) - {""}
        distinct = self.is_labelled() and len(names) == len(self.labels)
        return self.values.map(self.labels) if distinct else self.values

    def categories(self) -> pd.Series:
        """The values as levels, with 1, 1.0 and "1" the same."""
        values, codes = self.named(), [*self._readings["."]]
        # NA is Naples or Namibia, where the format has nulls or the other names are such codes.
        if codes and (self._has_nulls or all(re.fullmatch("[A-Z]{2}", x) for x in codes)):
            missing = {""} if self._has_nulls else _MISSING - {"na"}
            values = pd.Series(
                [tidy(x, missing) for x in self._raw], values.index, object, self.name
            )
        if self.labels and values is not self.values and not codes:  # in their codes' order
            names = [id_text(self.labels[code]) for code in sorted(self.labels)]
            return id_texts(values).astype(
                pd.CategoricalDtype([*dict.fromkeys(names)], ordered=True)
            )
        return id_texts(values).astype("category")

    def reads_na_as_missing(self) -> bool:
        """Whether `categories` takes a text NA, which could be a name, for a missing value."""
        is_na = self._raw.astype(object).eq("NA").to_numpy()
        return bool(is_na.any() and self.categories()[is_na].isna().all())

    def as_answers(self) -> pd.Series | None:
        """The labels in place of the codes, if they include yes and no. 1 is often yes, 2 no."""
        words = {answer(text) for text in self.labels.values() if not text.strip().isdigit()}
        return self.values.map(lambda x: self.labels.get(x, x)) if {0, 1} <= words else None

    def is_in_percent(self) -> bool:
        """Whether `numbers` gives 12 for 12%."""
        typed = any("%" in text for text in self._readings["."])
        return typed and not any(isinstance(cell, Percentage) for cell in self.values)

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


def usual_mark(columns: Iterable[ReadColumn], separator: str | None) -> str | None:
    """The decimal mark of a file, if its numbers and its separator agree on one."""
    marks = set().union(*(column.marks() for column in columns))
    if marks == {","}:
        return ","
    # Semicolons suggest decimal commas, even if coordinates were pasted in with points.
    return "." if "," not in marks and separator != ";" and (marks or separator == ",") else None
