"""The units that an analysis compares, and the rows of the user's table that each stands for."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Self

import geopandas as gpd
import numpy as np
import pandas as pd
from scipy import sparse
from shapely import Geometry

from georddjax._support.messages import Note, counted
from georddjax.columns.lookup import column, plain_id
from georddjax.design.layout import RASTER_NOTES, SIDES, Layout, LeftOut
from georddjax.identified import NotIdentified
from georddjax.options import Options
from georddjax.sample.groups import group_means, least, numbered

SIDE_COLUMNS = ["n_treated", "n_control", "mean_treated", "mean_control"]
CLUSTER_COUNTS = ("n_clusters", "n_second_clusters")


@dataclass(frozen=True, eq=False)
class Response:
    """One variable on n units: the outcome, the uptake, or a covariate whose balance is checked."""

    name: Hashable  # as results show it
    values: np.ndarray  # in the user's units
    weights: np.ndarray  # precisions
    sizes: np.ndarray | None = None  # the units' trials or exposures
    family: str | None = None  # None is the normal one; otherwise `values` are shares or rates
    is_counted: bool = True  # False for amounts, such as hectares, that a family takes as counts
    levels: np.ndarray | None = None  # the variable after the start, if `values` are its changes


def arrays_of(record: "Sample | Response") -> dict[str, Any]:
    """The fields that have an entry for each unit."""
    values = {x.name: getattr(record, x.name) for x in fields(record)}
    return {name: x for name, x in values.items() if isinstance(x, np.ndarray)}


@dataclass(frozen=True, eq=False, kw_only=True)
class Sample:
    """n units from a table of N rows. Every array has one entry for each unit.

    At one border there are two regions, and region 0 is the treated one.
    """

    # What was asked for.
    layout: Layout
    options: Options
    window: float | None
    rules: Mapping[str, bool]

    # Where the units lie.
    regions: Sequence[int]  # positions among those of the layout
    whole_border: Geometry | None
    used_border: Geometry | None  # the stretches of it along which the sides face each other
    region: np.ndarray  # positions in `regions`
    coords: np.ndarray  # (n, 2) in the layout's plane
    distance: np.ndarray  # to `used_border`
    identified_share: float = 1  # of `used_border`, where fixed effects do not take up the jump

    # What was measured, once the columns are read.
    response: Response  # whose jump a method estimates; the outcome, unless a check made another
    estimand_weights: np.ndarray  # the user's weights, trials or exposures
    covariates: np.ndarray  # (n, p): standardised numbers, and indicators
    terms: Mapping[str, Hashable] = field(default_factory=dict)  # each one's name and source column
    uptake: np.ndarray | None = None
    clusters: np.ndarray | None = None
    second_clusters: np.ndarray | None = None  # only beside `clusters`
    effects: np.ndarray | None = None  # (n, k) each unit's level of each set of fixed effects
    absorbed: tuple[Hashable, ...] = ()  # the source columns of those sets
    segments: np.ndarray | None = None  # of the border, if a column names them

    # When it was measured. A time is a rank among the distinct times.
    ids: np.ndarray | None = None  # of a panel's units
    time: np.ndarray | None = None
    period: np.ndarray | None = None  # the first of the times that are grouped with it
    start: int = 0  # the first time under the policy
    calendar: pd.Series | None = None  # the user's value for each time, by its time since start

    # How the units came about.
    members: sparse.csr_array  # (n, N) each row's share in each unit
    unmerged: "Sample | None" = None  # the sample before its rows became changes or areas
    is_by_area: bool = False
    left_out: LeftOut = ()
    notes: tuple[Note, ...] = ()
    table_rows: int = 0  # before any window or rule, so that all parts can be padded alike

    def __len__(self) -> int:
        return len(self.region)

    def _mapped(
        self, change: Callable[[np.ndarray], np.ndarray], members: sparse.csr_array
    ) -> Self:
        def changed(record: Sample | Response) -> dict[str, Any]:
            return {name: change(x) for name, x in arrays_of(record).items()}

        return replace(
            self.with_response(**changed(self.response)), members=members, **changed(self)
        )

    def with_response(self, **changes: Any) -> Self:
        """With some fields of its response changed."""
        return replace(self, response=replace(self.response, **changes))

    def measuring(self, name: Hashable, values: np.ndarray) -> Self:
        """With another variable as its response, which has the units' weights and no family."""
        response = Response(name, values, self.weights, self.response.sizes)
        return replace(self, response=response, uptake=None)

    @property
    def first_stage(self) -> Self:
        """With the uptake as its response."""
        name = (
            self.options.fuzzy
            if self.response.levels is None
            else f"change in {self.options.fuzzy}"
        )
        return self.measuring(name, np.asarray(self.uptake))

    @property
    def y(self) -> np.ndarray:
        """The response's values."""
        return self.response.values

    @property
    def weights(self) -> np.ndarray:
        """The response's precisions."""
        return self.response.weights

    def take(self, mask: np.ndarray) -> Self:
        """Some of the units, for a step's own use. A rule calls `leave_out`."""
        if mask.all():
            return self
        return self._mapped(lambda x: x[mask], self.members[np.flatnonzero(mask)])

    def leave_out(self, mask: np.ndarray, reason: str, why: str = "") -> Self:
        """Without some units, whose rows are accounted for. `why` ends the note on them."""
        if not mask.any():
            return self
        rows = self.members[np.flatnonzero(mask)].indices
        rest = replace(self.take(~mask), left_out=(*self.left_out, (reason, rows)))
        return rest.noted(f"Left out {counted(len(rows), 'row')} " + why, reason) if why else rest

    def merged(self, means: sparse.csr_array) -> Self:
        """A unit for each row of `means`: their mean of a quantity, and their least of a label.

        Fixed effects need `effects.carried_over` as well.
        """
        return self._mapped(
            lambda x: means @ x if x.dtype.kind == "f" else least(means, x), means @ self.members
        )

    def without_weight(self, mask: np.ndarray) -> Self:
        """With weight 0 for some units, which keeps the shapes and so the compiled programs."""
        return self.with_response(weights=self.weights * ~mask)

    def noted(self, text: str, rule: str) -> Self:
        """With a note of what a rule did."""
        return replace(self, notes=(*self.notes, Note(text, rule)))

    def warned(self, text: str, rule: str = "") -> Self:
        """With a warning, as from a rule that was unsure, and left the rows alone."""
        return replace(self, notes=(*self.notes, Note(text, rule, "warning")))

    def forces(self, rule: str) -> bool:
        """Whether the user wants this rule to act whatever the evidence."""
        return self.rules.get(rule, False)

    @cached_property
    def row(self) -> np.ndarray:
        """The position in the table of each unit's first row."""
        return least(self.members, np.arange(self.members.shape[1]))

    def first_of(self, mask: np.ndarray) -> str:
        """Where the user finds the first of some units."""
        return f"first in row {self.layout.table.index[self.row[mask].min()]}"

    def column(self, name: Hashable, role: str = "") -> pd.Series:
        """A column of the table, at each unit's first row."""
        return column(self.layout.table, name, role, self.row)

    @cached_property
    def parts(self) -> "Sample":
        """The rows behind the units, before they became changes or areas."""
        rows = self.unmerged
        return self if rows is None else rows.take(np.isin(rows.row, self.members.indices))

    def unit_of(self, rows: np.ndarray) -> np.ndarray:
        """The unit that holds each of these positions in the table, or −1."""
        unit = np.full(self.members.shape[1], -1)
        unit[self.members.indices] = np.repeat(np.arange(len(self)), np.diff(self.members.indptr))
        return unit[rows]

    def distinct_units(self) -> tuple[np.ndarray, np.ndarray]:
        """The locations and sides of the `parts`, with each unit of a panel counted once."""
        if (rows := self.parts).ids is None:
            return rows.coords, rows.is_treated
        means = group_means(pd.factorize(rows.ids)[0])
        return means @ rows.coords, means @ rows.region < 0.5

    @property
    def is_treated(self) -> np.ndarray:
        """At one border, each unit's side."""
        return self.region == 0

    @property
    def signed_distances(self) -> np.ndarray:
        """To the border, negative for controls."""
        return np.where(self.is_treated, self.distance, -self.distance)

    @cached_property
    def counts(self) -> np.ndarray:
        """The number of units in each region."""
        return np.bincount(self.region, minlength=len(self.regions))

    @cached_property
    def masks(self) -> list[np.ndarray]:
        """The units of each region that has any."""
        return [self.region == index for index in np.flatnonzero(self.counts)]

    @property
    def cluster_sets(self) -> list[np.ndarray]:
        """Each unit's cluster in each way of clustering: none, one or two."""
        return [x for x in (self.clusters, self.second_clusters) if x is not None]

    @property
    def named_clusters(self) -> list[tuple[np.ndarray, Hashable]]:
        """Each of those, with the name of its column."""
        return list(zip(self.cluster_sets, self.options.clusters, strict=False))

    def without_idle_clusters(self, fewest: int) -> Self:
        """Without any way of clustering in which no cluster has `fewest` units."""
        kept = [
            (x, name) for x, name in self.named_clusters if np.bincount(numbered(x)).max() >= fewest
        ]
        first, second, *_ = [x for x, _ in kept] + [None, None]
        # If only the second way is left, messages must give its name.
        options = (
            replace(self.options, cluster=kept[0][1], second_cluster=None)
            if len(kept) == 1
            else self.options
        )
        return replace(self, clusters=first, second_clusters=second, options=options)

    @cached_property
    def cluster_count(self) -> int:
        """The number of clusters that have units, in the way that has more."""
        return max((len(pd.unique(x)) for x in self.cluster_sets), default=0)

    @cached_property
    def origin(self) -> np.ndarray:
        """(2,) the point of the plane from which the models measure."""
        return self.coords.mean(axis=0)

    @property
    def names(self) -> list[str]:
        """Of the regions."""
        return [self.layout.names[region] for region in self.regions]

    @property
    def shapes(self) -> list[Geometry]:
        """A polygon for each region, or none at all."""
        return [self.layout.shapes[region] for region in self.regions if self.layout.shapes]

    @property
    def border(self) -> Geometry:
        """`used_border`, for a step that cannot do without the line."""
        if self.used_border is None:
            raise NotIdentified(
                "This needs the line of the border, and a design from distances has none. Build "
                "the design from regions or from a border line."
            )
        return self.used_border

    def side_columns(self) -> dict[str, float]:
        """For a table: each side's count and weighted mean, and the number of any clusters."""
        row, sizes = dict[str, float](), self.response.sizes
        for index, side in enumerate(SIDES):
            rows = self.region == index
            weights = rows * (self.weights if sizes is None else sizes)
            row[f"n_{side}"] = int(rows.sum())
            row[f"mean_{side}"] = (
                float(np.average(self.y, weights=weights)) if rows.any() else np.nan
            )
        return row | {
            name: len(pd.unique(x))
            for name, x in zip(CLUSTER_COUNTS, self.cluster_sets, strict=False)
        }

    def settings(self) -> dict[str, object]:
        """The options that made the sample."""
        given = {"window": self.window, "rules": dict(self.rules)}
        sides = (
            {}
            if self.layout.ids and self.used_border is None
            else zip(SIDES, self.names, strict=True)
        )
        settings = self.options.settings() | {"length_unit": self.layout.plane.unit} | dict(sides)
        settings |= {"start": plain_id(self.options.start)} if "start" in settings else {}
        return settings | {name: x for name, x in given.items() if x}


# What became of each row of the user's table.


def reasons(size: int, left_out: LeftOut, otherwise: str = "") -> np.ndarray:
    """(N,) the first reason given for each row."""
    reason = np.full(size, otherwise, object)
    for name, rows in reversed(left_out):
        reason[rows] = name
    return reason


def account(read: Sample, samples: Mapping[int, Sample], label: str = "") -> pd.DataFrame:
    """A row for each of the table's, as in `Estimate.rows`, for samples taken from rows `read`.

    A row is used if any sample uses it. The one that has it nearest its border describes it, and
    the column `label` gets that sample's key.
    """
    layout, size, groups = read.layout, len(read.layout.table), 0
    side, key, group = np.full((3, size), -1)
    distance, weight = np.full(size, np.inf), np.zeros(size)
    for number, sample in samples.items():
        rows, shares = sample.members.indices, sample.members.data
        unit, is_merged = sample.unit_of(rows), len(rows) > len(sample)
        far = layout.distance_to(sample.used_border, rows) if is_merged else sample.distance[unit]
        nearer = far < distance[rows] if label else key[rows] < 0
        rows, unit = rows[nearer], unit[nearer]
        side[rows], key[rows], distance[rows] = sample.region[unit], number, far[nearer]
        weight[rows] = shares[nearer] * sample.weights[unit]
        group[rows], groups = (groups + unit, groups + len(sample)) if is_merged else (-1, groups)
    used, first = key >= 0, next(iter(samples.values()), read)
    if len(layout.names) == 2:  # the other rows have a side and a distance too
        rows = np.flatnonzero(~used & (layout.region >= 0))
        side[rows] = np.argsort(first.regions)[layout.region[rows]]
        distance[rows] = layout.distance_to(first.used_border, rows)
    left_out = sum((sample.left_out for sample in samples.values()), read.left_out)
    columns = {
        "used": used,
        "reason": np.where(used, "", reasons(size, left_out, "no_estimate")),
        "side": np.array([*SIDES, None])[side],
        "distance": _unless(np.isinf(distance), distance),
        "weight": weight,
        "group": _unless(group < 0, group),
    }
    if label:
        columns |= {"region": np.array([*layout.ids, None], object)[layout.region]}
        columns |= {label: _unless(~used, key)}
    if RASTER_NOTES in layout.table.attrs and read.options.period in layout.table:
        # The user never had this table, and so cannot look up a row's period.
        columns |= {"period": layout.table[read.options.period].array}
    return pd.DataFrame(columns).set_axis(layout.table.index)


def _unless(absent: np.ndarray, values: np.ndarray) -> pd.Series:
    """With `<NA>` for what a row does not have."""
    kind = "Float64" if values.dtype.kind == "f" else "Int64"
    return pd.Series(values, dtype=kind).mask(absent) if absent.any() else pd.Series(values)


def unit_table(sample: Sample, **columns: np.ndarray) -> gpd.GeoDataFrame:
    """A row for each unit, with the index and the geometry of its first row."""
    points = sample.layout.table
    table = pd.DataFrame(
        {"side": np.take(SIDES, sample.region), **columns}, points.index[sample.row]
    )
    if not sample.layout.is_located:
        return table
    return gpd.GeoDataFrame(table, geometry=points.geometry.array[sample.row])
