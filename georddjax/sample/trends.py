"""What time does to all rows alike, and how long a unit's own noise lasts."""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from georddjax.sample.groups import group_means


def without_period_effects(
    columns: np.ndarray,
    weights: np.ndarray,
    group: np.ndarray,
    period: np.ndarray,
    phase: np.ndarray,
    is_treated: np.ndarray,
) -> np.ndarray:
    """(n, k) columns less what is common to each row's period, but for its mean over the phase.

    Otherwise groups that are seen in different periods would differ by the general trend. The
    regression has a level for each group, and a term for the policy, so that no period takes it up.
    """
    rows, weights = np.arange(len(period)), weights * (group >= 0)
    periods = sparse.csr_array((np.ones(len(period)), (rows, period)))
    terms = sparse.hstack([periods, sparse.csr_array(1.0 * (is_treated & (phase > 0))[:, None])])
    terms, means = sparse.csr_array(terms), group_means(group, weights)
    shares, weighted = means @ terms, terms.T @ sparse.diags_array(weights)
    totals = shares.T @ sparse.diags_array(np.bincount(group[group >= 0], weights[group >= 0]))
    if shares.nnz > 0.1 * np.prod(shares.shape):  # as in a balanced panel
        shares, totals = shares.toarray(), totals.toarray()
    right = weighted @ columns - totals @ (means @ columns)
    effects = _solved(weighted @ terms, totals, shares, right)[period]
    for same in (phase > 0, phase < 0):
        effects[same] -= np.average(effects[same], 0, weights[same])
    return columns - effects


def _solved(
    gram: sparse.sparray,
    totals: sparse.sparray | np.ndarray,
    shares: sparse.sparray | np.ndarray,
    right: np.ndarray,
) -> np.ndarray:
    """(gram − totals @ shares)⁻¹ right, without that matrix: it is quadratic in the periods."""
    size = np.maximum(gram.diagonal(), 1e-300)
    product = LinearOperator(
        gram.shape, lambda x: gram @ x - totals @ (shares @ x) + 1e-12 * size * x
    )
    scaling = sparse.diags_array(1 / np.where(size > 1e-300, size, 1))
    return np.column_stack([cg(product, b, rtol=1e-11, M=scaling)[0] for b in right.T])


def persistence(y: np.ndarray, weights: np.ndarray, units: np.ndarray, time: np.ndarray) -> float:
    """The autoregression's φ: squared steps over two periods are 1 + φ times those over one."""
    rows = pd.DataFrame({"y": y, "noise": 1 / weights, "unit": units, "time": time})
    squares = []
    for lag in (1, 2):
        pairs = rows.merge(rows.assign(time=time + lag), on=["unit", "time"])
        steps = pairs["y_x"] - pairs["y_y"]
        steps -= steps.groupby(pairs["time"]).transform("mean")
        squares.append((steps**2 / (pairs["noise_x"] + pairs["noise_y"])).mean())
    known = squares[0] > 0 and squares[1] > 0
    return float(np.clip(squares[1] / squares[0] - 1, 0, 0.9)) if known else 0.0


def serial_variances(
    loadings: np.ndarray, units: np.ndarray, time: np.ndarray, phi: float
) -> np.ndarray:
    """For each unit, the variance of its rows' noise times their loadings, if it follows φ."""
    total, carried, last = np.zeros((3, units.max() + 1))
    order = np.argsort(time, kind="stable")
    for rows in np.split(order, 1 + np.flatnonzero(np.diff(time[order]))):
        unit, now, own = units[rows], time[rows[0]], loadings[rows]
        earlier = carried[unit] * phi ** (now - last[unit])
        total[unit] += own * (own + 2 * earlier)
        carried[unit], last[unit] = earlier + own, now
    return total
