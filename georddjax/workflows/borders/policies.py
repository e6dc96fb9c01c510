"""What each region did: its dose of a treatment, or when its policy began."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from georddjax._support.messages import counted, listed
from georddjax.columns.encoding import doses
from georddjax.columns.lookup import column, id_texts, plain_id
from georddjax.columns.periods import on_one_axis


def _by_region(regions: pd.DataFrame, region_id: Hashable, name: Hashable, role: str) -> pd.Series:
    """A column's value for each region that has one, by its id."""
    ids = id_texts(column(regions, region_id, "region id")).to_numpy()
    values = column(regions, name, role).set_axis(ids).dropna()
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
    given = _by_region(regions, region_id, name, "treatment")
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


@dataclass(frozen=True)
class Starts:
    """When the policy began in each region."""

    given: list[Hashable]  # None for never
    begins: np.ndarray  # (regions,) on the axis of `times`; infinite if not within the data
    times: np.ndarray  # (N,) of the table's rows; NaN where missing or not placed

    @classmethod
    def read(
        cls,
        regions: pd.DataFrame,
        region_id: Hashable,
        name: Hashable,
        names: Sequence[str],
        periods: pd.Series,
    ) -> "Starts":
        """From a column of the regions, and the points' column of periods."""
        given = _by_region(regions, region_id, name, "start").astype(object).reindex(names)
        known, timed = given.notna().to_numpy(), periods.notna().to_numpy()
        begins, times = np.full(len(names), np.inf), np.full(len(periods), np.nan)
        if known.any():
            times[timed], begins[known] = on_one_axis(periods[timed], list(given[known]))
        if any(plain_id(x) == 0 for x in given[known]) and times[timed].min() > 1:
            raise ValueError(
                f"Start {name!r} is 0 for some regions, which could mean never or always. Leave it "
                "empty for never."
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
