"""The step that tests whether units heap on one side of the border."""

from typing import Any

import numpy as np
import pandas as pd

from georddjax.analysis.robust import robust_with_ratio
from georddjax.design.counts import precisions
from georddjax.geometry.land import plots
from georddjax.gp.units import Units


def density_jump(
    border: Any, coords: np.ndarray, is_treated: np.ndarray, shapes: Any, level: float
) -> pd.Series:
    """The robust log rate ratio of the plots' counts, with their land as the exposure."""
    found = plots(border, coords, is_treated, shapes)
    rates = found.units / found.expected
    units = Units(found.centre, rates, weights=precisions(found.centre, rates, found.expected))
    at_border = (units, found.signed, found.signed > 0)
    return robust_with_ratio(*at_border, level, rates, "poisson")[1].rename("density_test")
