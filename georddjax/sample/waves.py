"""Rows in several periods, made comparable: the periods that count, and what their ids mean."""

from dataclasses import replace

import numpy as np
import pandas as pd

from georddjax._support.messages import counted, listed, option
from georddjax.columns.lookup import refuse_rows
from georddjax.columns.periods import Periods
from georddjax.geometry.places import place_numbers
from georddjax.geometry.shifted import distance_to_data
from georddjax.sample.changes import Panel
from georddjax.sample.variables import Rows

_CHANCE = np.log(1e-6)


def panel_of(rows: Rows, notes: list[str]) -> Panel:
    """The rows of the periods that both sides share, with ids that each name one thing."""
    rows = _in_shared_periods(rows, notes)
    if rows.variables.unit_names is not None:
        rows = _with_lasting_units(rows, notes)
    if rows.variables.unit_names is None and rows.variables.clusters is not None:
        rows = _with_lasting_clusters(rows, notes)
    _refuse_exits_by_outcome(rows)
    return Panel(rows.coords, rows.is_treated, rows.distance, rows.variables)


def _in_shared_periods(rows: Rows, notes: list[str]) -> Rows:
    """A period that only one side has cannot tell the policy from a general change."""
    given = rows.variables
    assert given.periods is not None
    (labels, before), period = given.periods, np.asarray(given.period)
    seen = [
        np.bincount(period, side, len(labels)) > 0 for side in (rows.is_treated, ~rows.is_treated)
    ]
    shared = seen[0] & seen[1]
    for when, span in {"before": slice(before), "at or after": slice(before, None)}.items():
        for side, has in zip(("treated", "control"), seen, strict=True):
            if not has[span].any():
                raise ValueError(
                    f"The {side} side has no row {when} the start, so it has no change."
                )
        if not shared[span].any():
            raise ValueError(
                f"The two sides share no period {when} the start, so the policy cannot be told "
                f"from a general change. Group {given.roles.period!r} into longer periods."
            )
    if shared.all():
        return rows
    if lone := np.sum(~shared[period]):
        dropped = [label for label, x, y in zip(labels, *seen, strict=True) if x != y]
        notes.append(
            f"Left out {counted(lone, 'row')} in periods that only one side has: {listed(dropped)}."
        )
    rows = rows.take(shared[period])
    periods = Periods(
        [x for x, kept in zip(labels, shared, strict=True) if kept], int(shared[:before].sum())
    )
    period = (np.cumsum(shared) - 1)[period[shared[period]]]
    return replace(rows, variables=replace(rows.variables, period=period, periods=periods))


def _with_lasting_units(rows: Rows, notes: list[str]) -> Rows:
    """Ids whose rows lie further apart than places do were more likely reused than moved."""
    given, name = rows.variables, rows.variables.roles.unit_id
    ids, units = pd.Series(given.unit_names, given.labels), pd.factorize(given.unit_names)[0]
    coords = pd.DataFrame(rows.coords)
    moves = np.linalg.norm(coords - coords.groupby(units).transform("mean"), axis=1)
    far = moves > distance_to_data(rows.coords, rows.coords[:1])[1] / 5
    twice = pd.DataFrame({"unit": units, "time": given.times}).duplicated(keep=False)
    refuse_rows(
        ids,
        twice,
        f"A unit of {name!r} appears more than once in a period of {given.roles.period!r},",
        "If it names groups, such as counties, give it as "
        + option("cluster")
        + " and leave out "
        + option("unit_id")
        + ". Otherwise keep one row for each unit and period.",
    )
    movers = counted(len(np.unique(units[far])), "unit")
    if far.sum() > np.sum(np.bincount(units)[units] > 1) / 2:
        notes.append(
            f"The rows of {movers} of {name!r} lie far apart, so its ids were reused between "
            "periods. They were ignored, and the rows taken as repeated cross-sections."
        )
        return replace(rows, variables=replace(given, unit_names=None))
    for what, values in {"side": rows.is_treated, "cluster": given.clusters}.items():
        if values is not None:
            changing = pd.Series(values).groupby(units).transform("nunique") > 1
            problem = f"A unit of {name!r} changes {what},"
            refuse_rows(ids, changing, problem, "Correct those rows, or give them new ids.")
    if far.any():
        notes.append(
            f"Warning: the rows of {movers} lie far apart, first in row {given.labels[far][0]}, "
            "and each unit was put at its mean location. If ids were reused, leave out "
            + option("unit_id")
            + "."
        )
    return rows


def _with_lasting_clusters(rows: Rows, notes: list[str]) -> Rows:
    """A cluster that is compact in each period, but elsewhere in the next, is several."""
    given, coords = rows.variables, pd.DataFrame(rows.coords)
    clusters, period = np.asarray(given.clusters), np.asarray(given.period)
    visit = pd.factorize(clusters * (period.max() + 1) + period, sort=True)[0]
    centres = coords.groupby(visit).transform("mean")
    crowded = np.bincount(visit)[visit] > 2
    if crowded.mean() < 0.5:
        return rows
    spread = np.sqrt(np.mean(np.sum((coords - centres)[crowded].to_numpy() ** 2, axis=1)))
    moves = np.linalg.norm(centres - coords.groupby(clusters).transform("mean"), axis=1)
    moved = np.bincount(clusters, moves > 3 * spread + 1e-6 * np.ptp(rows.coords, axis=0).max()) > 0
    if not moved.any():
        return rows
    notes.append(
        f"{counted(moved.sum(), 'cluster')} of {given.roles.cluster!r} lie far apart from one "
        "period to another, so their ids were reused. Each counts as a new cluster in each period."
    )
    renamed = pd.factorize(np.where(moved[clusters], len(moved) + visit, clusters), sort=True)[0]
    return replace(rows, variables=replace(given, clusters=renamed))


def _refuse_exits_by_outcome(rows: Rows) -> None:
    """If a unit's rows end with its event, those that remain were chosen by their outcome."""
    given, period = rows.variables, np.asarray(rows.variables.period)
    units = place_numbers(rows.coords) if given.unit_names is None else given.unit_names
    early = period < period.max()
    leaves = (pd.Series(period).groupby(units).transform("max").to_numpy() == period)[early]
    if leaves.all() or not leaves.any():
        return
    y, wave = given.y[early], (2 * period + rows.is_treated)[early]
    chance = (np.bincount(wave, leaves) / np.maximum(np.bincount(wave), 1))[wave]
    for beyond in (y > y[~leaves].max(), y < y[~leaves].min()):
        if np.log(chance[beyond]).sum() < _CHANCE:
            raise ValueError(
                f"Units' rows end with an event: each of the {beyond.sum():,} rows in which "
                f"{given.roles.outcome!r} reaches {y[beyond].mean():.3g} or so is its unit's last. "
                "Survivors would then pass for a change. Either keep each unit's rows to the end, "
                "with the outcome it had at the event, or leave out "
                + option("period")
                + " and analyse one row for each unit still at risk at the start."
            )
