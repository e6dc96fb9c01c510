"""The checks that a report has, in its order. Its files and its plain data follow from this."""

from collections.abc import Callable
from typing import NamedTuple

import pandas as pd

from georddjax.checks.along import averages_table
from georddjax.checks.falsification import balance_table, donut_table, placebo_table, shifted_table
from georddjax.methods.method import Method
from georddjax.sample.sample import Sample


class Check(NamedTuple):
    """A table, and how a report shows it. Any `attrs["notes"]` of the table follow the reading."""

    name: str  # of its files, and in the plain data
    table: Callable[[Method, Sample], pd.DataFrame]
    title: str
    reading: str
    is_of_covariates: bool = False  # and so needs some, and does not concern the outcome
    is_shown: bool = True  # or else the page has only its sentences


def _averages(method: Method, sample: Sample) -> pd.DataFrame:
    table, p_value = averages_table(method, sample), method.homogeneity_p_value(sample)
    table.attrs["notes"] = [f"Test that the jump is level along the border: p = {p_value:.2g}."]
    table.attrs["tests"] = {"homogeneity_p_value": p_value}
    return table


CHECKS = (
    Check(
        "averages",
        _averages,
        "Averages of the robust jump along the border",
        "They differ only if the jump varies. Choose one before you look at them.",
    ),
    Check(
        "placebo",
        placebo_table,
        "Placebo borders, by the robust test",
        "These are straight lines through each side, where nothing should jump.",
        is_shown=False,
    ),
    Check(
        "balance",
        balance_table,
        "Balance: the robust jump in each covariate",
        "Nothing that was fixed before the policy should jump.",
        is_of_covariates=True,
    ),
    Check(
        "donut",
        donut_table,
        "Donut: the robust jump without the nearest units",
        "The estimate should not move by several sds. Radii are in the unit of a window.",
    ),
    Check(
        "shifted_borders",
        shifted_table,
        "Shifted borders: the robust jump at copies of the border within each side",
        "There should be none. Distances are in the unit of a window.",
    ),
    Check(
        "power",
        lambda method, sample: method.power(sample, None),
        "Power of the robust test",
        "The chance of finding each effect, and the smallest that is found 80% of the time.",
    ),
)
STACKED_CHECKS = (
    Check(
        "stacked_balance",
        balance_table,
        "Balance: the stacked regression of each covariate",
        "Nothing that was fixed before the policy should jump with the treatment.",
        is_of_covariates=True,
    ),
)
