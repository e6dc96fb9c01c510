"""The table of a paper: a row for each outcome, group, window and method."""

from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import product
from numbers import Integral

import numpy as np
import pandas as pd

from georddjax._support.compiler import own_settings
from georddjax._support.inputs import as_scale, check_count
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
from georddjax.checks.multiple import equality_test, holm_of
from georddjax.checks.outliers import outlier_notes
from georddjax.columns.encoding import complete_rows
from georddjax.columns.lookup import column, id_texts, in_order, warn_of_spellings
from georddjax.design.design import Design
from georddjax.identified import NotIdentified
from georddjax.methods.classical.inference import Tuning
from georddjax.methods.classical.regressions import BiasAware, BiasCorrected, Polynomial
from georddjax.methods.method import BY_UNIT, FIVE, Estimated, Row, attempt
from georddjax.methods.robust import Robust
from georddjax.options import Options, Rules, as_list, picked
from georddjax.report.paper_table import ALL, KEYS, cells_in_words
from georddjax.robust.arguments import RobustPrior, changed_factors
from georddjax.sample.choosing import apply_rules, placed_in, read
from georddjax.sample.sample import CLUSTER_COUNTS, SIDE_COLUMNS, Sample
from georddjax.workflows.compare.results import Comparison

_CLASSICAL = {"local_linear": BiasCorrected, "bias_aware": BiasAware, "polynomial": Polynomial}
METHODS = ("robust", *_CLASSICAL)
_MOST_GROUPS = 50


def compare(
    design: Design,
    outcomes: Sequence[Hashable],
    covariates: Sequence[Hashable] | None = None,
    *,
    windows: Sequence[float | None] = (None,),
    by: Hashable = None,
    methods: Sequence[str] = METHODS,
    segments: Hashable = None,
    degree: int = 1,
    polynomial: str = "distance",
    conley: float | None = None,
    conley_kernel: str = "triangular",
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
        conley: For the classical methods: Conley's errors, with this cutoff in the map's unit of
            length.
        conley_kernel: "triangular", or "uniform" as in fixest, which mostly gives larger errors.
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
    tuning = Tuning(**picked(Tuning, given := dict(locals())))
    outcomes, methods, windows = _checked(outcomes, methods, windows)
    options = Options.among(
        given, outcome=outcomes[0], prior=changed_factors(prior, "robust" in methods)
    )
    tuning.check(methods, options)
    placed, groups = _grouped(placed_in(design, options), by, segments)
    tables = {
        x: _read(replace(placed, options=replace(options, outcome=x)), windows) for x in outcomes
    }
    keys = [*product(outcomes, groups, windows, methods)]
    notes, rows, used = Notes(), list[Row | NotIdentified](), []
    estimated: dict[int, Estimated] = {}
    remarks: dict[Note, list[tuple]] = {}  # and the rows that each concerns
    with own_settings(), progress_bar("Table", len(keys), progress) as bar:
        for (outcome, whole), (group, mask) in product(tables.items(), groups.items()):
            own, samples = whole.take(mask[whole.row]), {}
            chosen = {x: attempt(apply_rules, replace(own, window=x)) for x in windows}
            for (window, sample), name in product(chosen.items(), methods):
                method = (
                    Robust(level)
                    if name == "robust"
                    else _CLASSICAL[name](level, tuning, replace(own, window=None))
                )
                told = Notes()
                row = attempt(method.effect, sample, told) if isinstance(sample, Sample) else sample
                rows.append(row)
                if isinstance(sample, Sample) and not isinstance(row, NotIdentified):
                    samples[window] = sample
                    estimated[len(rows) - 1] = Estimated(method, sample, row)
                    for note in told:
                        remarks.setdefault(note, []).append((outcome, group, window, name))
                bar.update()
            # The widest window speaks first, so that the order of the windows does not matter.
            widest_first = sorted(samples.values(), key=lambda x: -(x.window or np.inf))
            _add_notes(notes, whole, widest_first, group, level)
            used += [(outcome, one) for one in widest_first]
    for note, cells in sorted(remarks.items()):
        where = cells_in_words(cells, placed.layout.distance_unit)
        notes.append(note._replace(text=note.text + f" (This is for {where}.)"))
    table = _tidy(keys, rows, len(outcomes) > 1)
    differences = None if by is None else _differences(table, estimated)
    asked = placed.settings()
    settings = {name: asked[name] for name in options.settings()} | {
        "outcome": outcomes,
        "by": by,
        "level": level,
    }
    settings |= vars(tuning) | {
        name: asked[name] for name in ("length_unit", "rules") if name in asked
    }
    return Comparison(
        table=table,
        differences=differences,
        notes=notes.shown(),
        settings=settings,
        _level=level,
        _read=tables,
        _samples=used,
        _estimated=estimated,
    )


def _checked(
    outcomes: Sequence[Hashable],
    methods: Sequence[str],
    windows: Sequence[float | None],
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
        present = complete_rows(own, sample.options.drop_missing, notes)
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


def _add_notes(
    notes: Notes, whole: Sample, samples: Sequence[Sample], group: str, level: float
) -> None:
    """Those of one outcome in one group. Any that are new say where they apply."""
    notes += whole.notes
    for sample in samples:
        told, where = [*sample.notes], [f"in group {group}"] * (group != ALL)
        with suppress(NotIdentified):  # the robust cells say why
            told += outlier_notes(Robust(level), sample)
        if sample is not samples[0]:
            where.append(f"within a window of {number(sample.window)}")
        place = f" (This is {', '.join(where)}.)" if where else ""
        notes += [x._replace(text=x.text + place) for x in told if x not in notes]


def _tidy(
    keys: Sequence[tuple], rows: Sequence[Row | NotIdentified], several: bool
) -> pd.DataFrame:
    cells = pd.DataFrame(
        [{} if isinstance(row, NotIdentified) else row for row in rows], range(len(rows))
    )
    extras = [name for name in cells if name not in (*FIVE, *SIDE_COLUMNS, *BY_UNIT)]
    numbers = cells.reindex(columns=[*FIVE, *SIDE_COLUMNS, *extras]).astype(float)
    for name, values in numbers.items():
        kinds = (
            ("Int64", int)
            if name in ("n_treated", "n_control", *CLUSTER_COUNTS)
            else ("Float64", float)
        )
        numbers[name] = values.astype(kinds[0] if values.isna().any() else kinds[1])
    table = pd.DataFrame(keys, columns=KEYS, dtype=object).join(numbers)
    if several:
        families = table.groupby(KEYS[1:], dropna=False, sort=False)["p_value"]
        table.insert(len(KEYS) + len(FIVE), "p_holm", families.transform(holm_of))
    reasons = [message_of(row) if isinstance(row, NotIdentified) else "" for row in rows]
    return table.assign(reason=pd.Series(reasons, dtype=object))


@own_settings()
def _differences(table: pd.DataFrame, estimated: Mapping[int, Estimated]) -> pd.DataFrame:
    keys, apart = ["outcome", "window", "method"], table[table["group"] != ALL]
    parts = [part for _, part in apart.groupby(keys, dropna=False, sort=False)]
    tests = pd.DataFrame(
        [equality_test([estimated[k] for k in part.index if k in estimated]) for part in parts]
    )
    tests = tests.reindex(columns=["groups", "statistic", "p_value"])
    tests = tests.astype(dict.fromkeys(["statistic", "p_value"], "Float64"))
    cells = [list(part[keys].iloc[0]) for part in parts]
    return pd.DataFrame(cells, columns=keys, dtype=object).join(tests)
