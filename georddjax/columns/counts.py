"""Yes-or-no and count outcomes as shares or rates, each with its trials or exposure."""

import numpy as np
import pandas as pd

from georddjax._support.messages import Notes, option
from georddjax.columns.lookup import refuse_rows
from georddjax.columns.roles import Roles


def checked_events(
    roles: Roles, events: pd.Series, sizes: pd.Series | None, notes: Notes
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
        notes.add(f"{name} lies between 0 and 1, and was taken as the share of {sizes.name!r}.")
        events = events * sizes
    elif binomial:
        why = "Give the number of successes, or their share: a percentage divided by 100."
        refuse_rows(events, fractional(events), f"{name} is not a whole number", why)
        refuse_rows(events, events > sizes, f"{name} exceeds its trials, {sizes.name!r},", correct)
    elif fractional(events).any():
        notes.add(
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
