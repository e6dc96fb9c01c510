"""One row for each outcome, group, window and method."""

from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import product
from numbers import Integral

import numpy as np
import pandas as pd

from georddjax._support.devices import own_settings
from georddjax._support.inputs import as_scale, check_count, check_probability
from georddjax._support.messages import (
    Note,
    Notes,
    listed,
    message_of,
    number,
    option,
    progress_bar,
    suggestion,
)
from georddjax.columns.encoding import complete_rows
from georddjax.columns.lookup import column, id_texts, in_order, warn_of_spellings
from georddjax.columns.roles import Roles, as_list
from georddjax.design.design import Design
from georddjax.report.paper_table import ALL, CLUSTER_COUNTS, cells_in_words
from georddjax.robust.prior import RobustPrior, changed_factors
from georddjax.sample.choosing import Rules, apply_rules, placed_in, read
from georddjax.sample.sample import Room, Sample
from georddjax.workflows.compare.cells import Cell, Tuning
from georddjax.workflows.compare.methods import METHODS
from georddjax.workflows.compare.results import KEYS, Comparison
from georddjax.workflows.estimate.jumps import FIVE
from georddjax.workflows.estimate.multiple import equality_test, holm_of
from georddjax.workflows.estimate.outliers import outlier_notes

_MOST_GROUPS = 50
_COUNTS, _MEANS = ["n_treated", "n_control"], ["mean_treated", "mean_control"]


def compare(
    design: Design,
    outcomes: Sequence[Hashable],
    covariates: Sequence[Hashable] | None = None,
    *,
    windows: Sequence[float | None] = (None,),
    by: Hashable = None,
    methods: Sequence[str] = tuple(METHODS),
    segments: Hashable = None,
    degree: int = 1,
    polynomial: str = "distance",
    conley: float | None = None,
    curvature: float | None = None,
    bootstrap: int | None = None,
    seed: int = 0,
    weights: Hashable = None,
    fuzzy: Hashable = None,
    cluster: Hashable | Sequence[Hashable] = None,
    absorb: Sequence[Hashable] | None = None,
    family: str = "normal",
    trials: Hashable = None,
    exposure: Hashable = None,
    period: Hashable = None,
    start: Hashable = None,
    unit_id: Hashable = None,
    level: float = 0.95,
    drop_missing: bool = False,
    rules: Rules = None,
    prior: RobustPrior | None = None,
    estimand: str = "density",
    progress: bool | None = None,
) -> Comparison:
    """The jump in several outcomes, at several windows, by the usual methods, and in subgroups.

    The arguments that `estimate` takes mean the same here, and reach every method. A cell that
    cannot be estimated, or whose method cannot honour an option, has a `reason` in its place.

    Args:
        outcomes: One column, or several.
        windows: Distances from the border. For the two local methods a window is the bandwidth,
            and None chooses it from the data. For the others None is all the units.
        by: A column of groups. Each gets rows of its own, and a test of whether they differ.
        methods: Any of "robust", "local_linear", "bias_aware" and "polynomial".
        segments: For "polynomial": an effect for each value of this column, or for each of this
            many equal stretches of the border.
        degree: For "polynomial": from 0 to 4.
        polynomial: For "polynomial": "distance", with each side's own; or one that both share, in
            the "unsigned" distance or the "coordinates".
        conley: For "polynomial": Conley's errors, with this cutoff in the map's unit of length.
        curvature: For "bias_aware": the bound on the second derivative. None is a rule of thumb.
        bootstrap: For "polynomial" with `cluster`: the number of draws of the wild cluster
            bootstrap, which then gives the p-value and the interval.
        seed: For those draws.

    Example:
        >>> import georddjax as gx
        >>> sales, districts = gx.simulated_city(n=400)  # the true jump is 0.25
        >>> design = gx.Design.from_regions(sales, districts, "district", "north", "south")
        >>> methods = ["local_linear", "polynomial"]
        >>> comparison = gx.compare(design, ["log_price"], windows=[1500], methods=methods)
        >>> comparison.table[["method", "mean", "sd"]].round(2)
                 method  mean    sd
        0  local_linear  0.23  0.09
        1    polynomial  0.26  0.06
    """
    check_probability(level, option("level"))
    tuning = Tuning(segments, degree, polynomial, conley, curvature, bootstrap, seed)
    tuning.check_clustering(bool(as_list(cluster)))
    outcomes, methods, windows = _checked(outcomes, methods, windows, tuning)
    roles = Roles(
        outcomes[0], tuple(as_list(covariates)), weights, fuzzy, cluster, family, trials, exposure,
        period, start, unit_id, drop_missing, changed_factors(prior, "robust" in methods),
        tuple(as_list(absorb)), estimand=estimand,
    )  # fmt: skip
    placed, groups = _grouped(placed_in(design, roles, None, rules), by, segments)
    tables = {x: _read(replace(placed, roles=replace(roles, outcome=x)), windows) for x in outcomes}
    room, notes = Room.holding(tables.values()), Notes()
    keys, rows, used = [*product(outcomes, groups, windows, methods)], [], []
    remarks: dict[Note, list[tuple]] = {}  # and the rows that each concerns
    with own_settings(), progress_bar("Table", len(keys), progress) as bar:
        for (outcome, sample), (group, mask) in product(tables.items(), groups.items()):
            own = replace(sample.take(mask[sample.row]), room=room)
            samples: dict[float | None, Sample] = {}
            for window, method in product(windows, methods):
                cell = Cell(own, own, window, level, tuning, Notes())
                rows.append(_cell(cell, method, samples))
                for note in cell.notes if not rows[-1]["reason"] else ():
                    remarks.setdefault(note, []).append((outcome, group, window, method))
                bar.update()
            # The widest window speaks first, so that the order of the windows does not matter.
            widest_first = sorted(samples.values(), key=lambda x: -(x.window or np.inf))
            _add_notes(notes, sample, widest_first, group, level)
            used += [(outcome, one) for one in widest_first]
    for note, cells in sorted(remarks.items()):
        where = cells_in_words(cells, placed.layout.distance_unit)
        notes.append(note._replace(text=note.text + f" (This is for {where}.)"))
    table = _tidy(keys, rows, len(outcomes) > 1)
    differences = None if by is None else _differences(table, level)
    settings = roles.settings() | {"outcome": outcomes, "by": by, "level": level} | vars(tuning)
    settings |= {k: x for k, x in placed.settings().items() if k in ("length_unit", "rules")}
    return Comparison(table, differences, notes.shown(), settings, tables, used, level)


def _checked(
    outcomes: Sequence[Hashable],
    methods: Sequence[str],
    windows: Sequence[float | None],
    tuning: Tuning,
) -> tuple[list, list, list]:
    given = [windows] if windows is None or np.isscalar(windows) else windows
    widths = [
        None if x is None else as_scale(x, option("windows"), allow_zero=False) for x in given
    ]
    lists = {"outcomes": as_list(outcomes), "methods": as_list(methods), "windows": widths}
    for name, values in lists.items():
        if not values or len(set(values)) < len(values):
            raise ValueError(
                option(name) + f" must name at least one, and each once: {listed(values)}."
            )
    for method in set(lists["methods"]) - set(METHODS):
        raise ValueError(f"Unknown method {method!r}. {suggestion(method, METHODS)}")
    for name, owner in tuning.owners().items():
        if owner not in lists["methods"]:
            raise ValueError(
                option(name) + f" belongs to the method {owner!r}. Add that, or leave it out."
            )
    return lists["outcomes"], lists["methods"], widths


def _grouped(
    sample: Sample, by: Hashable, segments: Hashable
) -> tuple[Sample, dict[str, np.ndarray]]:
    """The rows that have a group and a segment, and each group's mask over the table."""
    table, named, notes = sample.layout.table, {"by": by, "segments": segments}, Notes(sample.notes)
    if isinstance(segments, Integral) and segments not in table.columns:
        check_count(named.pop("segments"), option("segments"))
    ids = {k: id_texts(column(table, x, k)) for k, x in named.items() if x is not None}
    if ids:
        own = [values.iloc[sample.row] for values in ids.values()]
        present = complete_rows(own, sample.roles.drop_missing, notes)
        sample = sample.leave_out(~present, "missing")
    if "segments" in ids:
        sample = replace(sample, segments=pd.factorize(ids["segments"], sort=True)[0][sample.row])
    labels = [] if by is None else ids["by"].iloc[sample.row]
    names = [] if by is None else in_order(set(labels), column(table, by, "by"))
    for values in ids.values():
        warn_of_spellings(values.iloc[sample.row], notes)
    sample = replace(sample, notes=(*notes,))
    if by is not None and (not 2 <= len(names) <= _MOST_GROUPS or ALL in names):
        raise ValueError(
            option("by") + f" needs from 2 to {_MOST_GROUPS} groups, none of them named {ALL!r}, "
            f"but {by!r} has {listed(names)}."
        )
    everyone = np.ones(len(table), bool)
    return sample, {ALL: everyone} | {name: (ids["by"] == name).to_numpy() for name in names}


def _read(sample: Sample, windows: Sequence[float | None]) -> Sample:
    """All rows, which the rules of thumb use; or if some far ones are unusable, the near ones."""
    try:
        return read(sample)
    except ValueError:
        if None in windows:
            raise
        return read(replace(sample, window=max(filter(None, windows))))


def _cell(cell: Cell, method: str, samples: dict[float | None, Sample]) -> Mapping[str, object]:
    """One row of the table. All methods share the sample of a window, which `samples` keeps."""
    try:
        sample = samples.get(cell.window) or apply_rules(replace(cell.read, window=cell.window))
        row = METHODS[method](cell._replace(sample=sample))
    except ValueError as reason:
        return {"reason": message_of(reason)}
    samples[cell.window] = sample
    return row | {"reason": ""}


def _add_notes(
    notes: Notes, whole: Sample, samples: Sequence[Sample], group: str, level: float
) -> None:
    """Those of one outcome in one group. Any that are new say where they apply."""
    notes += whole.notes
    for sample in samples:
        told, where = [*sample.notes], [f"in group {group}"] * (group != ALL)
        with suppress(ValueError):  # the robust cells say why
            told += outlier_notes(sample, None, level)
        if sample is not samples[0]:
            where.append(f"within a window of {number(sample.window)}")
        place = f" (This is {', '.join(where)}.)" if where else ""
        notes += [x._replace(text=x.text + place) for x in told if x not in notes]


def _tidy(
    keys: Sequence[tuple], rows: Sequence[Mapping[str, object]], several: bool
) -> pd.DataFrame:
    found = pd.DataFrame(rows)
    extras = [name for name in found if name not in (*FIVE, *_COUNTS, *_MEANS, "reason")]
    numbers = found.reindex(columns=[*FIVE, *_COUNTS, *_MEANS, *extras]).astype(float)
    for name, values in numbers.items():
        kinds = ("Int64", int) if name in (*_COUNTS, *CLUSTER_COUNTS) else ("Float64", float)
        numbers[name] = values.astype(kinds[0] if values.isna().any() else kinds[1])
    table = pd.DataFrame(keys, columns=KEYS, dtype=object).join(numbers)
    if several:
        families = table.groupby(KEYS[1:], dropna=False, sort=False)["p_value"]
        table.insert(len(KEYS) + len(FIVE), "p_holm", families.transform(holm_of))
    return table.assign(reason=pd.Series([row["reason"] for row in rows], dtype=object))


def _differences(table: pd.DataFrame, level: float) -> pd.DataFrame:
    keys, apart = ["outcome", "window", "method"], table[table["group"] != ALL]
    parts = [part for _, part in apart.groupby(keys, dropna=False, sort=False)]
    tests = pd.DataFrame([equality_test(part, level) for part in parts])
    tests = tests.reindex(columns=["groups", "statistic", "p_value"])
    tests = tests.astype(dict.fromkeys(["statistic", "p_value"], "Float64"))
    cells = [list(part[keys].iloc[0]) for part in parts]
    return pd.DataFrame(cells, columns=keys, dtype=object).join(tests)
