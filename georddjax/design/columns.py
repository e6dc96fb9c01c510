"""Finding the columns and regions that a user names."""

import re
from collections.abc import Iterable
from typing import Any

import pandas as pd

from georddjax._support.messages import suggestion


def column(frame: pd.DataFrame, name: Any, role: str) -> pd.Series:
    """The one column of that name."""
    matches = [index for index, label in enumerate(frame.columns) if label == name]
    if not matches:
        raise ValueError(f"Unknown {role} column {name!r}. {suggestion(name, frame.columns)}")
    if len(matches) > 1:
        raise ValueError(f"There are {len(matches)} columns named {name!r}. Rename all but one.")
    return frame.iloc[:, matches[0]]


def id_text(value: Any) -> str:
    """One spelling for an id: 19, 19.0 and "19" are all "19"."""
    return re.sub(r"^(-?\d+)\.0*$", r"\1", str(value).strip())


def find_id(ids: Iterable[str], wanted: Any, where: str) -> str:
    """The id that `wanted` names. Leading zeros may be left off if that leaves one match."""
    options, text = sorted(set(ids), key=lambda id_: (len(id_), id_)), id_text(wanted)
    if text in options:
        return text
    padded = [id_ for id_ in options if text.isdigit() and id_.lstrip("0") == text.lstrip("0")]
    if len(padded) == 1:
        return padded[0]
    raise ValueError(f"Unknown region id {wanted!r} in {where}. {suggestion(text, options)}")
