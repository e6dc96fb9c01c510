"""The step that tests whether units heap on one side of the border."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from shapely import Geometry

from georddjax.columns.counts import precisions
from georddjax.geometry.land import plots
from georddjax.gp.units import Units
from georddjax.workflows.estimate.jumps import robust_with_ratio
from georddjax.workflows.estimate.sample import AtBorder


def density_jump(
    border: Geometry,
    coords: np.ndarray,
    is_treated: np.ndarray,
    shapes: Sequence[Geometry],
    level: float,
) -> pd.Series:
    """The robust log rate ratio of the plots' counts, with their land as the exposure."""
    found = plots(border, coords, is_treated, shapes)
    rates = found.units / found.expected
    units = Units(found.centre, rates, weights=precisions(found.centre, rates, found.expected))
    at = AtBorder(units, np.abs(found.signed), found.signed > 0)
    return robust_with_ratio(at, level, rates, "poisson")[1].rename("density_test")
