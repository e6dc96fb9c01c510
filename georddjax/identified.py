"""Which jump the robust estimate is for, and where covariates leave it identified.

The pure functions and the choice of rows both follow these rules.
"""

import numpy as np

from georddjax._support.inputs import MIN_UNITS, Values
from georddjax._support.messages import option

DENSITY, INVERSE_VARIANCE = "density", "inverse_variance"  # the robust estimands
# A jump is identified where the mean `compared_share` of each side's nearest units is above this.
AROUND, LEAST_COMPARED = 6, 0.4


class NotIdentified(ValueError):
    """These units cannot carry this estimate, for the reason given.

    It is the only error that a table may turn into `<NA>`, and the table keeps the reason.
    """


def unexplained_side(columns: np.ndarray, is_treated: np.ndarray) -> tuple[np.ndarray, int]:
    """(n,) what a constant and the columns leave of the side, in its sds; and their rank."""
    side, centred = is_treated - is_treated.mean(), columns - columns.mean(axis=0)
    # What is left of a constant column is rounding, and must not be scaled up.
    centred /= np.linalg.norm(centred, axis=0) + 1e-6 * np.linalg.norm(columns, axis=0) + 1e-300
    fitted, _, rank, _ = np.linalg.lstsq(centred.T @ centred, centred.T @ side, rcond=1e-12)
    return (side - centred @ fitted) / max(side.std(), 1e-300), int(rank)


def compared_share(left: Values, side: Values) -> Values:
    """(n,) 1, or less where covariates leave under a quarter of a unit's centred `side`."""
    return ((4 * left / side) ** 2).clip(max=1)


def checked_estimand(estimand: str) -> str:
    """One of the two that the robust estimate has."""
    if not isinstance(estimand, str) or estimand not in (DENSITY, INVERSE_VARIANCE):
        raise ValueError(
            option("estimand") + f" must be {DENSITY!r} or {INVERSE_VARIANCE!r}, not {estimand!r}. "
            "Other averages along the border come from the cliff, as those of averages() do."
        )
    return estimand


def check_covariates(columns: np.ndarray, is_treated: np.ndarray) -> None:
    """Refuse covariates beside which no jump can be identified."""
    left, rank = unexplained_side(columns, is_treated)
    if len(columns) < rank + MIN_UNITS:
        raise NotIdentified(
            f"Too few units: {len(columns)} cannot carry an estimate with so many covariates. Use "
            "fewer, or widen the window."
        )
    if left.var() < 1e-8:
        raise NotIdentified(
            "The covariates determine the side, so their effects cannot be told from the jump. "
            "Leave out the one whose groups each lie on one side, or give it as the clusters."
        )
