"""Every border between regions, and `estimate`'s steps at each."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import shapely
from shapely import Geometry

from georddjax._support.inputs import MIN_UNITS
from georddjax._support.messages import counted, message_of, option
from georddjax._support.progress import progress_bar
from georddjax._support.threads import side_by_side
from georddjax.design.design import Design
from georddjax.design.gaps import across_gaps
from georddjax.design.layers import Overlay
from georddjax.geometry.borders import default_tolerance, find_border
from georddjax.geometry.offsets import nearest
from georddjax.sample.variables import Rows, Variables
from georddjax.workflows.borders.policies import Starts
from georddjax.workflows.estimate.headline import Headline, headline
from georddjax.workflows.estimate.outliers import outlier_notes
from georddjax.workflows.estimate.periods import jump_in, period_changes
from georddjax.workflows.estimate.sample import BorderSample, Room, sample_of

Pair = tuple[int, int]


@dataclass(frozen=True)
class Border:
    """One pair of regions, treated first, with whatever the steps have found there so far."""

    pair: Pair
    line: Geometry
    notes: list[str] = field(default_factory=list)
    reason: str = ""  # why a step could not be taken
    sample: BorderSample | None = None
    found: Headline | None = None
    changes: Mapping[int, pd.Series] = field(default_factory=dict)  # by the time since the start


def adjacent(found: Overlay, tolerance: float | None, starts: Starts | None) -> list[Border]:
    """The borders. Of each pair, the region that starts first, or else sorts first, is treated."""
    shapes, borders = [*found.shapes.values()], []
    reach = [default_tolerance(s, s) for s in shapes] if tolerance is None else tolerance
    for a, b in sorted(shapely.STRtree(shapes).query(shapes, "dwithin", reach).T.tolist()):
        if a < b and (line := find_border(shapes[a], shapes[b], tolerance)) is not None:
            notes: list[str] = []
            if tolerance is None:
                rows = np.isin(found.region, (a, b))
                located = found.coords[rows], found.region[rows] == a
                line = across_gaps(line, (shapes[a], shapes[b]), *located, found.plane.unit, notes)
            turned = starts is not None and starts.begins[b] < starts.begins[a]
            borders.append(Border((b, a) if turned else (a, b), line, notes))
    if not borders:
        raise ValueError(
            "No two regions share a border. If there are gaps, pass a " + option("tolerance") + "."
        )
    return borders


def too_few(pair: Pair, counts: np.ndarray, names: Sequence[str]) -> str:
    """The reason to leave a border out, if one of its regions has too few units."""
    few = [f"{names[i]} has {counted(counts[i], 'unit')}" for i in pair if counts[i] < MIN_UNITS]
    return f"too few units (region {' and '.join(few)}; {MIN_UNITS} are needed)" if few else ""


def with_sample(
    border: Border,
    found: Overlay,
    variables: Variables,
    window: float | None,
    starts: Starts | None,
) -> Border:
    """The pair's rows as `estimate` would take them, with this pair for its design."""
    names, shapes, (a, b) = [*found.shapes], [*found.shapes.values()], border.pair
    region = found.region[variables.kept]
    if reason := too_few(border.pair, np.bincount(region, minlength=len(names)), names):
        raise ValueError(reason)
    own = variables.take(np.isin(region, border.pair))
    coords, is_treated = found.coords[own.kept], found.region == a
    rows = Rows(coords, is_treated[own.kept], nearest(border.line, coords).distance, own)
    rows = rows if starts is None else starts.while_they_differ(rows, a, b)
    sides = (shapes[a], shapes[b]), (names[a], names[b])
    design = Design(found.points, found.coords, is_treated, border.line, *sides, (), found.plane)
    return replace(border, sample=sample_of(design, rows, window, border.notes))


def with_estimates(border: Border, room: Room, level: float, by_period: bool) -> Border:
    """Its headline and the warnings on it, and if asked each period's change."""
    assert border.sample is not None
    sample, changes = replace(border.sample, room=room), {}
    found = headline(sample.at_border, sample.variables, level, border.notes)
    border.notes.extend(outlier_notes(sample, found, level))
    if by_period and (panel := sample.panel) is not None:
        ranks = pd.Series(panel.variables.times).groupby(panel.period).min().to_numpy()
        for time, rows in zip(
            ranks - ranks[panel.periods.before], period_changes(panel), strict=True
        ):
            if (change := jump_in(rows, level, room)) is not None:
                changes[int(time)] = change
    return replace(border, found=found, changes=changes)


def mapped(
    step: Callable[[Border], Border], borders: Sequence[Border], label: str, progress: bool | None
) -> list[Border]:
    """A step at each border that is still in, a few at a time. One that fails gets its reason."""

    def attempt(border: Border) -> Border:
        try:
            return border if border.reason else step(border)
        except ValueError as reason:
            return replace(border, reason=message_of(reason))
        finally:
            bar.update()

    # The first border that is still in compiles what the others then share.
    first = 1 + next((i for i, border in enumerate(borders) if not border.reason), 0)
    with progress_bar(label, len(borders), progress) as bar:
        return side_by_side(attempt, borders[:first]) + side_by_side(attempt, borders[first:])
