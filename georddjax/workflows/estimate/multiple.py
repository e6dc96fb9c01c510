"""Tests that take several estimates together."""

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtri


def holm(p_values: np.ndarray) -> np.ndarray:
    """Holm's (1979) adjusted p-values, which control the chance of any false rejection."""
    order = np.argsort(p_values)
    adjusted = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1)[np.argsort(order)]


def holm_of(p_values: pd.Series) -> pd.Series:
    """`holm` over the rows that have a p-value."""
    known = p_values.dropna()
    adjusted = pd.Series(holm(known.to_numpy(float)), known.index, p_values.dtype)
    return adjusted.reindex(p_values.index)


def implied_sds(estimates: pd.DataFrame, level: float) -> np.ndarray:
    """Those of normal laws with the same intervals, which so keep any allowance for bias."""
    width = (estimates["upper"] - estimates["lower"]).to_numpy(float, na_value=np.nan)
    return width / (2 * ndtri((1 + level) / 2))


def equality_test(estimates: pd.DataFrame, level: float) -> dict[str, float]:
    """Wald's test that independent estimates are of one effect."""
    bounded = estimates[np.isfinite(implied_sds(estimates, level))]
    if len(bounded) < 2:
        return {"groups": len(bounded)}
    centres = ((bounded["lower"] + bounded["upper"]) / 2).to_numpy(float)
    precisions = implied_sds(bounded, level) ** -2.0
    statistic = precisions @ (centres - np.average(centres, weights=precisions)) ** 2
    p_value = chdtrc(len(bounded) - 1, statistic)
    return {"groups": len(bounded), "statistic": statistic, "p_value": p_value}
