"""Yes and no, however they are written."""

import re

import numpy as np
import pandas as pd

from georddjax._support.messages import counted
from georddjax.columns.lookup import id_text, refuse_rows

_ANSWERS = dict.fromkeys(("1", "true", "t", "yes", "y", "treated"), 1.0)
_ANSWERS |= dict.fromkeys(("0", "false", "f", "no", "n", "control"), 0.0)


def answer(value: object) -> float:
    """1 for yes, 0 for no, and NaN for anything else. A label may begin with its code: "2. No"."""
    return _ANSWERS.get(re.sub(r"^\[?\d+[].:)]? +", "", id_text(value).lower()), np.nan)


def answers(values: pd.Series) -> np.ndarray:
    """Each row's `answer`."""
    codes, levels = pd.factorize(values)
    return np.array([*map(answer, levels), np.nan])[codes]


def yes_or_no(values: pd.Series, role: str) -> np.ndarray:
    """A column as booleans."""
    if missing := values.isna().sum():
        raise ValueError(
            f"{role} {values.name!r} has missing values in {counted(missing, 'row')}. "
            "Remove those rows or fill them in."
        )
    read = answers(values)
    problem = f"{role} {values.name!r} must hold true or false, yes or no, or 1 or 0, but does not"
    refuse_rows(values, np.isnan(read), problem, "Recode those, or make them missing.")
    return read == 1
