"""Yes-or-no and count outcomes as shares or rates, each with its trials or exposure."""

import numpy as np
import pandas as pd

from georddjax._support.messages import option
from georddjax.columns.lookup import refuse_rows
from georddjax.columns.roles import Roles
from georddjax.geometry.places import neighbouring_pairs


def checked_events(
    roles: Roles, events: pd.Series, sizes: pd.Series | None, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """The events and their trials or exposures, once they are known to be possible."""
    name, binomial = f"Outcome {events.name!r}", roles.family == "binomial"
    if binomial and sizes is None:
        advice = "Recode an answer as 0 and 1. For successes, name the " + option("trials") + "."
        refuse_rows(events, ~events.isin([0, 1]), f"{name} is neither 0 nor 1", advice)
    why = "A count cannot be. If these are differences of a running total, correct that total."
    refuse_rows(events, events < 0, f"{name} is negative", why)
    if sizes is None:
        return events.to_numpy(), np.ones(len(events))
    column, correct = f"Column {sizes.name!r}", "Correct those rows."
    refuse_rows(sizes, sizes < 0, f"{column} is negative", correct)
    if binomial and events.max() <= 1 and fractional(events).any():
        notes.append(f"{name} lies between 0 and 1, and was taken as the share of {sizes.name!r}.")
        events = events * sizes
    elif binomial:
        why = "Give the number of successes, or their share: a percentage divided by 100."
        refuse_rows(events, fractional(events), f"{name} is not a whole number", why)
        refuse_rows(events, events > sizes, f"{name} exceeds its trials, {sizes.name!r},", correct)
    elif fractional(events).any():
        notes.append(
            f"{name} is not a count, and was taken as an amount to divide by {sizes.name!r}. If it "
            "is a rate already, leave out " + option("exposure") + "."
        )
    if binomial:
        refuse_rows(sizes, fractional(sizes), f"{column} is not a whole number of trials", correct)
    unexposed = (sizes == 0) & (events > 0)
    refuse_rows(events, unexposed, f"{name} is positive where {sizes.name!r} is 0", correct)
    return events.to_numpy(), sizes.to_numpy()


def fractional(values: pd.Series | np.ndarray) -> np.ndarray:
    """Which values are not whole numbers."""
    return np.asarray(np.abs(values - np.round(values)) > 1e-6 * np.minimum(np.abs(values), 1))


def precisions(coords: np.ndarray, y: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Weights for shares or rates whose variance is proportional to 1/size + κ.

    Without the overdispersion κ, the largest units would be taken at their word. It is the value
    under which the differences between nearest neighbours are most likely.
    """
    order = np.lexsort([sizes, y, *coords.T])  # so that ties do not go by the order of the rows
    rows, other = (order[x] for x in neighbouring_pairs(coords[order]))
    squares, typical = (y[rows] - y[other]) ** 2, np.median(sizes)
    if np.ptp(sizes) == 0 or not squares.any():
        return sizes / typical
    candidates = np.geomspace(1e-2, 1e2, 25)[:, None]
    variances = typical / sizes[rows] + typical / sizes[other] + 2 * candidates
    losses = np.log(np.mean(squares / variances, axis=1)) + np.log(variances).mean(axis=1)
    kappa = candidates[np.argmin(losses), 0]
    return (1 + kappa) / (typical / sizes + kappa)
