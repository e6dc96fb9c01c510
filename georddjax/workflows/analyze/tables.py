"""Results of the pure functions as data frames."""

from collections.abc import Mapping
from typing import TypeVar

import jax
import pandas as pd
from jax import Array
from scipy.special import ndtri

from georddjax._support.inputs import is_finite, to_host
from georddjax._support.messages import option
from georddjax.rischard.averages import Effect

Tree = TypeVar("Tree")


class Unfittable(ValueError, RuntimeError):
    """The data cannot carry the papers' model, though they may carry the robust estimate."""


def finite(tree: Tree, what: str) -> Tree:
    """`to_host`, with an error in place of any NaN."""
    if not is_finite(tree := to_host(tree)):
        raise RuntimeError(
            f"Could not compute {what}: a covariance matrix is numerically singular. Try a rougher "
            "kernel (" + option("kernel", "matern12") + "), or a model with a larger sigma_noise."
        )
    return tree


def with_interval(mean: Array, sd: Array, level: float) -> dict[str, Array]:
    """Columns for a normal posterior and its central interval."""
    half = ndtri((1 + level) / 2) * sd
    return {"mean": mean, "sd": sd, "lower": mean - half, "upper": mean + half}


def effect_columns(effect: Effect, level: float) -> dict[str, Array]:
    """The columns that describe an effect."""
    tested = {"p_value": effect.p_value, "null_sd": effect.null_sd}
    return with_interval(effect.mean, effect.sd, level) | tested


def effects_table(effects: Mapping, level: float, index: str) -> pd.DataFrame:
    """A row for each effect."""
    rows = [effect_columns(effect, level) for effect in effects.values()]
    return pd.DataFrame(rows, index=pd.Index(list(effects), name=index))


def rescaled(table: pd.DataFrame, slope: float) -> pd.DataFrame:
    """A table of effects on log odds or log rates, as first-order differences."""
    names = ("mean", "sd", "lower", "upper", "null_sd", "residual")
    return table.assign(**{name: slope * table[name] for name in names if name in table})


def times(effect: Effect, factor: float) -> Effect:
    """An effect in other units, which has the same p-value."""
    return jax.tree.map(lambda field: factor * field, effect).replace(p_value=effect.p_value)
