"""What each region did: its dose of a treatment, or when its policy began."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from georddjax._support.messages import counted, listed
from georddjax.columns.encoding import doses
from georddjax.columns.lookup import column, id_text, id_texts, plain_id, refuse_rows
from georddjax.columns.periods import on_one_axis
from georddjax.columns.roles import Roles
from georddjax.design.layout import Layout


def _by_region(ids: np.ndarray, values: pd.Series, role: str) -> pd.Series:
    """A column's value for each region that has one, given each row's region."""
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
    ids = id_texts(column(regions, region_id, "region id")).to_numpy()
    given = _by_region(ids, column(regions, name, "treatment"), "treatment")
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
    layout: Layout, regions: pd.DataFrame, region_id: Hashable, roles: Roles
) -> pd.Series | None:
    """Each region's start, if `start` names a column of the regions or of the points."""
    if not isinstance(name := roles.start, str):
        return None
    if name in regions.columns:
        ids = id_texts(column(regions, region_id, "region id")).to_numpy()
        return _by_region(ids, _or_never(column(regions, name, "start")), "start")
    if (
        name not in layout.table.columns
        or (column(layout.table, roles.period, "period") == name).any()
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
