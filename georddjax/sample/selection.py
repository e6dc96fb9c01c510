"""Which rows of a design enter its comparison, and as what: themselves, or their changes."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import shapely
from shapely import Geometry

from georddjax._support.inputs import MIN_UNITS, as_scale, check_shape
from georddjax._support.messages import counted, length, number, option
from georddjax.columns.counts import precisions
from georddjax.columns.encoding import is_constant
from georddjax.columns.roles import Roles
from georddjax.design.design import Design, check_side_sizes
from georddjax.geometry.offsets import minority_shares, nearest
from georddjax.geometry.stretches import facing
from georddjax.sample.changes import Panel
from georddjax.sample.ties import merged_areas, without_copies
from georddjax.sample.variables import Rows, read_variables
from georddjax.sample.waves import panel_of

_MOST_CUT = 0.05  # of a unit's area; less is put down to how the lines were drawn


class Comparison(NamedTuple):
    """What a design compares."""

    rows: Rows
    border: Geometry | None  # the stretches along which the sides face each other
    panel: Panel | None  # the rows of all periods, if `rows` are their changes


def read_rows(
    design: Design,
    roles: Roles,
    window: float | None,
    notes: list[str],
    wanted: np.ndarray | None = None,
) -> Rows:
    """The rows in the window that have all their values. What the others hold does not matter."""
    if not isinstance(design, Design):
        raise TypeError("design must come from Design.from_regions, from_border or from_distance.")
    notes += design.notes
    given = design._distances
    distance = nearest(design.border, design.coords).distance if given is None else given.to_numpy()
    kept = _within(design.is_treated, distance, window, design._distance_unit)
    kept &= True if wanted is None else wanted
    variables = read_variables(design.points if kept.all() else design.points[kept], roles, notes)
    kept[kept] = variables.kept
    located = design.coords[kept], design.is_treated[kept], distance[kept]
    return Rows(*located, replace(variables, kept=kept))


def comparison(design: Design, rows: Rows, window: float | None, notes: list[str]) -> Comparison:
    """The one place that decides which rows and which stretches of the border count."""
    rows = _in_window(design, rows, window, notes)
    if (border := design.border) is not None:
        rows = rows.take(_whole_units(design, rows, notes))
        check_side_sizes(rows.is_treated, design.labels, notes)
        if (border := _faced_border(design, rows, notes)) is not design.border:
            rows = replace(rows, distance=nearest(border, rows.coords).distance)
            rows = _in_window(design, rows, window, notes)
    if is_constant(rows.variables.y):
        raise ValueError(
            f"Outcome {rows.variables.roles.outcome!r} is constant here, so it cannot jump."
        )

    rows = without_copies(rows, notes)
    if (sizes := rows.variables.sizes) is not None:
        weights = precisions(rows.coords, rows.variables.y, sizes)
        rows = replace(rows, variables=replace(rows.variables, weights=weights))
    panel = None if rows.variables.period is None else panel_of(rows, notes)
    rows = merged_areas(rows if panel is None else panel.from_before_to_after(notes), notes)
    check_side_sizes(rows.is_treated, design.labels, notes)
    _check_covariates(rows)
    return Comparison(rows, border, panel)


def _whole_units(design: Design, rows: Rows, notes: list[str]) -> np.ndarray:
    """The rows but for shapes that the border cuts, whose outcome mixes the two sides."""
    layer, cut = design.points.geometry[rows.variables.kept], np.zeros(len(rows.coords), bool)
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


def _in_window(design: Design, rows: Rows, window: float | None, notes: list[str]) -> Rows:
    check_side_sizes(rows.is_treated, design.labels, notes)
    return rows.take(_within(rows.is_treated, rows.distance, window, design._distance_unit))


def _within(
    is_treated: np.ndarray, distance: np.ndarray, window: float | None, unit: str
) -> np.ndarray:
    if window is None:
        return np.ones(len(distance), bool)
    check_shape(as_scale(window, option("window"), allow_zero=False), "window")
    sides = distance[is_treated], distance[~is_treated]
    if min(counts := [np.sum(side <= window) for side in sides]) < MIN_UNITS:
        least = max(np.sort(side)[MIN_UNITS - 1] for side in sides)
        raise ValueError(
            f"Too few units: a window of {number(window)} {unit} holds "
            f"{counted(counts[0], 'treated unit')} and {counted(counts[1], 'control unit')}, and "
            f"each side needs at least {MIN_UNITS}. Widen "
            + option("window")
            + f" well beyond {number(least)} {unit}."
        )
    return distance <= window


def _faced_border(design: Design, rows: Rows, notes: list[str]) -> Geometry:
    border = facing(design.border, rows.coords, rows.is_treated)
    if border is None:
        raise ValueError(
            "The two sides do not face each other: their units lie along different stretches of "
            "the border, so a jump cannot be told from a change along it. Add units where both "
            "sides have some, and check that the border is the right line."
        )
    if border is not design.border:
        part, whole = (
            length(x, design._plane.unit) for x in shapely.length([border, design.border])
        )
        notes.append(
            f"Only {part} of the border's {whole} have units beside them on both sides. The robust "
            "estimate is for that part, and distances are measured to it."
        )
    return border


def _check_covariates(rows: Rows) -> None:
    for name, values in zip(rows.variables.names, rows.variables.covariates.T, strict=True):
        if (
            np.ptp(values[rows.is_treated])
            == np.ptp(values[~rows.is_treated])
            == 0
            < np.ptp(values)
        ):
            raise ValueError(
                f"Covariate {name!r} only tells the sides apart, so its effect cannot be told "
                "from the jump. Leave it out."
            )
