"""A column that is said to hold distances to the border, and whether it can."""

from collections.abc import Hashable

import numpy as np

from georddjax._support.messages import Message, Notes, counted, listed, number, option

_FEW_CODES = 3
_USUAL_CODES = [-1, *(sign * (10**digits - 1) for digits in range(1, 8) for sign in (1, -1))]
_AS_MISSING = "If that is a code for none found, make those distances missing."


def sides_by_sign(signed: np.ndarray, name: Hashable, notes: Notes) -> np.ndarray:
    """(n,) 0 for the treated rows, which are those at 0 or more, and 1 for the others."""
    if not (np.any(signed < 0) and np.any(signed > 0)):
        raise ValueError(
            f"The distances in {name!r} all have one sign, so they do not tell the sides. If the "
            "border is not at 0, subtract its position. Otherwise name the column of sides, with "
            + Message("treated=", "--treatment")
            + "."
        )
    if codes := _codes(signed):
        notes.warn(f"the only negative distances in {name!r} are {codes}. {_AS_MISSING}")
    else:
        _warn_of_heaps(signed, name, notes)
    if on_it := np.sum(signed == 0):
        notes.add(f"Counted {counted(on_it, 'row')} at a distance of 0 as treated.")
    return 1 * (signed < 0)


def check_distances(
    signed: np.ndarray, is_treated: np.ndarray, name: Hashable, treated: Hashable, notes: Notes
) -> None:
    """Compare the distances, with or without a sign, with the column of sides."""
    sides = signed[is_treated], signed[~is_treated]
    if not all(map(len, sides)):
        return
    if all(np.any(side > 0) for side in sides) and (codes := _codes(signed)):
        raise ValueError(
            f"The distances in {name!r} have no sign on either side, but include {codes}. "
            + _AS_MISSING
        )
    _warn_of_heaps(signed, name, notes)
    agree = ((signed > 0) == is_treated)[signed != 0]
    has_sign = np.any(signed < 0) and np.any(signed > 0)
    wrong = min(agree.sum(), (~agree).sum()) if has_sign else 0
    low, high = sorted(sides, key=np.median)
    is_off_centre = wrong > 0.01 * len(signed) if has_sign else low.max() * high.min() > 0
    if is_off_centre and low.max() <= high.min() and np.ptp(signed) > 0:
        raise ValueError(
            f"Column {name!r} is no distance to the border: {treated!r} changes where it is about "
            f"{number((low.max() + high.min()) / 2)}, and the two sides' values do not overlap. "
            "Subtract that threshold, so that the border is at 0."
        )
    if wrong:
        notes.warn(
            f"column {treated!r} disagrees with the sign of {name!r} for "
            f"{counted(wrong, 'unit')}, and was followed. If the border only shifts who is "
            "treated, leave it out here, and give it as " + option("fuzzy") + "."
        )
    elif is_off_centre and np.quantile(low, 0.9) < np.quantile(high, 0.1):
        notes.warn(
            f"the two sides' distances in {name!r} hardly overlap, so one side is extrapolated "
            "far. If the column is a position, and the border is not at 0, subtract that threshold."
        )


def _codes(signed: np.ndarray) -> str:
    """The negative values, if they are so few beside the others that they look like codes."""
    negative, positive = (np.unique(signed[rows]) for rows in (signed < 0, signed > 0))
    is_few = len(negative) <= min(_FEW_CODES, len(positive) / 10)
    is_heap = np.sum(signed < 0) > len(negative) or np.all(negative == np.round(negative))
    return listed(f"{x:g}" for x in negative) if is_few and is_heap else ""


def _warn_of_heaps(signed: np.ndarray, name: Hashable, notes: Notes) -> None:
    """Of values such as −999 that are far commoner than any other, or lie far beyond them all."""
    values, counts = np.unique(signed[~np.isnan(signed)], return_counts=True)
    if (is_usual := np.isin(values, _USUAL_CODES)).mean() < 0.2:
        is_far = np.abs(values) > 5 * np.abs(values[~is_usual]).max()
        if len(odd := values[is_usual & (is_far | (counts > 5 * counts[~is_usual].max()))]):
            codes = listed(f"{x:.0f}" for x in odd)
            notes.warn(f"the distances in {name!r} stand out at {codes}. {_AS_MISSING}")
