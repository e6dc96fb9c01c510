"""The jump at each sentinel of the border, and its averages."""

import geopandas as gpd
import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from scipy.special import ndtr
from shapely import Geometry

from georddjax._support.inputs import check_count
from georddjax._support.messages import option
from georddjax.design.layout import SIDES
from georddjax.geometry.estimands import ESTIMANDS, estimand
from georddjax.geometry.falsification import distance_to_data
from georddjax.geometry.lines import sentinels
from georddjax.methods.arrays import at_the_border
from georddjax.methods.method import (
    Method,
    OwnEstimands,
    own_weightings,
    sentinel_table,
    with_interval,
)
from georddjax.sample.sample import Sample
from georddjax.splits import MAX_SENTINELS

_SENTINELS = 100
_NUGGET = 0.01  # of the variance: what lies between the model's knots, and no weights can cancel


def cliff_table(method: Method, sample: Sample, count: int = _SENTINELS) -> gpd.GeoDataFrame:
    """A row for each sentinel. One that is not `identified` has `<NA>`."""
    check_count(count, option("n_sentinels"), most=MAX_SENTINELS)
    cliff, gaps = method.cliff(sample, count), dict[str, np.ndarray](sparse=np.zeros(count, bool))
    for side, (nearest, limit) in gaps_to_units(sample, cliff.line, count).items():
        gaps |= {f"nearest_{side}": nearest, "sparse": gaps["sparse"] | (nearest > limit)}
    table = sentinel_table(sample, cliff.line, count).assign(**cliff.columns, **gaps)
    if cliff.is_identified is not None:
        table = table.astype(dict.fromkeys(cliff.columns, "Float64"))
        table["identified"] = cliff.is_identified
        table.loc[~cliff.is_identified, [*cliff.columns]] = pd.NA
    return table


def gaps_to_units(
    sample: Sample, line: Geometry, count: int
) -> dict[str, tuple[np.ndarray, float]]:
    """By side: how far each sentinel is from its units, and the limit beyond which it is sparse."""
    gaps = (distance_to_data(sample.coords[rows], sentinels(line, count)) for rows in sample.masks)
    return {
        side: (nearest, max(limit, line.length / 100))
        for side, (nearest, limit) in zip(SIDES, gaps, strict=True)
    }


def averages_table(method: Method, sample: Sample, own: OwnEstimands | None = None) -> pd.DataFrame:
    """A row for each estimand, whose weights w give the mean w'μ and the variance w'Σw."""
    cliff, table = method.cliff(sample, _SENTINELS), cliff_table(method, sample)
    known, given = table["mean"].notna().to_numpy(), own_weightings(own, table)
    for name in (name for name, weights in given.items() if weights[~known].any()):
        raise ValueError(
            f"The weights of {name!r} fall on sentinels where fixed effects take up the jump. "
            "Multiply them by the cliff's column 'identified'."
        )
    weightings = _weightings(sample, cliff.cov, known) | given
    weights = np.array([w / w.sum() for w in weightings.values()])
    mean = weights @ np.asarray(cliff.columns["mean"])
    sd = np.sqrt(np.sum(weights @ cliff.cov * weights, axis=1))
    columns = with_interval(mean, sd, method.level) | {"p_value": 2 * ndtr(-np.abs(mean) / sd)}
    return pd.DataFrame(columns, pd.Index(list(weightings), name="estimand"))


def _weightings(sample: Sample, cov: np.ndarray, known: np.ndarray) -> dict[str, np.ndarray]:
    """The six estimands on the `known` sentinels. Projected ones reach half of the units."""
    count, coords = len(cov), sample.coords[:: 1 + len(sample.coords) // 20_000]
    points = sentinels(sample.border, count)
    tree, best, among = KDTree(points), np.zeros(count), cov[known][:, known]
    best[known] = np.linalg.solve(among + _NUGGET * np.diag(np.diagonal(among)), known[known])
    units = np.bincount(tree.query(sample.coords)[1], at_the_border(sample), count)
    weightings: dict[str, np.ndarray] = dict(
        zip(ESTIMANDS, (np.ones(count), units, best), strict=False)
    )
    distance = float(np.median(sample.distance)) + sample.border.length / count
    for name in ESTIMANDS[3:]:
        land = sample.shapes or None
        at, weights = estimand(
            name, sample.border, coords, distance=distance, land=land, resolution=count
        )
        weightings[name] = np.bincount(tree.query(at)[1], weights, count)
    return {name: known * weights for name, weights in weightings.items()}
