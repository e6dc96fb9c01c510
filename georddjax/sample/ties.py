"""Rows that repeat the outcome of their place or area, which would tell a model that noise is 0."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from georddjax._support.inputs import MIN_UNITS
from georddjax._support.messages import counted, option
from georddjax.geometry.places import neighbouring_pairs, place_numbers
from georddjax.sample.groups import group_means
from georddjax.sample.variables import Rows

_AGREEMENT, _NEAR_CERTAINTY = 0.5, 0.75
_CHANCE = np.log(1e-6)
_FEWEST_PLACES = 3  # with fewer ties than this, a fit does not collapse


def copies(coords: np.ndarray, columns: Sequence[np.ndarray], rare: bool = False) -> np.ndarray:
    """The rows that copy an earlier one in place and `columns`, unless such ties could be chance.

    The first column is the outcome. Voters at one address often agree, and more often than their
    neighbours. Ties are copies only if rows at one place hardly ever differ, compared with rows at
    neighbouring places. `rare` also takes the ties that a rare event makes by its absence.
    """
    none = np.zeros(len(coords), bool)
    place = place_numbers(coords)
    crowd = np.bincount(place)
    if np.sum(crowd > 1) < _FEWEST_PLACES:
        return none
    value = pd.factorize(columns[0])[0]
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
    # A rare event is absent from most places, and so ties there with no copying at all.
    tied = rows.duplicated().to_numpy() & (alike == crowd[place])
    log_chance = np.log(np.bincount(value) / len(value))[value[tied]].sum()
    if not rare and between <= 0.95 and log_chance > _CHANCE:
        return none
    # Of a few possible values, some tie by chance. So a place that holds several keeps them all.
    repeated = pd.DataFrame(np.column_stack([place, *columns])).duplicated().to_numpy()
    return repeated & ((alike == crowd[place]) | (between > 0.95))


def without_copies(rows: Rows, notes: list[str]) -> Rows:
    """Less any `copies` within a period, such as a county that has a row for each of its pairs."""
    given, coords = rows.variables, rows.coords
    columns = [x for x in (given.y, rows.is_treated, given.weights, given.uptake) if x is not None]
    # The copy that stays is that of the first cluster, whatever the order of the rows.
    order = np.argsort(
        np.zeros(len(coords)) if given.clusters is None else given.clusters, kind="stable"
    )
    copied = np.zeros(len(coords), bool)
    if given.unit_names is not None:
        table = pd.DataFrame(np.column_stack([coords, *columns, np.asarray(given.times)]))
        copied[order] = table.assign(unit=given.unit_names).iloc[order].duplicated()
    else:
        if given.times is not None:  # each period has a map of its own, side by side
            coords = coords + np.outer(given.times, [3 * np.ptp(coords), 0])
        copied[order] = copies(coords[order], [values[order] for values in columns])
    if not copied.any():
        return rows
    notes.append(
        f"Left out {counted(copied.sum(), 'row')} that repeat the location and the outcome of an "
        "earlier row. Rows at one place hardly ever differ here, so they count as one. If they are "
        "separate observations, give one row for each place, with their number as its weight."
    )
    return rows.take(~copied)


def merged_areas(rows: Rows, notes: list[str]) -> Rows:
    """One row for each area, if the outcome was measured by area and then given to its units."""
    given, name = rows.variables, rows.variables.title()
    value = pd.factorize(np.round((given.y - given.y.min()) / np.ptp(given.y), 9))[0]
    # The commonest value may be a rare event's 0, whose ties show nothing.
    telling = value != np.bincount(value).argmax()
    if telling.sum() < 2 * MIN_UNITS or value.max() + 1 > 0.8 * len(value):
        return rows
    if given.clusters is not None and _is_constant_within(given.clusters, value, telling):
        area, where = given.clusters, f"within the clusters of {given.roles.cluster!r}"
    elif (agreement := _agreement(rows.coords, value, telling)) < _AGREEMENT:
        return rows
    elif value.max() >= 4:
        area, where = _patches(rows.coords, value), "across whole patches of neighbours"
    else:
        if agreement > _NEAR_CERTAINTY:
            notes.append(
                f"Warning: neighbours nearly always have the same value of {name!r}. If it was "
                "measured by area, the interval is too narrow: give one row for each area, or name "
                "the areas as " + option("cluster") + "."
            )
        return rows
    area = pd.factorize(2 * area + rows.is_treated)[0]
    notes.append(
        f"Left out all but one row for each of {counted(area.max() + 1, 'area')}, at its centre: "
        f"{name!r} has the same value {where}, so their {len(area):,} rows are not separate "
        "observations. If the outcome is known for each unit, use that."
    )
    return _one_for_each(rows, area)


def _is_constant_within(group: np.ndarray, value: np.ndarray, telling: np.ndarray) -> bool:
    shared = np.bincount(group)[group] > 1
    constant = len(pd.unique(group * (value.max() + 1) + value)) == len(pd.unique(group))
    return constant and np.sum(shared & telling) >= 2 * MIN_UNITS


def _agreement(coords: np.ndarray, value: np.ndarray, telling: np.ndarray) -> float:
    """How often the next place has the same value: 0 as by chance, and 1 for always."""
    first = np.flatnonzero(~pd.Series(place_numbers(coords)).duplicated().to_numpy())
    one, other = (first[x] for x in neighbouring_pairs(coords[first]))
    one, other = one[telling[one]], other[telling[one]]
    if len(one) < 2 * MIN_UNITS:
        return 0.0
    chance = np.mean(np.bincount(value)[value[one]]) / len(value)
    return float((np.mean(value[one] == value[other]) - chance) / (1 - chance))


def _patches(coords: np.ndarray, value: np.ndarray) -> np.ndarray:
    """(n,) numbers for the connected sets of places that have one value."""
    place = place_numbers(coords)
    node = pd.factorize(place * (value.max() + 1) + value)[0]
    first = np.unique(node, return_index=True)[1]
    near = KDTree(coords[first]).query(coords[first], min(12, len(first)))[1]
    links = np.nonzero(value[first][near] == value[first][:, None])
    graph = sparse.coo_array((np.ones(len(links[0])), (links[0], near[links])), 2 * (len(first),))
    return connected_components(graph, directed=False)[1][node]


def _one_for_each(rows: Rows, area: np.ndarray) -> Rows:
    """Each area's first row, with the means of its rows. Areas are numbered by their first rows."""
    means, given = group_means(area, np.ones(len(area))), rows.variables
    first = rows.take(~pd.Series(area).duplicated().to_numpy())
    clusters = first.variables.clusters
    variables = replace(
        first.variables,
        covariates=means @ given.covariates,
        weights=means @ given.weights,
        uptake=None if given.uptake is None else means @ given.uptake,
        clusters=None if clusters is None or np.bincount(clusters).max() <= 2 else clusters,
    )
    return Rows(means @ rows.coords, first.is_treated, means @ rows.distance, variables)
