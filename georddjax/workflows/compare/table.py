"""One row for each outcome, group, window and method."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import product
from numbers import Integral

import numpy as np
import pandas as pd

from georddjax._support.devices import own_settings
from georddjax._support.inputs import as_scale, check_count, check_probability
from georddjax._support.messages import listed, message_of, option, suggestion
from georddjax._support.progress import progress_bar
from georddjax.columns.encoding import complete_rows
from georddjax.columns.lookup import column, id_texts
from georddjax.columns.roles import Roles, as_list
from georddjax.design.design import Design
from georddjax.sample.selection import read_rows
from georddjax.sample.variables import Rows
from georddjax.workflows.compare.methods import METHODS, Cell, Tuning
from georddjax.workflows.compare.results import ALL, KEYS, Comparison
from georddjax.workflows.estimate.jumps import FIVE
from georddjax.workflows.estimate.multiple import equality_test, holm_of
from georddjax.workflows.estimate.outliers import outlier_notes
from georddjax.workflows.estimate.sample import BorderSample, Room, sample_of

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
    weights: Hashable = None,
    fuzzy: Hashable = None,
    cluster: Hashable = None,
    family: str = "normal",
    trials: Hashable = None,
    exposure: Hashable = None,
    period: Hashable = None,
    start: Hashable = None,
    unit_id: Hashable = None,
    level: float = 0.95,
    drop_missing: bool = False,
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
    """
    check_probability(level, option("level"))
    tuning = Tuning(segments, degree, polynomial, conley, curvature)
    outcomes, methods, windows = _checked(outcomes, methods, windows, tuning)
    roles = Roles(
        outcomes[0], tuple(as_list(covariates)), weights, fuzzy, cluster, family, trials, exposure,
        period, start, unit_id, drop_missing,
    )  # fmt: skip
    notes: list[str] = []
    wanted, groups = _groups(design, by, segments, drop_missing, notes)
    read = {x: _read(design, replace(roles, outcome=x), windows, wanted, notes) for x in outcomes}
    room, rows = Room.holding(read.values()), []
    keys = list(product(outcomes, groups, windows, methods))
    with own_settings(), progress_bar("Table", len(keys), progress) as bar:
        for outcome, group in product(outcomes, groups):
            own, told = read[outcome].take(groups[group][read[outcome].variables.kept]), list[str]()
            for row in _cells(design, own, room, windows, methods, level, tuning, told):
                rows.append(row)
                bar.update()
            notes += [x if group == ALL else f"In group {group}: " + x for x in told]
    table = _tidy(keys, rows, len(outcomes) > 1)
    differences = None if by is None else _differences(table, level)
    settings = roles.settings() | {"outcome": outcomes, "by": by, "level": level} | vars(tuning)
    return Comparison(
        table, differences, [*dict.fromkeys(notes)], settings, design._distance_unit, level
    )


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


def _groups(
    design: Design, by: Hashable, segments: Hashable, drop_missing: bool, notes: list[str]
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The rows that have a group and a segment, and a mask for each group, after one for all."""
    if not isinstance(design, Design):
        raise TypeError("design must come from Design.from_regions, from_border or from_distance.")
    named = {"by": by, "segments": segments}
    if isinstance(segments, Integral) and segments not in design.points.columns:
        check_count(named.pop("segments"), option("segments"))
    ids = {k: id_texts(column(design.points, x, k)) for k, x in named.items() if x is not None}
    everyone = np.ones(len(design.points), bool)
    wanted = complete_rows([*ids.values()], drop_missing, notes) if ids else everyone
    labels = [] if by is None else ids["by"][wanted]
    names = sorted(set(labels), key=lambda x: (len(x) * x.isdigit(), x))
    if by is not None and (not 2 <= len(names) <= _MOST_GROUPS or ALL in names):
        raise ValueError(
            option("by") + f" needs from 2 to {_MOST_GROUPS} groups, none of them named {ALL!r}, "
            f"but {by!r} has {listed(names)}."
        )
    return wanted, {ALL: everyone} | {name: (ids["by"] == name).to_numpy() for name in names}


def _read(
    design: Design,
    roles: Roles,
    windows: Sequence[float | None],
    wanted: np.ndarray,
    notes: list[str],
) -> Rows:
    """All rows, which the rules of thumb use; or if some far ones are unusable, the near ones."""
    try:
        rows = read_rows(design, roles, None, told := list[str](), wanted)
    except ValueError:
        if None in windows:
            raise
        rows = read_rows(design, roles, max(filter(None, windows)), told := list[str](), wanted)
    notes += told
    return rows


def _cells(
    design: Design,
    rows: Rows,
    room: Room,
    windows: Sequence[float | None],
    methods: Sequence[str],
    level: float,
    tuning: Tuning,
    notes: list[str],
) -> Iterator[Mapping[str, object]]:
    """The rows of one outcome in one group. Its notes are those of all its units."""
    samples: dict[float | None, BorderSample] = {}
    for window, method in product(windows, methods):
        kept = window if method == "robust" else None
        try:
            if kept not in samples:
                sample = sample_of(design, rows, kept, [] if samples else notes)
                samples[kept] = replace(sample, room=room)
            yield METHODS[method](Cell(samples[kept], window, level, tuning)) | {"reason": ""}
        except ValueError as reason:
            yield {"reason": message_of(reason)}
    with suppress(ValueError):  # the cells say why
        for sample in [*samples.values()][:1]:
            notes += outlier_notes(sample, None, level)


def _tidy(
    keys: Sequence[tuple], rows: Sequence[Mapping[str, object]], several: bool
) -> pd.DataFrame:
    found = pd.DataFrame(rows)
    extras = [name for name in found if name not in (*FIVE, *_COUNTS, *_MEANS, "reason")]
    numbers = found.reindex(columns=[*FIVE, *_COUNTS, *_MEANS, *extras]).astype(float)
    for name, values in numbers.items():
        kinds = ("Int64", int) if name in _COUNTS else ("Float64", float)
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
