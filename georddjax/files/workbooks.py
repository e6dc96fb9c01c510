"""The cells of Excel workbooks, with those number formats that change their meaning."""

import re
import warnings
from pathlib import Path
from typing import Any

import pandas as pd

from georddjax.files.cells import UNCOMPUTED, Percentage
from georddjax.files.headers import Row


def read_sheets(path: Path) -> dict[str, list[Row]]:
    """The rows of each sheet."""
    with path.open("rb") as file:
        start = file.read(2)
        if not start.startswith((b"PK", b"\xd0\xcf", b"\x09")):
            raise ValueError("It is not an Excel workbook. Give it the ending of its real format.")
        if start != b"PK":  # the old format, whatever the ending says
            book = pd.read_excel(path, None, header=None, dtype=object, keep_default_na=False)
            return {name: [*enumerate(x.to_numpy().tolist(), 1)] for name, x in book.items()}
        import openpyxl

        with warnings.catch_warnings(action="ignore"):  # of styles and extensions that it skips
            books = [openpyxl.load_workbook(file, True, data_only=x) for x in (True, False)]
            if not books[0].worksheets:
                raise ValueError(
                    'It shows no sheets, as a "Strict Open XML" file does. Save it as an ordinary '
                    "Excel workbook, or as CSV."
                )
            return {
                sheet.title: _rows(sheet, books[1][sheet.title]) for sheet in books[0].worksheets
            }


def _rows(sheet: Any, formulas: Any) -> list[Row]:
    """`formulas` is the same sheet as it was typed, which is read only if a cell seems empty."""
    for view in (sheet, formulas):
        view.reset_dimensions()  # some programs state them wrongly
    rows = [[_value(cell) for cell in row] for row in sheet.rows]
    if any(UNCOMPUTED in row for row in rows):
        for row, typed in zip(rows, formulas.rows, strict=True):
            pairs = zip(row, typed, strict=True)
            row[:] = [None if x is UNCOMPUTED and c.data_type != "f" else x for x, c in pairs]
    width = max(map(len, rows), default=0)
    return list(enumerate((row + [None] * (width - len(row)) for row in rows), 1))


def _value(cell: Any) -> Any:
    value = cell.value
    if cell.data_type == "e":  # such as #DIV/0!
        return None
    if cell.data_type != "n":
        return value
    if value is None:
        return UNCOMPUTED
    shown = cell.number_format or ""
    if "%" in re.sub(r'"[^"]*"|[\\_*].|\[[^\]]*\]', "", shown):  # a quoted % does not scale
        return Percentage(value)
    if re.fullmatch("00+", shown) and value >= 0 and value == int(value):
        return f"{int(value):0{len(shown)}d}"  # a code such as 01001
    return value
