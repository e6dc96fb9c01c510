"""Groups of units that share a shock, from a column of ids."""

import numpy as np
import pandas as pd

from georddjax._support.messages import option


def cluster_numbers(ids: pd.Series) -> np.ndarray:
    """Each row's cluster, numbered from 0."""
    numbers, names = pd.factorize(ids, sort=True)
    if len(names) == len(ids):
        raise ValueError(
            f"Every row is a cluster of its own in {ids.name!r}, so a shock cannot be told from "
            "noise. Name a column of larger groups, or leave out " + option("cluster") + "."
        )
    return numbers
