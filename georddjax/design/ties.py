"""Rows that repeat another's location and outcome, which would tell a fit that noise is 0."""

import numpy as np
import pandas as pd
from scipy.spatial import KDTree


def copies(coords: np.ndarray, region: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The rows that copy an earlier one, or none at all if such ties could well be chance.

    Voters at one address often agree, but so do their neighbours. Ties are copies only if rows at
    one place differ less than half as often as rows at neighbouring places do.
    """
    table = pd.DataFrame(np.column_stack([coords, region, y]))
    revisits = table.duplicated(table.columns[:-1]).to_numpy()
    tied = table.duplicated().to_numpy() if revisits.any() else revisits
    if not tied.any() or (~revisits).sum() < 2:
        return np.zeros(len(y), bool)
    places, first = coords[~revisits], y[~revisits]
    probed = slice(None, None, 1 + len(places) // 20_000)
    differ = first[probed] != first[KDTree(places).query(places[probed], 2)[1][:, 1]]
    # Each pair of rows at one place, drawn as neighbours in the order of the table.
    previous = table.groupby(list(table.columns[:-1]))[table.columns[-1]].shift().to_numpy()
    return tied & (np.mean(y[revisits] != previous[revisits]) < differ.mean() / 2)
