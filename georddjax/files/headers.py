"""Column names as people type them, and the table beneath a header row."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

from georddjax._support.messages import Notes, counted, listed, suggestion

Row = tuple[int, Sequence[Any]]  # its number in the file, and its cells
HEADER_SEARCH = 100  # rows
LONGITUDES, LATITUDES = ("longitude", "lon", "lng", "long"), ("latitude", "lat")
EASTINGS = ("x", "easting", "x_coord", "point_x")
NORTHINGS = ("y", "northing", "y_coord", "point_y")
SHAPES = ("geometry", "wkt", "geom", "the_geom")


def plain_name(name: Any) -> str:
    """Without differences of case, spaces, underscores and hyphens."""
    return re.sub(r"[\s_\-\u200b\ufeff]+", "", unicodedata.normalize("NFKC", str(name))).casefold()


def matches(columns: Iterable[Any], name: str) -> list[Any]:
    """The columns of exactly that name, or else those of the same plain name."""
    columns = list(columns)
    exact = [label for label in columns if str(label) == name]
    return exact or [label for label in columns if plain_name(label) == plain_name(name)]


def resolve(columns: Iterable[Any], name: str, role: str) -> Any:
    """The one column that `name` means."""
    columns = list(columns)
    found = matches(columns, name)
    if not found:
        raise ValueError(f"Unknown {role} column {name!r}. {suggestion(name, columns)}")
    if len(found) > 1:
        raise ValueError(
            f"The {role} column {name!r} could be {listed(found)}. Rename all but one."
        )
    return found[0]


def in_use(columns: Iterable[str], wanted: Sequence[str]) -> list[str]:
    """The columns that are `wanted` or may locate the rows. The others need not be readable."""
    names = {*map(plain_name, (*wanted, *LONGITUDES, *LATITUDES, *EASTINGS, *NORTHINGS, *SHAPES))}
    return [label for label in columns if plain_name(label) in names]


def with_names(table: pd.DataFrame, columns: Iterable[str]) -> pd.DataFrame:
    """With an empty column for each that was not read, so that messages can suggest it."""
    unread = pd.DataFrame(None, table.index, [x for x in columns if x not in table], "float32")
    return pd.concat([table, unread], axis=1)


def choose(names: Sequence[Any], given: str | None, kind: str) -> Any:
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
    found = sum(plain_name(name) in names for name in wanted)
    return found if len(names) > 1 else 0, sum(not is_blank(cell) for cell in cells)


def find_header(rows: Sequence[Row], wanted: Sequence[str]) -> tuple[tuple[int, int], int]:
    """The best score among the first rows, and the position of the first row that has it."""
    scores = [header_score(cells, wanted) for _, cells in rows[:HEADER_SEARCH]] or [(0, 0)]
    return max(scores), scores.index(max(scores))


def table_from_rows(rows: Sequence[Row], wanted: Sequence[str], notes: Notes) -> pd.DataFrame:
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
