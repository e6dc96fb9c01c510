"""Groups of units that share a shock, from a column of ids."""

import numpy as np
import pandas as pd

from georddjax._support.messages import counted, option

MIN_CLUSTERS = 5


def cluster_numbers(ids: pd.Series) -> np.ndarray:
    """Each row's cluster, numbered from 0."""
    numbers, names = pd.factorize(ids, sort=True)
    if len(names) == len(ids):
        raise ValueError(
            f"Every row is a cluster of its own in {ids.name!r}, so a shock cannot be told from "
            "noise. Name a column of larger groups, or leave out " + option("cluster") + "."
        )
    return numbers


def check_clusters(numbers: np.ndarray, region: np.ndarray, name: object) -> None:
    """Refuse clusters that cannot show how large the shocks are."""
    by_region = pd.Series(numbers).groupby(region).nunique()
    if (by_region == 1).all() and len(np.unique(numbers)) > 1:
        raise ValueError(
            f"Each {'side' if len(by_region) == 2 else 'region'} is one cluster in {name!r}, so "
            "their shocks cannot be told from the jump. "
            "Name a column of smaller groups, such as villages or schools."
        )
    if (count := len(np.unique(numbers))) < MIN_CLUSTERS:
        raise ValueError(
            f"Too few clusters: {name!r} has {counted(count, 'cluster')}, and at least "
            f"{MIN_CLUSTERS} are needed to estimate their variance. Name smaller groups."
        )
