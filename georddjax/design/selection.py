"""Which rows of a design enter its comparison, and as what: themselves, or their changes."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import shapely
from shapely import Geometry

from georddjax._support.inputs import MIN_UNITS, as_scale, check_shape
from georddjax._support.messages import counted, length, number, option
from georddjax.design.changes import Panel
from georddjax.design.counts import precisions
from georddjax.design.design import Design, check_side_sizes
from georddjax.design.roles import Roles
from georddjax.design.ties import merged_areas, without_copies
from georddjax.design.variables import Rows, read_variables
from georddjax.design.waves import panel_of
from georddjax.geometry.offsets import minority_shares, nearest
from georddjax.geometry.stretches import facing

_MOST_CUT = 0.05  # of a unit's area; less is put down to how the lines were drawn


class Comparison(NamedTuple):
    """What a design compares."""

    rows: Rows
    border: Geometry  # the stretches along which the sides face each other
    panel: Panel | None  # the rows of all periods, if `rows` are their changes


def comparison(design: Design, roles: Roles, window: float | None, notes: list[str]) -> Comparison:
    """The one place that decides which rows and which stretches of the border count."""
    if window is not None:
        check_shape(as_scale(window, option("window"), allow_zero=False), "window")
    distance = nearest(design.border, design.coords).distance
    wanted = _whole_units(design, notes) & _within(design, distance, window)
    rows = _read(design, wanted, distance, roles, notes)
    border = _faced_border(design, rows, notes)
    if border is not design.border:
        distance = nearest(border, design.coords).distance
        near = _within(design, distance, window)[rows.variables.kept]
        rows = replace(rows, distance=distance[rows.variables.kept]).take(near)

    rows = without_copies(rows, notes)
    if (sizes := rows.variables.sizes) is not None:
        weights = precisions(rows.coords, rows.variables.y, sizes)
        rows = replace(rows, variables=replace(rows.variables, weights=weights))
    panel = None if roles.period is None else panel_of(rows, notes)
    rows = merged_areas(rows if panel is None else panel.from_before_to_after(notes), notes)
    check_side_sizes(rows.is_treated, design.labels, notes)
    _check_covariates(rows)
    return Comparison(rows, border, panel)


def _whole_units(design: Design, notes: list[str]) -> np.ndarray:
    """The rows but for shapes that the border cuts, whose outcome mixes the two sides."""
    layer, cut = design.points.geometry, np.zeros(len(design.coords), bool)
    if (extended := shapely.get_dimensions(layer.to_numpy()) > 0).any():
        shapes = design._plane.shapes(layer[extended])
        cut[extended] = minority_shares(design.border, shapes) > _MOST_CUT
    if cut.any():
        notes.append(
            f"Left out {counted(cut.sum(), 'row')} whose shape the border cuts, first in row "
            f"{layer.index[cut][0]}: such a unit is partly treated. If each is really on one side, "
            "give their centroids as the geometry."
        )
    return ~cut


def _within(design: Design, distance: np.ndarray, window: float | None) -> np.ndarray:
    if window is None:
        return np.ones(len(distance), bool)
    sides, unit = (design.is_treated, ~design.is_treated), design._plane.unit
    if min(counts := [np.sum(distance[rows] <= window) for rows in sides]) < MIN_UNITS:
        least = max(np.sort(distance[rows])[MIN_UNITS - 1] for rows in sides)
        raise ValueError(
            f"Too few units: a window of {number(window)} {unit} holds "
            f"{counted(counts[0], 'treated unit')} and {counted(counts[1], 'control unit')}, and "
            f"each side needs at least {MIN_UNITS}. Widen "
            + option("window")
            + f" well beyond {number(least)} {unit}."
        )
    return distance <= window


def _read(
    design: Design, wanted: np.ndarray, distance: np.ndarray, roles: Roles, notes: list[str]
) -> Rows:
    """The `wanted` rows that have all their values. What the other rows hold does not matter."""
    check_side_sizes(design.is_treated[wanted], design.labels, notes)
    variables = read_variables(
        design.points if wanted.all() else design.points[wanted], roles, notes
    )
    kept = wanted.copy()
    kept[wanted] = variables.kept
    check_side_sizes(design.is_treated[kept], design.labels, notes)
    located = design.coords[kept], design.is_treated[kept], distance[kept]
    return Rows(*located, replace(variables, kept=kept))


def _faced_border(design: Design, rows: Rows, notes: list[str]) -> Geometry:
    border = facing(design.border, rows.coords, rows.is_treated)
    if border is None:
        raise ValueError(
            "The two sides do not face each other: their units lie along different stretches of "
            "the border, so a jump cannot be told from a change along it. Add units where both "
            "sides have some, and check that the border is the right line."
        )
    if border is not design.border:
        part, whole = (length(line.length, design._plane.unit) for line in (border, design.border))
        notes.append(
            f"Only {part} of the border's {whole} have units beside them on both sides. The robust "
            "estimate is for that part, and distances are measured to it."
        )
    return border


def _check_covariates(rows: Rows) -> None:
    for name, values in zip(rows.variables.names, rows.variables.covariates.T, strict=True):
        if np.ptp(values[rows.is_treated]) == 0 and np.ptp(values[~rows.is_treated]) == 0:
            raise ValueError(
                f"Covariate {name!r} only tells the sides apart, so its effect cannot be told "
                "from the jump. Leave it out."
            )
