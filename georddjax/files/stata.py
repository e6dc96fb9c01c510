"""Stata files: their numbers, with the value labels kept beside them."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from georddjax.files.headers import matches

VALUE_LABELS = "value_labels"  # the key in a table's attrs of {column: {code: label}}


def read_stata(path: Path, wanted: Sequence[str]) -> pd.DataFrame:
    """The codes of every column, with the labels of the codes in the `wanted` columns."""
    with pd.read_stata(path, convert_categoricals=False, iterator=True) as reader:
        table, label_sets = reader.read(), reader.value_labels()
    used = [label for name in wanted for label in matches(table, name)] if label_sets else []
    table.attrs[VALUE_LABELS] = {name: _labels(path, table[name], label_sets) for name in used}
    return table


def _labels(path: Path, codes: pd.Series, label_sets: dict[str, dict]) -> dict[Any, str]:
    # pandas tells which labels belong to a column only by applying them.
    try:
        with warnings.catch_warnings(action="ignore"):
            shown = pd.read_stata(path, columns=[codes.name])[codes.name]
    except ValueError:  # it refuses labels that repeat, so they are in a set that has repeats
        sets = [x for x in label_sets.values() if len(set(x.values())) < len(x)]
        found = [{code: x[code] for code in codes.dropna().unique() if code in x} for x in sets]
        fullest = max(found, key=len)
        return fullest if len(found) == 1 else dict.fromkeys(fullest, "")
    if not isinstance(shown.dtype, pd.CategoricalDtype):
        return {}
    return {code: text for code, text in zip(codes, shown, strict=True) if isinstance(text, str)}
