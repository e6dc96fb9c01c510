"""The cells of Excel workbooks, with those number formats that change their meaning."""

import re
import warnings
from pathlib import Path
from typing import Any

import pandas as pd

from georddjax.files.cells import Percentage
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

        sheets = {}
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions that it skips
            for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
                sheet.reset_dimensions()  # some programs state them wrongly
                rows = [[_value(cell) for cell in row] for row in sheet.rows]
                width = max(map(len, rows), default=0)
                padded = (row + [None] * (width - len(row)) for row in rows)
                sheets[sheet.title] = list(enumerate(padded, 1))
    return sheets  # type: ignore[return-value]


def _value(cell: Any) -> Any:
    value = cell.value
    if cell.data_type == "e":  # such as #DIV/0!
        return None
    if value is None or cell.data_type != "n":
        return value
    shown = cell.number_format or ""
    if "%" in re.sub(r'"[^"]*"|[\\_*].|\[[^\]]*\]', "", shown):  # a quoted % does not scale
        return Percentage(value)
    if re.fullmatch("00+", shown) and value >= 0 and value == int(value):
        return f"{int(value):0{len(shown)}d}"  # a code such as 01001
    return value
