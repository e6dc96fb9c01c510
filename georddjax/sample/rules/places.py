"""The rules on where rows lie and where none do: the window, strays, cut shapes and gaps."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import shapely
from scipy.spatial import KDTree

from georddjax._support.inputs import MIN_UNITS
from georddjax._support.messages import Notes, counted, length, number, option
from georddjax.columns.lookup import plain_id
from georddjax.design.design import check_side_sizes
from georddjax.design.layout import RASTER_NOTES, RASTER_WINDOW, SIDES, Layout
from georddjax.geometry.borders import facing
from georddjax.geometry.cells import spread_over
from georddjax.geometry.lines import minority_shares, sentinels
from georddjax.identified import NotIdentified
from georddjax.sample.sample import Sample

_MOST_CUT = 0.05  # of a unit's area; less is put down to how the lines were drawn
_PROBES = 500
_BESIDE = 4  # spacings between cells, which even a random subset of them seldom leaves empty
_LEAST_COVERED = 0.75  # of the border
_MOST_SEEN, _NEIGHBOURS = 20_000, 8
_LEAST_UNITS, _LEAST_SHARE = 30, 0.05  # in a block
_LEAST_BEYOND = 100  # units that do not touch it, which must also be most of those outside it
_VARIED = 0.5  # elsewhere, at least this share of neighbours differ
_VARIED_ACROSS = 0.15  # or this share, across the border from a side that is constant
_DISTINCT = 0.95  # distinct values per unit, in a continuous outcome
_SCATTERED = 0.03  # the greatest share of the units elsewhere that have the block's value
# The least step at the block's edge, as a share of the usual distance from its value.
_ABRUPT, _ABRUPT_IF_SCATTERED = 0.6, 0.85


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


def along_used_border(sample: Sample) -> Sample:
    """With distances to the other stretches. Forced, it trims even those that do no harm."""
    if (whole := sample.whole_border) is None:
        return sample
    count, before = len(sample), None
    # Longer distances put rows outside the window, and the border is judged by those that remain.
    while len(sample) != before:
        check_side_sizes(sample.is_treated, sample.names, sample.notes)
        before = len(sample)
        used_border = facing(whole, *sample.distinct_units(), sample.forces("trimming"))
        if used_border is None:
            raise NotIdentified(
                "The two sides do not face each other: their units lie along different stretches "
                "of the border, so a jump cannot be told from a change along it. Add units where "
                "both sides have some, and check that the border is the right line."
            )
        if used_border is not sample.used_border:
            distance = sample.layout.distance_to(used_border, sample.row)
            sample = within_window(
                replace(sample, used_border=used_border, distance=distance), "trimming"
            )
    if len(sample) < count:
        sample = sample.noted(
            f"Left out {counted(count - len(sample), 'row')} within the window only of stretches "
            "of the border that lack units on one side."
            + " Without them, those stretches do no harm, and still count."
            * (sample.used_border is whole),
            "trimming",
        )
    if sample.used_border is whole:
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


# Raster cells that were read for another window or another border than the one analysed.


def noting_unread_cells(sample: Sample) -> Sample:
    """With a warning if the window or the border reaches beyond the cells that there are."""
    about, unit = sample.layout.table.attrs, sample.layout.distance_unit
    if RASTER_NOTES not in about or (border := sample.whole_border) is None:
        return sample
    read, read_in = about.get(RASTER_WINDOW, (np.inf, unit))
    if read_in == unit and sample.window is not None and sample.window > read:
        sample = sample.warned(
            f"the raster was read only within {length(read, unit)} of a border, so a window of "
            f"{length(sample.window, unit)} lacks the cells beyond that. Give raster_units the "
            "widest window that you will use.",
        )
    if (share := _covered(sample, sentinels(border, _PROBES))) < _LEAST_COVERED:
        sample = sample.warned(
            f"only about {share:.0%} of the border has cells of the raster beside it on both "
            "sides, so the estimate speaks for that part. If that is unexpected, check that the "
            "cells were read with this design's "
            + (option("treated") + " and " + option("control"))
            + ", and that the raster is not one tile of several, which gdalbuildvrt would join.",
        )
    return sample


def _covered(sample: Sample, probes: np.ndarray) -> float:
    """The share of points on the border that have a unit near them on each side."""
    coords, is_treated = sample.distinct_units()
    is_covered = np.ones(len(probes), bool)
    for side in (coords[is_treated], coords[~is_treated]):
        tree = KDTree(side, balanced_tree=False, compact_nodes=False)
        spacing = np.median(tree.query(side[:: 1 + len(side) // _PROBES], [2])[0])
        gaps = tree.query(probes)[0]
        is_covered &= gaps <= gaps.min() + _BESIDE * spacing  # the least gap is any donut hole
    return float(is_covered.mean())


# An outcome that has one value over a whole side or a large block, as a gap read as 0 has.
#
# Real outcomes have such blocks too, where no forest is lost or no one lives. But their value is
# then also scattered over the rest of the map, or the values fade towards it at the block's edge.


def noting_constant_blocks(sample: Sample) -> Sample:
    """With a warning on the first period that has one."""
    for time in [None] if sample.time is None else np.unique(sample.time)[:60]:
        rows = np.arange(len(sample)) if time is None else np.flatnonzero(sample.time == time)
        if len(rows) > _LEAST_UNITS and (told := _block_among(sample, rows)):
            when = (
                ""
                if time is None
                else f" in period {plain_id(pd.Series(sample.calendar).iloc[time])}"
            )
            return sample.warned(
                f"{sample.response.name!r} is {told}{when}, though it varies elsewhere. If that "
                "value stands for no data, as in a clipped export or a mosaic that lacks a tile, "
                "it can pass for a jump: set it to missing."
            )
    return sample


def _block_among(sample: Sample, rows: np.ndarray) -> str:
    """The value and its extent in words, or nothing."""
    glance = np.unique(sample.y[rows[:: 1 + len(rows) // _MOST_SEEN]], return_counts=True)[1]
    sides = [sample.y[rows][sample.region[rows] == index] for index in (0, 1)]
    is_level = [len(y) > 0 and np.ptp(y) == 0 for y in sides]
    if all(is_level) or (glance.max() < _LEAST_SHARE * glance.sum() / 5 and not any(is_level)):
        return ""
    rows = rows[spread_over(sample.coords[rows], _MOST_SEEN)]
    y, coords = sample.y[rows], sample.coords[rows]
    near = KDTree(coords).query(coords, _NEIGHBOURS + 1)[1]
    differs = (y[near[:, 1:]] != y[:, None]).mean(axis=1)
    for index in np.flatnonzero(is_level):
        own, other = sides[index], sample.region[rows] != index
        patches = len(own) / _NEIGHBOURS  # neighbours are alike, and so are not separate evidence
        is_rare = other.any() and np.mean(y[other] == own[0]) ** patches < 1e-6
        if is_rare and len(own) >= _LEAST_UNITS / 3 and differs[other].mean() > _VARIED_ACROSS:
            return f"exactly {number(own[0])} on the whole {SIDES[index]} side"
    # If only one value repeats, even a thin strip of it is no chance.
    is_continuous = len(np.unique(y)) > _DISTINCT * (
        len(y) - np.unique(y, return_counts=True)[1].max()
    )
    is_core = differs <= 0.5 * is_continuous
    if not is_core.any():
        return ""
    values, counts = np.unique(y[is_core], return_counts=True)
    value = values[counts.argmax()]
    inside = (y == value) & np.isin(np.arange(len(y)), near[is_core & (y == value)])
    for _ in range(_NEIGHBOURS * is_continuous):  # follow it into the slivers of a round clip
        inside |= (y == value) & inside[near].any(axis=1)
    at_edge = ~inside & inside[near].any(axis=1)
    beyond, at_edge = ~inside & ~at_edge, at_edge & (y != value)
    is_large = inside.sum() >= max(_LEAST_UNITS, _LEAST_SHARE * len(y) * (not is_continuous))
    if not is_large or beyond.sum() < max(_LEAST_BEYOND, np.sum(~inside) / 2):
        return ""
    steps, scattered = np.abs(y - value), np.mean(y[beyond] == value)
    least_step = (_ABRUPT_IF_SCATTERED if scattered else _ABRUPT) * np.median(steps[~inside])
    is_abrupt = not at_edge.any() or np.median(steps[at_edge]) > least_step
    if is_abrupt and differs[~inside].mean() > _VARIED and scattered < _SCATTERED:
        share = np.mean(y == value)
        return f"exactly {number(value)} over a block of about {share:.0%} of the units"
    return ""
