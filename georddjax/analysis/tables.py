"""Results of the pure functions as data frames."""

from collections.abc import Mapping
from typing import Any

import jax
import pandas as pd
from scipy.special import ndtri

from georddjax._support.inputs import is_finite, to_host
from georddjax._support.messages import option
from georddjax.border.averages import Effect
from georddjax.border.overturn import Overturn


def finite(tree: Any, what: str) -> Any:
    """`to_host`, with an error in place of any NaN."""
    if not is_finite(tree := to_host(tree)):
        raise RuntimeError(
            f"Could not compute {what}: a covariance matrix is numerically singular. Try a rougher "
            "kernel (" + option("kernel", "matern12") + "), or a model with a larger sigma_noise."
        )
    return tree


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


def rescaled(table: Any, slope: float) -> Any:
    """A table of effects on log odds or log rates, or an `Overturn`, as first-order differences."""
    if table is None or slope == 1:
        return table
    if isinstance(table, Overturn):
        sized = jax.tree.map(lambda field: slope * field, table.effect)
        return table.replace(effect=sized.replace(p_value=table.effect.p_value))
    names = ("mean", "sd", "lower", "upper", "null_sd", "residual", "influence")
    return table.assign(**{name: slope * table[name] for name in names if name in table})
