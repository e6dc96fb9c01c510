"""Stretches of the border that have units on one side only, such as a coast."""

from dataclasses import replace

from georddjax._support.messages import counted, length
from georddjax.design.design import check_side_sizes
from georddjax.geometry.stretches import facing
from georddjax.sample.rules.window import within_window
from georddjax.sample.sample import Sample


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
            raise ValueError(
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
