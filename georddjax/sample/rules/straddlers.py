"""Units of a panel so near the border that errors in their coordinates carry them across it."""

import numpy as np
import pandas as pd

from georddjax._support.messages import option, switch
from georddjax.columns.lookup import refuse_rows
from georddjax.sample.groups import numbered, varies_within
from georddjax.sample.rules.reused_ids import unit_moves, within_a_place
from georddjax.sample.sample import Sample

_USUAL = 5  # times the median move, up to which a move is one of those errors


def without_straddlers(sample: Sample) -> Sample:
    """Their side is unknown. Forced, it leaves out every unit that changes side."""
    if sample.ids is None or not (crossing := varies_within(sample.ids, sample.region)).any():
        return sample
    if not sample.forces("straddlers"):
        moves = unit_moves(sample)
        furthest = pd.Series(moves).groupby(sample.ids).transform("max").to_numpy()
        limit = max(within_a_place(sample), _USUAL * float(np.median(moves)))
        nearest = pd.Series(sample.distance).groupby(sample.ids).transform("min").to_numpy()
        crossing &= (nearest < furthest) & (furthest <= limit)
    if not crossing.any() or _twice_in_a_period(sample).any():
        return sample
    why = f"of units that lie on both sides of the border in turn, {sample.first_of(crossing)}."
    return sample.leave_out(crossing, "straddlers", why)


def checked_units(sample: Sample) -> Sample:
    """Refuses ids that do not each name one unit, with one side and one cluster."""
    if sample.ids is None:
        return sample
    ids, unit = sample.column(sample.roles.unit_id), f"A unit of {sample.roles.unit_id!r}"
    refuse_rows(
        ids,
        _twice_in_a_period(sample),
        f"{unit} appears more than once in a period of {sample.roles.period!r},",
        "If it names groups, such as counties, give it as "
        + option("cluster")
        + " and leave out "
        + option("unit_id")
        + ". Otherwise keep one row for each unit and period.",
    )
    advice = "Correct those rows, or give them new ids."
    or_else = " To leave out those units, pass " + switch("straddlers", True) + "."
    ways = zip(sample.cluster_sets, sample.roles.clusters, strict=False)
    clusters = [
        ("cluster", x, f" A cluster of {name!r} must hold whole units.") for x, name in ways
    ]
    for what, values, more in [("side", sample.region, or_else), *clusters]:
        refuse_rows(
            ids, varies_within(sample.ids, values), f"{unit} changes {what},", advice + more
        )
    return sample


def _twice_in_a_period(sample: Sample) -> np.ndarray:
    visit = numbered(sample.ids, sample.time)
    return np.bincount(visit)[visit] > 1
