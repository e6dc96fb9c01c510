"""The step that tests whether units heap on one side of the border."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from shapely import Geometry

from georddjax.geometry.land import plots
from georddjax.gp.units import Units
from georddjax.identified import INVERSE_VARIANCE
from georddjax.robust.arguments import checked_sides
from georddjax.robust.ratio import jump_and_log_ratio
from georddjax.sample.rules.weights import precisions
from georddjax.workflows.estimate.arrays import by_side
from georddjax.workflows.estimate.jumps import as_row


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
    sides, far, levels = (by_side(x, found.signed > 0) for x in (units, abs(found.signed), rates))
    # The question is whether units heap anywhere, and not how much on average.
    checked = checked_sides(sides[0], sides[1], far, estimand=INVERSE_VARIANCE)
    ratio = jump_and_log_ratio(checked, levels, "poisson", level)[1]
    return as_row(ratio).rename("density_test")
