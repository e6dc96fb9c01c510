"""Rows that repeat another's location and outcome, which would tell a fit that noise is 0."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from georddjax._support.messages import counted
from georddjax.design.variables import Variables
from georddjax.geometry.places import place_numbers

_FEWEST_PLACES = 3  # with fewer ties than this, a fit does not collapse


def copies(coords: np.ndarray, columns: Sequence[np.ndarray]) -> np.ndarray:
    """The rows that copy an earlier one in place and `columns`, unless such ties could be chance.

    Voters at one address often agree, and more often than their neighbours. Ties are copies only if
    rows at one place hardly ever differ, compared with rows at neighbouring places.
    """
    none = np.zeros(len(coords), bool)
    place = place_numbers(coords)
    crowd = np.bincount(place)
    if np.sum(crowd > 1) < _FEWEST_PLACES:
        return none
    value = (
        pd.DataFrame(np.column_stack(columns)).groupby([*range(len(columns))]).ngroup().to_numpy()
    )
    rows = pd.DataFrame({"place": place, "value": value})
    alike = rows.groupby(["place", "value"])["place"].transform("size").to_numpy()
    # The chance that two rows of a place differ, and that two of neighbouring places do.
    within = 1 - np.bincount(place, alike - 1) / np.maximum(crowd * (crowd - 1), 1)
    places = coords[np.unique(place, return_index=True)[1]]
    beside = rows.assign(place=KDTree(places).query(places, 2)[1][place, 1])
    matches = beside.join(rows.value_counts(), on=["place", "value"])["count"].fillna(0).to_numpy()
    between = 1 - np.mean(matches / crowd[beside["place"]])
    if within[crowd > 1].mean() >= 0.15 * between:
        return none
    # Of a few possible values, some tie by chance. So a place that holds several keeps them all.
    return rows.duplicated().to_numpy() & ((alike == crowd[place]) | (between > 0.95))


def without_copies(
    coords: np.ndarray, region: np.ndarray, variables: Variables, notes: list[str]
) -> Variables:
    """The variables less any `copies`. `coords` and `region` are over all the table's rows."""
    given = (
        region[variables.kept],
        variables.y,
        variables.weights,
        variables.uptake,
        variables.clusters,
    )
    copied = copies(coords[variables.kept], [values for values in given if values is not None])
    if not copied.any():
        return variables
    notes.append(
        f"Left out {counted(copied.sum(), 'row')} that repeat the location and the outcome of an "
        "earlier row. Rows at one place hardly ever differ here, so they count as one. If they are "
        "separate observations, give one row for each place, with their number as its weight."
    )
    return variables.take(~copied)
