"""Every border between regions: each region's policy, the units there, and their estimate."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

import geopandas as gpd
import numpy as np
import pandas as pd
from shapely import Geometry

from georddjax._support.inputs import MIN_UNITS
from georddjax._support.machine import side_by_side
from georddjax._support.messages import (
    Note,
    Notes,
    counted,
    listed,
    message_of,
    option,
    progress_bar,
)
from georddjax.checks.outliers import outlier_notes
from georddjax.columns.encoding import doses
from georddjax.columns.lookup import column, id_text, id_texts, plain_id, refuse_rows
from georddjax.columns.periods import on_one_axis, since_start
from georddjax.design.layout import SIDES, Layout
from georddjax.design.regions import shared_borders
from georddjax.identified import NotIdentified
from georddjax.methods.robust import Headline, Robust
from georddjax.options import Options
from georddjax.sample.changes import change_to
from georddjax.sample.choosing import apply_rules, at_border, placed, read
from georddjax.sample.rules.periods import while_they_differ
from georddjax.sample.sample import Sample

Pair = tuple[int, int]


def _by_region(
    regions: pd.DataFrame, region_id: Hashable, values: pd.Series, role: str
) -> pd.Series:
    """The value of each region that has one, from a column of `regions`."""
    ids = id_texts(column(regions, region_id, "region id")).to_numpy()
    values, name = values.set_axis(ids).dropna(), values.name
    values = values[pd.notna(values.index) & (values.astype(str).str.strip() != "")]
    if len(mixed := values.groupby(level=0).nunique().loc[lambda count: count > 1]):
        raise ValueError(
            f"{role.title()} {name!r} differs between the rows of region {listed(mixed.index)}. "
            "Give each region one value."
        )
    return values[~values.index.duplicated()]


def region_doses(
    regions: pd.DataFrame,
    region_id: Hashable,
    name: Hashable,
    names: Sequence[str],
    pairs: np.ndarray,
) -> pd.Series:
    """The treatment of each of the named regions. Only those of the (k, 2) `pairs` need one."""
    given = _by_region(regions, region_id, column(regions, name, "treatment"), "treatment")
    if lacking := [names[index] for index in np.unique(pairs) if names[index] not in given.index]:
        raise ValueError(
            f"Treatment {name!r} is missing for {counted(len(lacking), 'region')}: "
            f"{listed(lacking)}. Fill it in, or leave those regions out."
        )
    treatment = pd.Series(doses(given, "Treatment"), given.index, name=name).reindex(names)
    if not np.diff(treatment.to_numpy()[pairs]).any():
        raise ValueError(
            f"Treatment {name!r} is the same on both sides of every border that has enough units, "
            "so no jump can be its effect. Name a column that differs between neighbours."
        )
    return treatment


def given_starts(
    layout: Layout, regions: pd.DataFrame, region_id: Hashable, options: Options
) -> pd.Series | None:
    """Each region's start, if `start` names a column of the regions or of the points."""
    if not isinstance(name := options.start, str):
        return None
    if name in regions.columns:
        return _by_region(regions, region_id, _or_never(column(regions, name, "start")), "start")
    if (
        name not in layout.table.columns
        or (column(layout.table, options.period, "period") == name).any()
    ):
        return None
    rows = np.flatnonzero(layout.kept)
    starts = _or_never(column(layout.table, name, "start", rows)).fillna("never")
    region, spelt = layout.region[rows], starts.map(id_text)
    usual = spelt.groupby(region).transform(lambda own: own.mode().iloc[0])
    advice = "Such a unit may lie just within a neighbour's outline. Remove or correct those rows."
    refuse_rows(starts, spelt != usual, f"Start {name!r} differs from that of its region", advice)
    return _or_never(starts.groupby(np.take(layout.names, region)).first())


def _or_never(starts: pd.Series) -> pd.Series:
    """With None for every way of writing never that can mean nothing else."""
    words = starts.astype(str).str.strip().str.lower()
    return starts.astype(object).mask(words.isin(["inf", "infinity", "never"]).to_numpy(), None)


@dataclass(frozen=True)
class Starts:
    """When the policy began in each region."""

    given: list[Hashable]  # None for never
    begins: np.ndarray  # (regions,) on the axis of `times`; infinite if not within the data
    times: np.ndarray  # (N,) of the table's rows; NaN where missing or not placed

    @classmethod
    def read(cls, given: pd.Series, periods: pd.Series) -> "Starts":
        """From each region's start, and the points' column of periods."""
        name = given.name
        known, timed = given.notna().to_numpy(), periods.notna().to_numpy()
        begins, times = np.full(len(given), np.inf), np.full(len(periods), np.nan)
        if known.any():
            times[timed], begins[known] = on_one_axis(periods[timed], list(given[known]))
        is_zero = [plain_id(x) in (0, "0") for x in given[known]]
        if any(is_zero) and begins[known][is_zero].max() < times[timed].min():
            raise ValueError(
                f"Start {name!r} is 0 for some regions, which could mean never or always. Leave it "
                "empty for never, and give the first period for always."
            )
        starts = cls(list(given.where(known, None)), begins, times)
        if starts.first_within is None:
            raise ValueError(
                f"No start in {name!r} lies after the first period of {periods.name!r} and within "
                "the data, so no region is seen both before and under the policy."
            )
        return replace(starts, begins=np.where(begins > np.nanmax(times), np.inf, begins))

    @property
    def first_within(self) -> Hashable:
        """The earliest start that has periods before it and from it on."""
        seen = self.times[~np.isnan(self.times)]
        first, last = seen.min(initial=np.inf), seen.max(initial=-np.inf)
        inside = (self.begins > first) & (self.begins <= last)
        return self.given[np.where(inside, self.begins, np.inf).argmin()] if inside.any() else None


@dataclass(frozen=True)
class Border:
    """One pair of regions, treated first, with whatever the steps have found there so far."""

    pair: Pair
    line: Geometry
    notes: Sequence[Note] = ()  # of the latest step
    error: NotIdentified | None = None  # why a step could not be taken
    sample: Sample | None = None
    with_singletons: Sample | None = None  # whose levels may have other units at other borders
    headline: Headline | None = None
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
        raise NotIdentified(f"too few units (region {' and '.join(few)}; {MIN_UNITS} are needed)")
    sample = at_border(read, border.pair, border.line)
    if starts is not None:
        sample = while_they_differ(sample, starts.times, *starts.begins[[*border.pair]])
    used = whole = apply_rules(sample)
    if any(reason == "singletons" for reason, _ in used.left_out):
        whole = apply_rules(replace(sample, rules={**sample.rules, "singletons": False}))
    return replace(border, sample=used, with_singletons=whole, notes=[*border.notes, *used.notes])


def with_estimates(border: Border, method: Robust, table_rows: int, by_period: bool) -> Border:
    """Its headline and the warnings on it, and if asked each period's change."""
    assert border.sample is not None
    sample, notes, changes = replace(border.sample, table_rows=table_rows), Notes(), {}
    headline = method.headline(sample, notes)
    notes += outlier_notes(method, sample, headline.effect)
    if by_period and sample.calendar is not None:
        since = since_start(sample.calendar)[0]
        for period in np.unique(np.asarray(sample.parts.period)):
            with suppress(NotIdentified):  # the pooled table counts the borders that have a change
                changes[plain_id(since[period])] = method.jump(
                    replace(change_to(sample, period), table_rows=table_rows)
                )
    return replace(border, notes=notes, headline=headline, changes=changes)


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

    def at(border: Border) -> Border:
        try:
            return border if border.reason else step(border)
        except NotIdentified as error:
            return replace(border, error=error.with_traceback(None))
        finally:
            bar.update()

    # The first border that is still in compiles what the others then share.
    first = 1 + next((i for i, border in enumerate(borders) if not border.reason), 0)
    with progress_bar(label, len(borders), progress) as bar:
        return side_by_side(at, borders[:first]) + side_by_side(at, borders[first:])


@dataclass(frozen=True)
class Study:
    """The rows of all regions, and the sample that the rules leave at each border."""

    read: Sample
    borders: list[Border]
    doses: pd.Series | None
    starts: Starts | None
    notes: Notes
    settings: dict[str, object]

    @property
    def pairs(self) -> np.ndarray:
        """(k, 2) the regions of each border."""
        return np.array([border.pair for border in self.borders])

    def differences(self) -> np.ndarray | pd.api.extensions.ExtensionArray:
        """(k,) in treatment, which are 1 without doses. `<NA>` beside a region that needs none."""
        if self.doses is None:
            return np.ones(len(self.borders))
        gaps = -np.diff(self.doses.to_numpy()[self.pairs])[:, 0] + 0.0  # never −0
        return pd.array(gaps, "Float64") if np.isnan(gaps).any() else gaps

    def lines(self) -> gpd.GeoSeries:
        """The borders, in the CRS of the points."""
        lines = gpd.GeoSeries(
            [border.line for border in self.borders], crs=self.read.layout.plane.crs
        )
        return lines if lines.crs is None else lines.to_crs(self.read.layout.table.crs)

    def described(self) -> pd.DataFrame:
        """For each border, its regions' ids, its numbers of units, and why it is left out."""
        borders = self.borders
        table = pd.DataFrame(
            [[self.read.layout.ids[i] for i in x.pair] for x in borders], columns=SIDES
        )
        counts = [x.sample.counts if x.sample else self.read.counts[[*x.pair]] for x in borders]
        table[["n_treated", "n_control"]] = np.array(counts)
        return table.assign(reason=pd.Series([x.reason for x in borders], dtype=object))


def read_study(
    layout: Layout,
    regions: gpd.GeoDataFrame,
    region_id: Hashable,
    options: Options,
    treatment: Hashable,
    tolerance: float | None,
) -> Study:
    """Read and check all that the user gave, and choose each border's units."""
    sample, starts, doses = placed(layout, None, options), None, None
    names, settings = layout.names, sample.settings()
    if (given := given_starts(layout, regions, region_id, options)) is not None:
        if treatment is not None:
            raise ValueError(
                "A column of starts says who is treated, so leave out " + option("treatment") + "."
            )
        periods = column(layout.table, options.period, "period").where(layout.kept)
        starts = Starts.read(given.reindex(names), periods)
        sample = replace(sample, options=replace(options, start=starts.first_within))
    borders, distance = adjacent(layout, tolerance), sample.distance.copy()
    # A row is read if it is near any of its borders.
    for border in borders if sample.window else ():
        own = np.isin(sample.region, border.pair)
        distance[own] = np.minimum(distance[own], layout.distance_to(border.line, sample.row[own]))
    empty = [name for name, count in zip(names, sample.counts, strict=True) if not count]
    on_islands = ~np.isin(sample.region, [border.pair for border in borders])
    sample = read(replace(sample, distance=distance).leave_out(on_islands, "no_estimate"))
    notes, counts = Notes(sample.notes), sample.counts
    if empty:
        notes.add(
            f"These regions have no units, so their borders are left out: {listed(empty, 20)}."
        )
    usable = np.array([x.pair for x in borders if counts[[*x.pair]].min() >= MIN_UNITS])
    if not len(usable):
        raise ValueError(f"Too few units: no border has {MIN_UNITS} or more on both sides.")
    if treatment is not None:
        doses = region_doses(regions, region_id, treatment, names, usable)
        settings["treatment"] = treatment
    if doses is not None or starts is not None:  # more of the policy, or sooner, is treated
        more = -starts.begins if starts else np.asarray(doses)
        borders = [
            replace(x, pair=x.pair[::-1]) if more[x.pair[1]] > more[x.pair[0]] else x
            for x in borders
        ]
    step = partial(with_sample, read=sample, starts=starts)
    borders = mapped(step, borders, "Borders", options.progress)
    notes += notes_at(borders, names)
    return Study(sample, borders, doses, starts, notes, settings)
