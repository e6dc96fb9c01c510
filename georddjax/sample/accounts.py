"""What became of each row of the user's table."""

from collections.abc import Mapping

import geopandas as gpd
import numpy as np
import pandas as pd

from georddjax.design.layout import RASTER_NOTES, SIDES, LeftOut
from georddjax.sample.sample import Sample


def reasons(size: int, left_out: LeftOut, otherwise: str = "") -> np.ndarray:
    """(N,) the first reason given for each row."""
    reason = np.full(size, otherwise, object)
    for name, rows in reversed(left_out):
        reason[rows] = name
    return reason


def account(read: Sample, samples: Mapping[int, Sample], label: str = "") -> pd.DataFrame:
    """A row for each of the table's, as in `Estimate.rows`, for samples taken from rows `read`.

    A row is used if any sample uses it. The one that has it nearest its border describes it, and
    the column `label` gets that sample's key.
    """
    layout, size, groups = read.layout, len(read.layout.table), 0
    side, key, group = np.full((3, size), -1)
    distance, weight = np.full(size, np.inf), np.zeros(size)
    for number, sample in samples.items():
        rows, shares = sample.members.indices, sample.members.data
        unit, is_merged = sample.unit_of(rows), len(rows) > len(sample)
        far = layout.distance_to(sample.faced, rows) if is_merged else sample.distance[unit]
        nearer = far < distance[rows] if label else key[rows] < 0
        rows, unit = rows[nearer], unit[nearer]
        side[rows], key[rows], distance[rows] = sample.region[unit], number, far[nearer]
        weight[rows] = shares[nearer] * sample.weights[unit]
        group[rows], groups = (groups + unit, groups + len(sample)) if is_merged else (-1, groups)
    used, first = key >= 0, next(iter(samples.values()), read)
    if len(layout.names) == 2:  # the other rows have a side and a distance too
        rows = np.flatnonzero(~used & (layout.region >= 0))
        side[rows] = np.argsort(first.regions)[layout.region[rows]]
        distance[rows] = layout.distance_to(first.faced, rows)
    left_out = sum((sample.left_out for sample in samples.values()), read.left_out)
    columns = {
        "used": used,
        "reason": np.where(used, "", reasons(size, left_out, "no_estimate")),
        "side": np.array([*SIDES, None])[side],
        "distance": _unless(np.isinf(distance), distance),
        "weight": weight,
        "group": _unless(group < 0, group),
    }
    if label:
        columns |= {"region": np.array([*layout.ids, None], object)[layout.region]}
        columns |= {label: _unless(~used, key)}
    if RASTER_NOTES in layout.table.attrs and read.options.period in layout.table:
        columns |= {
            "period": layout.table[read.options.period].array
        }  # the user never had its rows
    return pd.DataFrame(columns).set_axis(layout.table.index)


def _unless(absent: np.ndarray, values: np.ndarray) -> pd.Series:
    """With `<NA>` for what a row does not have."""
    kind = "Float64" if values.dtype.kind == "f" else "Int64"
    return pd.Series(values, dtype=kind).mask(absent) if absent.any() else pd.Series(values)


def unit_table(sample: Sample, **columns: np.ndarray) -> gpd.GeoDataFrame:
    """A row for each unit, with the index and the geometry of its first row."""
    points = sample.layout.table
    table = pd.DataFrame(
        {"side": np.take(SIDES, sample.region), **columns}, points.index[sample.row]
    )
    if not sample.layout.is_located:
        return table
    return gpd.GeoDataFrame(table, geometry=points.geometry.array[sample.row])
