"""The steps along the border: the jump at each sentinel, and its averages."""

from collections.abc import Callable, Mapping

import geopandas as gpd
import numpy as np
import pandas as pd
from jax.typing import ArrayLike
from scipy.spatial import KDTree
from scipy.special import ndtr, ndtri
from shapely import Geometry

from georddjax._support.inputs import check_count, checked, is_finite, to_host
from georddjax._support.messages import option
from georddjax.design.layout import SIDES
from georddjax.geometry.estimands import ESTIMANDS, estimand
from georddjax.geometry.lines import sentinel_positions, sentinels
from georddjax.geometry.shifted import distance_to_data
from georddjax.robust.cliff import RobustCliff, cliff_of
from georddjax.robust.homogeneity import homogeneity_p_value
from georddjax.sample.identification import are_identified
from georddjax.sample.sample import Sample
from georddjax.splits import MAX_SENTINELS
from georddjax.workflows.estimate.arrays import at_the_border, sides_of

OwnEstimands = Mapping[str, ArrayLike | Callable[[gpd.GeoDataFrame], ArrayLike]]
_NUGGET = 0.01  # of the variance: what lies between the model's knots, and no weights can cancel


def find_cliff(sample: Sample, count: int, level: float) -> RobustCliff:
    """`robust_cliff` at `count` evenly spaced sentinels."""
    check_count(count, option("n_sentinels"), most=MAX_SENTINELS)
    points = sentinels(sample.border, count) - sample.origin
    found = to_host(cliff_of(sides_of(sample), points, level))
    if not is_finite(found):
        raise ValueError("Too few units lie near the border to follow the jump along it.")
    return found


def homogeneity(sample: Sample) -> pd.Series:
    """The p-value for a jump that is level along the border."""
    sides = sides_of(sample)
    points = sentinels(sample.border, 100) - sample.origin
    p_value = float(homogeneity_p_value(sides, points))
    if np.isnan(p_value):
        raise ValueError("Too few units lie near the border to follow the jump along it.")
    return pd.Series({"p_value": p_value}, name="homogeneity")


def cliff_table(sample: Sample, cliff: RobustCliff) -> gpd.GeoDataFrame:
    """A row for each sentinel. One that is not `identified` has `<NA>`."""
    names = ("mean", "sd", "lower", "upper", "band_lower", "band_upper")
    columns = {name: getattr(cliff, name) for name in names}
    gaps = gaps_to_units(sample, sample.border, len(cliff.mean))[0]
    table = sentinel_table(sample, sample.border, len(cliff.mean)).assign(**columns, **gaps)
    if sample.identified_share < 1:
        table = table.astype(dict.fromkeys(names, "Float64"))
        table["identified"] = are_identified(sample, len(table))
        table.loc[~table["identified"], [*names]] = pd.NA
    return table


def sentinel_table(sample: Sample, line: Geometry, count: int) -> gpd.GeoDataFrame:
    """A row for each of `count` sentinels on a line, in the CRS of the user's points."""
    points, distances, pieces = sentinel_positions(line, count)
    located = gpd.points_from_xy(*points.T, crs=sample.layout.plane.crs)
    table = gpd.GeoDataFrame({"distance": distances, "piece": pieces}, geometry=located)
    table = table.rename_axis("sentinel")
    return table if table.crs is None else table.to_crs(sample.layout.table.crs)


def gaps_to_units(
    sample: Sample, line: Geometry, count: int
) -> tuple[dict[str, np.ndarray], list[float]]:
    """Columns that say how far each sentinel is from each side's units; and each side's limit."""
    points, limits = sentinels(line, count), []
    columns = {"sparse": np.zeros(count, bool)}
    for side, rows in zip(SIDES, sample.masks, strict=True):
        gaps, limit = distance_to_data(sample.coords[rows], points)
        limits.append(max(limit, line.length / 100))
        columns[f"nearest_{side}"] = gaps
        columns["sparse"] |= gaps > limits[-1]
    return columns, limits


def own_weightings(given: OwnEstimands | None, table: gpd.GeoDataFrame) -> dict[str, np.ndarray]:
    """Check the user's weights on the sentinels of a table, calling those that are functions."""
    weightings = {}
    for name, weights in (given or {}).items():
        if name in ESTIMANDS:
            raise ValueError(f"{name!r} is a built-in estimand. Give your own another name.")
        values = weights(table.copy()) if callable(weights) else weights
        weightings[name] = np.asarray(checked(values, "weights", len(table)), float)
        if abs(weightings[name].sum()) <= 1e-12 * np.abs(weightings[name]).sum():
            raise ValueError(f"The weights of {name!r} sum to 0, so they give no average.")
    return weightings


def averages_table(
    sample: Sample, cliff: RobustCliff, own: OwnEstimands | None, level: float
) -> pd.DataFrame:
    """A row for each estimand."""
    cov = np.asarray(cliff.cov)
    table = cliff_table(sample, cliff)
    known, given = table["mean"].notna().to_numpy(), own_weightings(own, table)
    for name in (name for name, weights in given.items() if weights[~known].any()):
        raise ValueError(
            f"The weights of {name!r} fall on sentinels where fixed effects take up the jump. "
            "Multiply them by the cliff's column 'identified'."
        )
    weightings = _weightings(sample, cov, known) | given
    weights = np.array([w / w.sum() for w in weightings.values()])
    mean, sd = weights @ cliff.mean, np.sqrt(np.sum(weights @ cov * weights, axis=1))
    half = ndtri((1 + level) / 2) * sd
    columns = {"mean": mean, "sd": sd, "lower": mean - half, "upper": mean + half}
    columns["p_value"] = 2 * ndtr(-np.abs(mean) / sd)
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
