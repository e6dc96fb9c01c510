"""From shapes to arrays: borders, sentinels, estimands and placebo splits, all on the host."""

from georddjax.geometry.borders import shared_border
from georddjax.geometry.cells import plan_cells, plan_placebo_cells
from georddjax.geometry.estimands import estimand
from georddjax.geometry.falsification import shifted_splits
from georddjax.geometry.lines import sentinels, signed_distance
from georddjax.splits import PlaceboSplits, placebo_splits

__all__ = [
    "PlaceboSplits",
    "estimand",
    "placebo_splits",
    "plan_cells",
    "plan_placebo_cells",
    "sentinels",
    "shared_border",
    "shifted_splits",
    "signed_distance",
]
