"""From shapes to arrays: borders, sentinels and placebo splits. All of it runs on the host."""

from georddjax.geometry.borders import shared_border
from georddjax.geometry.lines import sentinels
from georddjax.geometry.splits import PlaceboSplits, placebo_splits

__all__ = ["PlaceboSplits", "placebo_splits", "sentinels", "shared_border"]
