"""Tables as people type them: header rows, and delimited text in any common encoding."""

import codecs
import csv
import gzip
import io
import re
import unicodedata
from collections.abc import Iterable, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from georddjax._support.messages import Notes, counted, listed, suggestion

NumberedRow = tuple[int, Sequence[Any]]  # its number in the file, and its cells
HEADER_SEARCH = 100  # rows
LONGITUDES, LATITUDES = ("longitude", "lon", "lng", "long"), ("latitude", "lat")
EASTINGS = ("x", "easting", "x_coord", "point_x")
NORTHINGS = ("y", "northing", "y_coord", "point_y")
SHAPES = ("geometry", "wkt", "geom", "the_geom")
_MARKS = {  # the longer marks first, since they begin like the shorter ones
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SEPARATORS = ",;\t| "


def plain_name(name: Any) -> str:
    """Without differences of case, spaces, underscores and hyphens."""
    return re.sub(r"[\s_\-\u200b\ufeff]+", "", unicodedata.normalize("NFKC", str(name))).casefold()


def matches(columns: Iterable[Any], name: str) -> list[Any]:
    """The columns of exactly that name, or else those of the same plain name."""
    columns = list(columns)
    exact = [label for label in columns if str(label) == name]
    return exact or [label for label in columns if plain_name(label) == plain_name(name)]


def resolve(columns: pd.Index, name: str, role: str) -> Any:
    """The one column that `name` means."""
    labels = matches(columns, name)
    if not labels:
        raise ValueError(f"Unknown {role} column {name!r}. {suggestion(name, columns)}")
    if len(labels) > 1:
        raise ValueError(
            f"The {role} column {name!r} could be {listed(labels)}. Rename all but one."
        )
    return labels[0]


def columns_in_use(columns: Iterable[str], wanted: Sequence[str]) -> list[str]:
    """The columns that are `wanted` or may locate the rows. The others need not be readable."""
    names = {*map(plain_name, (*wanted, *LONGITUDES, *LATITUDES, *EASTINGS, *NORTHINGS, *SHAPES))}
    return [label for label in columns if plain_name(label) in names]


def with_names(table: pd.DataFrame, columns: Iterable[str]) -> pd.DataFrame:
    """With an empty column for each that was not read, so that messages can suggest it."""
    unread = pd.DataFrame(None, table.index, [x for x in columns if x not in table], "float32")
    return pd.concat([table, unread], axis=1)


def choose_table(names: Sequence[Any], given: str | None, kind: str) -> Any:
    """The layer, sheet or file that was `given`, or else the only one."""
    if given is not None and given not in names:
        raise ValueError(f"It has no {kind} {given!r}. {suggestion(given, names)}")
    if given is None and len(names) != 1:
        raise ValueError(
            f"It has {len(names)} {kind}s that could be meant: {listed(names)}. Choose one with "
            "--layer for the points, or --regions-layer."
        )
    return names[0] if given is None else given


def is_blank(cell: Any) -> bool:
    """Whether a cell is empty."""
    return not cell.strip() if isinstance(cell, str) else bool(pd.isna(cell))


def header_score(cells: Sequence[Any], wanted: Sequence[str]) -> tuple[int, int]:
    """How much a row looks like the header: the wanted names that it has, then its filled cells."""
    names = {plain_name(cell) for cell in cells if not is_blank(cell)}
    present = sum(plain_name(name) in names for name in wanted)
    return present if len(names) > 1 else 0, sum(not is_blank(cell) for cell in cells)


def find_header(rows: Sequence[NumberedRow], wanted: Sequence[str]) -> tuple[tuple[int, int], int]:
    """The best score among the first rows, and the position of the first row that has it."""
    scores = [header_score(cells, wanted) for _, cells in rows[:HEADER_SEARCH]] or [(0, 0)]
    return max(scores), scores.index(max(scores))


def table_from_rows(
    rows: Sequence[NumberedRow], wanted: Sequence[str], notes: Notes
) -> pd.DataFrame:
    """The rows below the header, indexed by their number in the file."""
    filled = [row for row in rows if not all(map(is_blank, row[1]))]
    _, position = find_header(filled, wanted)
    body = filled[position + 1 :]
    if not body:
        raise ValueError("It has no rows of data below a header.")
    number, header = filled[position]
    if position:
        notes.add(f"Skipped {counted(position, 'row')} above the header in row {number}.")
    if empty := body[-1][0] - number - len(body):
        notes.add(f"Skipped {counted(empty, 'empty row')}.")

    width = len(header)
    for number, cells in body:
        if len(cells) > width and not all(map(is_blank, cells[width:])):
            raise ValueError(
                f"Row {number} has {len(cells)} fields, but the header has {width}. Is there a "
                "separator in a value that is not in quotes?"
            )
    values = [[*cells[:width], *[None] * (width - len(cells))] for _, cells in body]
    names = ["" if is_blank(name) else str(name).strip() for name in header]
    return pd.DataFrame(values, [number for number, _ in body], names, dtype=object)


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


def _whole_rows(text: str, separator: str, notes: Notes) -> list[NumberedRow]:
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


def _line_by_line(text: str, separator: str) -> list[NumberedRow] | None:
    """Each line as a row, if that gives all below the titles the same number of fields."""
    rows: list[NumberedRow] = []
    for number, line in enumerate(io.StringIO(text, newline=None), 1):
        try:
            rows += [(number, cells) for _, cells in _rows(line, separator, None)]
        except ValueError:
            rows.append((number, line.rstrip("\n").split(separator)))
    widths = [len(cells) for _, cells in rows if cells]
    body = widths[widths.index(widths[-1]) :]
    return rows if len(set(body)) == 1 and len(body) > len(widths) / 2 else None


def _rows(text: str, separator: str, limit: int | None) -> list[NumberedRow]:
    # A wrong separator can break the quoting, so only the full read insists on it.
    reader = csv.reader(
        io.StringIO(text, newline=None),
        delimiter=separator,
        skipinitialspace=True,
        strict=not limit,
    )
    rows: list[NumberedRow] = []
    usual_limit = csv.field_size_limit(2**31 - 1)  # a polygon as WKT can be of any length
    try:
        rows.extend(enumerate(islice(reader, limit), 1))
    except csv.Error as error:
        if limit is None:
            raise ValueError(f"Row {len(rows) + 1} has unbalanced quotes ({error}).") from None
    finally:
        csv.field_size_limit(usual_limit)
    return rows
