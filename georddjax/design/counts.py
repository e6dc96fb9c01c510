"""Yes-or-no and count outcomes as shares or rates, each with its trials or exposure."""

import numpy as np
import pandas as pd

from georddjax._support.messages import option
from georddjax.design.columns import refuse_rows
from georddjax.design.roles import Roles
from georddjax.geometry.places import neighbouring_pairs


def checked_sizes(roles: Roles, events: pd.Series, sizes: pd.Series | None) -> np.ndarray:
    """The trials or exposures, once they and the `events` are known to be possible."""
    name, family = f"Outcome {events.name!r}", roles.family
    advice: str
    if family == "binomial" and sizes is None:
        advice = "For a number of successes, name the column of " + option("trials") + "."
        refuse_rows(events, ~events.isin([0, 1]), f"{name} is neither 0 nor 1", advice)
    advice = "A count cannot be. If these are differences of a running total, correct that total."
    refuse_rows(events, events < 0, f"{name} is negative", advice)
    advice = "Give the number of events, and their base as " + option(roles.size) + "."
    refuse_rows(events, _fractional(events), f"{name} is not a whole number", advice)
    if sizes is None:
        return np.ones(len(events))
    column, advice = f"Column {sizes.name!r}", "Correct those rows."
    refuse_rows(sizes, sizes < 0, f"{column} is negative", advice)
    if family == "binomial":
        refuse_rows(sizes, _fractional(sizes), f"{column} is not a whole number of trials", advice)
        refuse_rows(events, events > sizes, f"{name} exceeds its trials, {sizes.name!r},", advice)
    unexposed = (sizes == 0) & (events > 0)
    refuse_rows(events, unexposed, f"{name} is positive where {sizes.name!r} is 0", advice)
    return sizes.to_numpy()


def _fractional(values: pd.Series) -> pd.Series:
    return (values - values.round()).abs() > 1e-6


def precisions(coords: np.ndarray, y: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Weights for shares or rates whose variance is proportional to 1/size + κ.

    Without the overdispersion κ, the largest units would be taken at their word. It is the value
    under which the differences between nearest neighbours are most likely.
    """
    rows, other = neighbouring_pairs(coords)
    squares, typical = (y[rows] - y[other]) ** 2, np.median(sizes)
    if np.ptp(sizes) == 0 or not squares.any():
        return sizes / typical
    candidates = np.geomspace(1e-2, 1e2, 25)[:, None]
    variances = typical / sizes[rows] + typical / sizes[other] + 2 * candidates
    losses = np.log(np.mean(squares / variances, axis=1)) + np.log(variances).mean(axis=1)
    kappa = candidates[np.argmin(losses), 0]
    return (1 + kappa) / (typical / sizes + kappa)
