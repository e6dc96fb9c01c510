"""The rules on where rows lie: the window, strays, cut shapes, and stretches without units."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import shapely

from georddjax._support.inputs import MIN_UNITS
from georddjax._support.messages import Notes, counted, length, number, option
from georddjax.design.design import check_side_sizes
from georddjax.design.layout import Layout
from georddjax.geometry.borders import facing
from georddjax.geometry.lines import minority_shares
from georddjax.identified import NotIdentified
from georddjax.sample.sample import Sample

_MOST_CUT = 0.05  # of a unit's area; less is put down to how the lines were drawn


# Rows further from the border than the user's window.


def within_window(sample: Sample, reason: str = "window") -> Sample:
    """Refuses a window that leaves too few units, and names one that would not."""
    if (window := sample.window) is None:
        return sample
    sides = [sample.distance[sample.region == side] for side in (0, 1)]
    counts, unit = [np.sum(side <= window) for side in sides], sample.layout.distance_unit
    if len(sample.regions) == 2 and min(counts) < MIN_UNITS <= min(map(len, sides)):
        least = max(np.sort(side)[MIN_UNITS - 1] for side in sides)
        raise NotIdentified(
            f"Too few units: a window of {number(window)} {unit} holds "
            f"{counted(counts[0], 'treated unit')} and {counted(counts[1], 'control unit')}, and "
            f"each side needs at least {MIN_UNITS}. Widen "
            + option("window")
            + f" well beyond {number(least)} {unit}."
        )
    return sample.leave_out(sample.distance > window, reason)


# Rows that lie absurdly far from the rest. A design finds them, as its own outline needs that.


def with_any_strays(layout: Layout, rules: Mapping[str, bool]) -> Layout:
    """With the strays put back, if the rule is off."""
    if rules.get("strays", True):
        return layout
    others = tuple(entry for entry in layout.left_out if entry[0] != "strays")
    notes = Notes(note for note in layout.notes if note.rule != "strays")
    why = "far from all other units, and with no side or no place on the map."
    return replace(layout, left_out=others, notes=notes).leave_out(
        layout.region < 0, "outside", why
    )


# Polygons and lines that the border cuts, whose outcome mixes the two sides.


def without_cut_shapes(sample: Sample) -> Sample:
    """Forced, it leaves out a shape however little of it is cut off."""
    if sample.whole_border is None:
        return sample
    layer, cut = sample.layout.table.geometry.iloc[sample.row], np.zeros(len(sample), bool)
    if (extended := shapely.get_dimensions(layer.to_numpy()) > 0).any():
        shares = minority_shares(sample.whole_border, sample.layout.plane.shapes(layer[extended]))
        cut[extended] = shares > (1e-6 if sample.forces("cut_shapes") else _MOST_CUT)
    if not cut.any():
        return sample
    why = f"whose shape the border cuts, {sample.first_of(cut)}: such a unit is partly treated."
    return sample.leave_out(cut, "cut_shapes", why)


# Stretches of the border that have units on one side only, such as a coast.


def along_faced_border(sample: Sample) -> Sample:
    """With distances to the other stretches. Forced, it trims even those that do no harm."""
    if (whole := sample.whole_border) is None:
        return sample
    count, before = len(sample), None
    # Longer distances put rows outside the window, and the border is judged by those that remain.
    while len(sample) != before:
        check_side_sizes(sample.is_treated, sample.names, sample.notes)
        before, faced = (
            len(sample),
            facing(whole, *sample.distinct_units(), sample.forces("trimming")),
        )
        if faced is None:
            raise NotIdentified(
                "The two sides do not face each other: their units lie along different stretches "
                "of the border, so a jump cannot be told from a change along it. Add units where "
                "both sides have some, and check that the border is the right line."
            )
        if faced is not sample.faced:
            distance = sample.layout.distance_to(faced, sample.row)
            sample = within_window(replace(sample, faced=faced, distance=distance), "trimming")
    if len(sample) < count:
        sample = sample.noted(
            f"Left out {counted(count - len(sample), 'row')} within the window only of stretches "
            "of the border that lack units on one side."
            + " Without them, those stretches do no harm, and still count."
            * (sample.faced is whole),
            "trimming",
        )
    if sample.faced is whole:
        return sample
    unit = sample.layout.plane.unit
    part, total = (length(x.length, unit) for x in (sample.border, whole))
    part = (
        f"{part} (all but {length(whole.length - sample.border.length, unit)})"
        if part == total
        else part
    )
    return sample.noted(
        f"Only {part} of the border's {total} have units beside them on both sides. The robust "
        "estimate is for that part, and distances are measured to it.",
        "trimming",
    )
