"""What a table says of the units behind an estimate."""

import numpy as np
import pandas as pd

from georddjax.design.layout import SIDES
from georddjax.report.paper_table import CLUSTER_COUNTS
from georddjax.sample.sample import Sample


def side_columns(used: Sample) -> dict[str, float]:
    """Each side's count and weighted mean outcome, and the number of any clusters."""
    row, weights = dict[str, float](), used.weights if used.sizes is None else used.sizes
    for index, side in enumerate(SIDES):
        rows = used.region == index
        row[f"n_{side}"] = int(rows.sum())
        mean = np.average(used.y, weights=weights * rows) if rows.any() else np.nan
        row[f"mean_{side}"] = float(mean)
    for name, clusters in zip(CLUSTER_COUNTS, used.cluster_sets, strict=False):
        row[name] = len(pd.unique(clusters))
    return row
