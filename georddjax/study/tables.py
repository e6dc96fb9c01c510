"""Results of the pure functions as data frames."""

from collections.abc import Mapping
from typing import Any

import geopandas as gpd
import pandas as pd
from scipy.special import ndtri

from georddjax.border.averages import Effect
from georddjax.study.sample import Sample


def with_interval(mean: Any, sd: Any, level: float) -> dict[str, Any]:
    """Columns for a normal posterior and its central interval."""
    half = ndtri((1 + level) / 2) * sd
    return {"mean": mean, "sd": sd, "lower": mean - half, "upper": mean + half}


def effect_columns(effect: Effect, level: float) -> dict[str, Any]:
    """The columns that describe an effect."""
    tested = {"p_value": effect.p_value, "null_sd": effect.null_sd}
    return with_interval(effect.mean, effect.sd, level) | tested


def effects_table(effects: Mapping[Any, Effect], level: float, index: str) -> pd.DataFrame:
    """A row for each effect."""
    rows = [effect_columns(effect, level) for effect in effects.values()]
    return pd.DataFrame(rows, index=pd.Index(list(effects), name=index))


def sentinel_table(sample: Sample) -> gpd.GeoDataFrame:
    """A row for each sentinel, located in the CRS of the user's points."""
    table = gpd.GeoDataFrame(
        {"distance": sample.distances, "piece": sample.pieces},
        geometry=gpd.points_from_xy(*(sample.sentinels + sample.origin).T),
        crs=sample.design.crs,
    ).rename_axis("sentinel")
    return table if table.crs is None else table.to_crs(sample.design.points.crs)
