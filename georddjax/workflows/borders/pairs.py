"""Every border between regions, and `estimate`'s steps at each."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from shapely import Geometry

from georddjax._support.inputs import MIN_UNITS
from georddjax._support.messages import Note, Notes, counted, message_of, option, progress_bar
from georddjax._support.threads import side_by_side
from georddjax.columns.lookup import plain_id
from georddjax.columns.periods import since_start
from georddjax.design.layout import Layout
from georddjax.design.regions import shared_borders
from georddjax.sample.choosing import apply_rules, at_border
from georddjax.sample.periods import change_to
from georddjax.sample.rules.periods import while_they_differ
from georddjax.sample.sample import Room, Sample
from georddjax.workflows.borders.policies import Starts
from georddjax.workflows.estimate.headline import Headline, headline
from georddjax.workflows.estimate.jumps import robust_if_possible
from georddjax.workflows.estimate.outliers import outlier_notes

Pair = tuple[int, int]


@dataclass(frozen=True)
class Border:
    """One pair of regions, treated first, with whatever the steps have found there so far."""

    pair: Pair
    line: Geometry
    notes: Sequence[Note] = ()  # of the latest step
    error: ValueError | None = None  # why a step could not be taken
    sample: Sample | None = None
    with_singletons: Sample | None = None  # whose levels may have other units at other borders
    found: Headline | None = None
    changes: Mapping[float, pd.Series] = field(default_factory=dict)  # by the time since the start

    @property
    def reason(self) -> str:
        """Why the border is left out, or nothing."""
        return "" if self.error is None else message_of(self.error)


def adjacent(layout: Layout, tolerance: float | None) -> list[Border]:
    """The borders. Of each pair, the region whose id sorts first comes first."""
    borders = [Border(*border) for border in shared_borders(layout, tolerance)]
    if not borders:
        raise ValueError(
            "No two regions share a border. If there are gaps, pass a " + option("tolerance") + "."
        )
    return borders


def with_sample(border: Border, read: Sample, starts: Starts | None) -> Border:
    """The pair's units, as `estimate` would choose them."""
    counts = {read.names[region]: read.counts[region] for region in border.pair}
    if few := [f"{name} has {counted(n, 'unit')}" for name, n in counts.items() if n < MIN_UNITS]:
        raise ValueError(f"too few units (region {' and '.join(few)}; {MIN_UNITS} are needed)")
    sample = at_border(read, border.pair, border.line)
    if starts is not None:
        sample = while_they_differ(sample, starts.times, *starts.begins[[*border.pair]])
    used = whole = apply_rules(sample)
    if any(reason == "singletons" for reason, _ in used.left_out):
        whole = apply_rules(replace(sample, rules={**sample.rules, "singletons": False}))
    return replace(border, sample=used, with_singletons=whole, notes=[*border.notes, *used.notes])


def with_estimates(border: Border, room: Room, level: float, by_period: bool) -> Border:
    """Its headline and the warnings on it, and if asked each period's change."""
    assert border.sample is not None
    sample, notes, changes = replace(border.sample, room=room), Notes(), {}
    found = headline(sample, level, notes)
    notes += outlier_notes(sample, found, level)
    if by_period and sample.calendar is not None:
        since = since_start(sample.calendar)[0]
        for period in np.unique(np.asarray(sample.parts.period)):
            changed = change_to(sample, period)
            jump = robust_if_possible(changed and replace(changed, room=room), level)
            if jump is not None:
                changes[plain_id(since[period])] = jump
    return replace(border, notes=notes, found=found, changes=changes)


def notes_at(borders: Sequence[Border], names: Sequence[str]) -> Notes:
    """Those of the borders that are still in. A rule speaks once, and counts its other borders."""
    kinds: dict[object, dict[str, list[Note]]] = {}
    for border in (x for x in borders if x.error is None):
        label = " and ".join(names[region] for region in border.pair)
        for note in border.notes:
            kind = (note.rule, note.severity) if note.rule else note
            kinds.setdefault(kind, {}).setdefault(label, []).append(note)
    notes = Notes()
    for (label, told), *others in (by_border.items() for by_border in kinds.values()):
        more = f" Likewise at {counted(len(others), 'other border')}." if others else ""
        notes += [
            x._replace(text=x.text + f" (This is at the border of {label}.{more})") for x in told
        ]
    return notes


def mapped(
    step: Callable[[Border], Border], borders: Sequence[Border], label: str, progress: bool | None
) -> list[Border]:
    """A step at each border that is still in, a few at a time. One that fails gets its reason."""

    def attempt(border: Border) -> Border:
        try:
            return border if border.reason else step(border)
        except ValueError as error:
            return replace(border, error=error.with_traceback(None))
        finally:
            bar.update()

    # The first border that is still in compiles what the others then share.
    first = 1 + next((i for i, border in enumerate(borders) if not border.reason), 0)
    with progress_bar(label, len(borders), progress) as bar:
        return side_by_side(attempt, borders[:first]) + side_by_side(attempt, borders[first:])
