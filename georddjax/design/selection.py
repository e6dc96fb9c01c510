"""Which rows of a design enter its comparison, and as what: themselves, or their changes."""

from dataclasses import replace

import numpy as np
from shapely import Geometry

from georddjax._support.inputs import MIN_UNITS, as_scale, check_shape
from georddjax._support.messages import counted, length, number, option
from georddjax.design.changes import Panel
from georddjax.design.counts import precisions
from georddjax.design.design import Design, check_side_sizes
from georddjax.design.roles import Roles
from georddjax.design.ties import without_copies
from georddjax.design.variables import Rows, Variables, read_variables
from georddjax.geometry.stretches import inhabited


def border_rows(
    design: Design, roles: Roles, window: float | None, notes: list[str]
) -> tuple[Rows, Geometry, Panel | None]:
    """The rows to compare; the border that they lie along; and any panel whose changes they are."""
    variables = _within(design, roles, window, notes)
    check_side_sizes(design.is_treated[variables.kept], design.labels, notes)
    if variables.sizes is not None:
        weights = precisions(design.coords[variables.kept], variables.y, variables.sizes)
        variables = replace(variables, weights=weights)
    if roles.period is None:
        variables = without_copies(design.coords, design.is_treated, variables, notes)
    located = (x[variables.kept] for x in (design.coords, design.is_treated, design._distance))
    coords, is_treated, distance = located
    panel = None if roles.period is None else Panel(coords, is_treated, distance, variables)
    rows = Rows(coords, is_treated, distance, variables)
    rows = rows if panel is None else panel.from_before_to_after(notes)
    check_side_sizes(rows.is_treated, design.labels, notes)
    _check_covariates(rows)
    border = inhabited(design.border, rows.coords)
    if border is not design.border:
        part, whole = (length(line.length, design._plane.unit) for line in (border, design.border))
        notes.append(
            f"Only {part} of the border's {whole} have units beside them. All averages are over "
            "that part."
        )
    return rows, border, panel


def _within(design: Design, roles: Roles, window: float | None, notes: list[str]) -> Variables:
    """The variables of the rows in the window. What the other rows hold does not matter."""
    if window is None:
        return read_variables(design.points, roles, notes)
    check_shape(as_scale(window, option("window"), allow_zero=False), "window")
    near, unit = design._distance <= window, design._plane.unit
    sides = design.is_treated, ~design.is_treated
    if min(counts := [np.sum(near & rows) for rows in sides]) < MIN_UNITS:
        least = max(np.sort(design._distance[rows])[MIN_UNITS - 1] for rows in sides)
        raise ValueError(
            f"Too few units: a window of {number(window)} {unit} holds "
            f"{counted(counts[0], 'treated unit')} and {counted(counts[1], 'control unit')}, and "
            f"each side needs at least {MIN_UNITS}. Widen "
            + option("window")
            + f" well beyond {number(least)} {unit}."
        )
    variables = read_variables(design.points[near], roles, notes)
    near[near] = variables.kept
    return replace(variables, kept=near)


def _check_covariates(rows: Rows) -> None:
    for name, values in zip(rows.variables.names, rows.variables.covariates.T, strict=True):
        if np.ptp(values[rows.is_treated]) == 0 and np.ptp(values[~rows.is_treated]) == 0:
            raise ValueError(
                f"Covariate {name!r} only tells the sides apart, so its effect cannot be told "
                "from the jump. Leave it out."
            )
