"""Stata files: their numbers, with the value labels kept beside them."""

import warnings
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from georddjax.files.headers import in_use, matches, with_names

VALUE_LABELS = "value_labels"  # the key in a table's attrs of {column: {code: label}}


def read_stata(path: Path, wanted: Sequence[str]) -> pd.DataFrame:
    """The codes of the columns in use, with the labels of those that are `wanted`."""
    with pd.read_stata(path, convert_categoricals=False, iterator=True) as reader:
        names = list(reader.variable_labels())
        table = with_names(reader.read(columns=in_use(names, wanted) or None), names)
        label_sets = reader.value_labels()
    used = [label for name in wanted for label in matches(table, name)] if label_sets else []
    table.attrs[VALUE_LABELS] = {name: _labels(path, table[name]) for name in used}
    return table


def _labels(path: Path, codes: pd.Series) -> dict[float, str]:
    # pandas tells which labels belong to a column only by applying them, which it refuses to do
    # if they repeat. So each is first made unique, in the sets that the reader will apply.
    with pd.read_stata(path, iterator=True) as reader, warnings.catch_warnings(action="ignore"):
        for labels in reader.value_labels().values():
            labels.update({code: f"{code} {text}" for code, text in labels.items()})
        shown = reader.read(columns=[codes.name])[codes.name]
    if not isinstance(shown.dtype, pd.CategoricalDtype):
        return {}
    pairs = zip(codes, shown, strict=True)
    return {code: text.partition(" ")[2] for code, text in pairs if isinstance(text, str)}
