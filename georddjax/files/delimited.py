"""Delimited text, in any common encoding and with any common separator."""

import codecs
import csv
import gzip
import io
import re
from collections.abc import Sequence
from itertools import islice
from pathlib import Path

import pandas as pd

from georddjax._support.messages import Notes
from georddjax.files.headers import HEADER_SEARCH, Row, find_header, table_from_rows

_MARKS = {  # the longer marks first, since they begin like the shorter ones
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SEPARATORS = ",;\t| "


def read_delimited(
    path: Path, wanted: Sequence[str], encoding: str | None, notes: Notes
) -> tuple[pd.DataFrame, str]:
    """A table of text cells, and its separator."""
    raw = path.read_bytes()
    raw = gzip.decompress(raw) if raw.startswith(b"\x1f\x8b") else raw
    text = _decode(raw, encoding, notes).lstrip("\ufeff").rstrip("\x1a")
    declared = re.match(r'"?sep=(.)"?\s', text)  # Excel's hint

    def score(separator: str) -> tuple[int, bool, int]:
        (names, cells), _ = find_header(_rows(text, separator, HEADER_SEARCH), wanted)
        return names, separator != " ", cells

    separator = declared[1] if declared else max(_SEPARATORS, key=score)
    return table_from_rows(_whole_rows(text, separator, notes), wanted, notes), separator


def _decode(raw: bytes, encoding: str | None, notes: Notes) -> str:
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    head = raw[:2000]
    if encoding is None and marked is None and b"\0" in head:
        even, odd = head[::2].count(0), head[1::2].count(0)
        if max(even, odd) < len(head) / 4 or min(even, odd) > len(head) / 20:
            raise ValueError("It is not a text file. Give it the ending of its real format.")
        marked = "utf-16-le" if odd > even else "utf-16-be"
    try:
        return raw.decode(encoding or marked or "utf-8")
    except LookupError:
        raise ValueError(f"Unknown encoding {encoding!r}. Try cp1252 or utf-8.") from None
    except UnicodeDecodeError as error:
        if encoding or marked:
            raise ValueError(f"It is not valid {error.encoding}. Name its --encoding.") from None
        if not raw.decode(errors="ignore").isascii():
            line = raw.count(b"\n", 0, error.start) + 1
            raise ValueError(
                f"It looks like UTF-8, but line {line} is not. Correct it, or give --encoding."
            ) from None
    notes.add(
        "The file is not UTF-8, and was read as Windows-1252. Numbers are not affected. If names "
        "look wrong, give --encoding."
    )
    try:
        return raw.decode("cp1252")
    except UnicodeDecodeError:
        return raw.decode("latin-1")


def _whole_rows(text: str, separator: str, notes: Notes) -> list[Row]:
    """All rows. A stray quote would swallow the lines up to the next, and is taken as text."""
    try:
        rows = _rows(text, separator, None)
    except ValueError as error:
        if (lines := _line_by_line(text, separator)) is None:
            raise error from None
    else:
        if '"' not in text or not any(_spans_rows(cells, separator) for _, cells in rows):
            return rows
        if (lines := _line_by_line(text, separator)) is None:
            number = next(number for number, cells in rows if _spans_rows(cells, separator))
            notes.warn(f"a quoted field in row {number} runs over what look like rows.")
            return rows
    notes.add("Some quotes are not closed on their line, and were read as part of the text.")
    return lines


def _spans_rows(cells: Sequence[str], separator: str) -> bool:
    least = len(cells) - 1
    return any(x.count(separator) >= least * x.count("\n") > 0 for x in cells if "\n" in x)


def _line_by_line(text: str, separator: str) -> list[Row] | None:
    """Each line as a row, if that gives all below the titles the same number of fields."""
    rows: list[Row] = []
    for number, line in enumerate(io.StringIO(text, newline=None), 1):
        try:
            rows += [(number, cells) for _, cells in _rows(line, separator, None)]
        except ValueError:
            rows.append((number, line.rstrip("\n").split(separator)))
    widths = [len(cells) for _, cells in rows if cells]
    body = widths[widths.index(widths[-1]) :]
    return rows if len(set(body)) == 1 and len(body) > len(widths) / 2 else None


def _rows(text: str, separator: str, limit: int | None) -> list[Row]:
    # A wrong separator can break the quoting, so only the full read insists on it.
    reader = csv.reader(
        io.StringIO(text, newline=None),
        delimiter=separator,
        skipinitialspace=True,
        strict=not limit,
    )
    rows: list[Row] = []
    usual_limit = csv.field_size_limit(2**31 - 1)  # a polygon as WKT can be of any length
    try:
        rows.extend(enumerate(islice(reader, limit), 1))
    except csv.Error as error:
        if limit is None:
            raise ValueError(f"Row {len(rows) + 1} has unbalanced quotes ({error}).") from None
    finally:
        csv.field_size_limit(usual_limit)
    return rows
