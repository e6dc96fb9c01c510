"""Estimates as a paper prints them: in panels, or as columns of `maketables.ETable`."""

import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from georddjax._support.inputs import check_count, check_probability
from georddjax._support.messages import length, number, option, percent, rounded
from georddjax.methods.method import FIVE
from georddjax.options import as_list
from georddjax.report.summaries import estimand_line
from georddjax.report.text import Figures, Section
from georddjax.sample.sample import CLUSTER_COUNTS

KEYS = ["outcome", "group", "window", "method"]  # of a row of estimates
ALL = "all"  # the group of all units
NAMES = {
    "robust": "Robust",
    "local_linear": "Local linear",
    "bias_aware": "Bias-aware",
    "polynomial": "Polynomial",
}
_VARIABLES = {
    "distance": "each side's distance",
    "unsigned": "the unsigned distance, for both sides",
    "coordinates": "the coordinates",
}
_LEGENDS = {
    "local_linear": "The local linear standard error and interval are those of the estimate that "
    "is corrected for bias, so the interval is not centred on the one shown.",
    "bias_aware": "The bias-aware interval is valid up to the given curvature. It would contain 0 "
    "at any curvature above the breakdown value.",
}
_CAVEAT = (
    "The draws come from a model, and the bias from a trend that bends near the border is not in "
    "them. So keep the usual interval wherever it is wider than the calibrated one."
)
_SIDE = "treated"  # the coefficient's name. A regressor of that name shares its row.
_MOST_NAMED = 4  # controls in one cell
# Only the first column can give labels to maketables, so our own statistics' keys are their labels.
_SHOWN_UNASKED = ("N", "n_clusters", "Control mean", "Bandwidth", "Method", "Controls", "Group")
_CALIBRATED = ("Calibrated SE", "Calibrated p", "Size")


class Style(NamedTuple):
    """The user's choices for a paper's table, as `Comparison.to_latex` describes them."""

    digits: int | None = None
    labels: Mapping[Hashable, str] = {}
    stars: Sequence[float] = ()

    @classmethod
    def of(
        cls,
        digits: int | None,
        labels: Mapping[Hashable, str] | None,
        stars: Sequence[float] | bool,
    ) -> "Style":
        """Checked."""
        check_count(0 if digits is None else digits, option("digits"), least=0, most=15)
        if not isinstance(labels, Mapping | None):
            raise TypeError('labels must map names to texts, as in {"y": "Income"}.')
        levels = (0.1, 0.05, 0.01) * stars if isinstance(stars, bool) else np.ravel(stars)
        check_probability(levels, option("stars"))
        return cls(digits, dict(labels or {}), sorted(levels, reverse=True))

    def name(self, key: Hashable) -> str:
        """Of a column or a group."""
        return str(self.labels.get(key, key))

    def method(self, key: str) -> str:
        """Of a method."""
        return str(self.labels.get(key, NAMES[key]))

    def figure(self, value: float, sd: float) -> str:
        """An estimate with this standard error, or an end of its interval."""
        digits = self.digits
        return rounded(value, sd) if digits is None else f"{round(value, digits) + 0.0:,.{digits}f}"

    def starred(self, text: str, p_value: float) -> Figures:
        """With a star for each level that the p-value is below."""
        return Figures(text + "*" * sum(p_value < level for level in self.stars))


def bandwidth_name(width: float, unit: str) -> str:
    """Such as "5 km"."""
    return number(width) if unit.startswith("units of") else length(width, unit)


def window_name(window: float | None, unit: str) -> str:
    """Such as "Within 5 km"."""
    return "No window" if window is None else f"Within {bandwidth_name(window, unit)}"


def cells_in_words(cells: Sequence[Sequence], unit: str) -> str:
    """Rows of the tidy table, each given by its outcome, group, window and method."""
    outcome, group, window, method = min(cells, key=lambda cell: -(cell[2] or np.inf))
    more = f" and {len(cells) - 1} more" * (len(cells) > 1)
    how = f"{window_name(window, unit)}, {NAMES[method]}{more}"
    return f"{outcome}, {f'group {group}, ' * (group != ALL)}{how.lower()}"


def panels(
    table: pd.DataFrame,
    differences: pd.DataFrame | None,
    settings: Mapping[str, Any],
    unit: str,
    style: Style,
) -> list[Section]:
    """One for each outcome and group, which fits a page: methods down it, and windows across."""
    sections, names = [], ["", *(window_name(x, unit) for x in dict.fromkeys(table["window"]))]

    def add(title: str, lines: list[list[str]], footing: Sequence[str] = ()) -> None:
        sections.append(Section(title, pd.DataFrame(lines, columns=names, dtype=object), footing))

    for outcome, rows in table.groupby("outcome", sort=False):
        for group, own in rows.groupby("group", sort=False):
            title = f"Jump in {style.name(outcome)}" + f", in group {style.name(group)}" * (
                group != ALL
            )
            add(
                title,
                _lines(own, bool(settings["bootstrap"]), style),
                _specification(settings, style),
            )
        if differences is not None:
            tests = differences[differences["outcome"] == outcome].groupby("method", sort=False)
            lines = [
                [style.method(method), *map(_p_value, own["p_value"])] for method, own in tests
            ]
            add(f"p-values for the same jump in {style.name(outcome)} in every group", lines)
    return sections


def _specification(settings: Mapping[str, Any], style: Style) -> list[str]:
    """The controls, the fixed effects and the errors, by name."""
    controls = ", ".join(map(style.name, settings["covariates"])) or "none"
    effects = [*map(style.name, settings.get("absorb", ()))]
    if settings["segments"] is not None:
        effects.append(f"segments ({style.name(settings['segments'])}) in the polynomial alone")
    lines = [f"Controls: {controls}.", f"Fixed effects: {', '.join(effects) or 'none'}."]
    if clusters := as_list(settings.get("cluster")):
        ways = "Two-way clusters" if len(clusters) == 2 else "Clusters"
        lines.append(f"{ways}: {' / '.join(map(style.name, clusters))}.")
    if settings["bootstrap"]:
        lines.append(
            "The polynomial's interval and p-value are the wild cluster bootstrap's, from "
            f"{settings['bootstrap']:,} draws."
        )
    return lines


def _lines(rows: pd.DataFrame, has_bootstrap: bool, style: Style) -> list[list[str]]:
    lines = []
    for method, cells in rows.groupby("method", sort=False):
        shows_p = has_bootstrap and method == "polynomial"  # its standard error does not give it
        entries = [_entries(cell, shows_p, style) for _, cell in cells.iterrows()]
        labels = dict.fromkeys(label for entry in entries for label in entry)
        lines += [
            [x or style.method(method), *(entry.get(x, "") for entry in entries)] for x in labels
        ]
    return lines


def _entries(cell: pd.Series, shows_p: bool, style: Style) -> dict[str, str]:
    """The lines of one cell, by their labels. The first has the method's name for its label."""
    if cell["reason"]:
        return {"": "–"}
    fields = ("mean", "sd", "lower", "upper", "mean_control")
    mean, sd, lower, upper, control = (style.figure(cell[name], cell["sd"]) for name in fields)
    entries: dict[str, str] = {
        "": style.starred(mean, cell["p_value"]),
        "  std. error": Figures(f"({sd})"),
    }
    is_bounded = np.isfinite(cell["upper"])
    entries["  interval"] = Figures(f"[{lower}, {upper}]") if is_bounded else "unbounded"
    if shows_p:
        entries["  p-value"] = _p_value(cell["p_value"])
    if not pd.isna(error := cell.get("calibrated_sd")):
        sd, lower, upper = (style.figure(cell[f"calibrated_{x}"], error) for x in fields[1:4])
        entries["  calibrated error"] = style.starred(f"({sd})", cell["calibrated_p_value"])
        entries["  calibrated interval"] = Figures(f"[{lower}, {upper}]")
        entries["  calibrated p-value"] = _p_value(cell["calibrated_p_value"])
        entries["  size"] = Figures(f"{cell['calibrated_size']:.2f}")
    if not pd.isna(stage := cell.get("first_stage")):
        entries["  first stage"] = Figures(f"{stage:.3g}")
    if "p_holm" in cell:
        entries["  Holm's p"] = _p_value(cell["p_holm"])
    entries["  units"] = Figures(f"{cell['n_treated']:,} / {cell['n_control']:,}")
    if counts := [cell[name] for name in CLUSTER_COUNTS if not pd.isna(cell.get(name))]:
        entries["  clusters"] = Figures(" / ".join(f"{count:,}" for count in counts))
    entries["  control mean"] = Figures(control)
    if not pd.isna(cell.get("bandwidth")):
        entries["  bandwidth"] = Figures(number(cell["bandwidth"]))
    if not pd.isna(cell.get("curvature")):
        entries["  curvature"] = Figures(f"{cell['curvature']:.2g}")
        entries["  breakdown"] = Figures(f"{cell['turning_curvature']:.2g}")
    return entries


def _p_value(p: float) -> str:
    return "–" if pd.isna(p) else Figures("< 1e-16" if p < 1e-16 else f"{p:.2g}")


def legend(
    table: pd.DataFrame, settings: Mapping[str, object], unit: str, level: float, style: Style
) -> list[str]:
    """How to read the panels, and why any cell is empty."""
    methods = set(table["method"])
    lines = [
        f"Jumps are treated minus control, with {percent(level)} intervals. Units are "
        f"treated / control. Windows and bandwidths are in {unit}, unless they say otherwise."
    ]
    if "robust" in methods:
        lines.append(estimand_line(settings, "The robust estimate"))
    if local := [line for method, line in _LEGENDS.items() if method in methods]:
        lines += ["A local method takes the window as its bandwidth, or else chooses one.", *local]
    if "polynomial" in methods:
        variable = _VARIABLES[str(settings["polynomial"])]
        lines.append(f"The polynomial is of degree {settings['degree']} in {variable}.")
    if settings["conley"] is not None:
        lines.append(
            f"The classical errors are Conley's, with a {settings['conley_kernel']} kernel, to a "
            f"distance of {number(settings['conley'])} {settings['length_unit']}."
        )
    if "calibrated_sd" in table:
        lines.append(
            "Calibrated figures allow for a surface that was fitted to the outcome. The size is "
            f"how often the usual test rejects on {table['calibrated_draws'].max():,.0f} draws "
            f"from it that have no jump. {_CAVEAT}"
        )
    if style.stars:
        levels = (f"{'*' * count} p < {x:g}" for count, x in enumerate(style.stars, 1))
        lines.append(f"Stars follow each line's own p-value: {', '.join(levels)}.")
    for reason, rows in table[table["reason"] != ""].groupby("reason", sort=False):
        cells = rows[KEYS].to_numpy().tolist()
        lines.append(f"No estimate for {cells_in_words(cells, unit)}. {reason}")
    return lines


def row_names(table: pd.DataFrame, unit: str, style: Style) -> list[str]:
    """Each row's method, and whichever of its other `KEYS` differ between the rows."""
    named: dict[str, Callable] = {"window": partial(window_name, unit=unit), "method": style.method}
    keys = [key for key in KEYS if key == "method" or table[key].nunique(dropna=False) > 1]
    return [
        ", ".join(named.get(k, style.name)(row[k]) for k in keys) for _, row in table.iterrows()
    ]


def calibration_section(table: pd.DataFrame, unit: str, style: Style) -> Section:
    """The calibrated intervals and the error rates, each fitted surface, and how to read them."""

    def entries(row: pd.Series) -> list[str]:
        if pd.isna(row["sd"]):
            return 6 * ["–"]
        mean, sd, lower, upper = (style.figure(row[x], row["sd"]) for x in FIVE[:4])
        size, power = (f"{row[x]:.2f} ({row[x + '_error']:.2f})" for x in ("size", "power"))
        figures = f"{mean} ({sd})", f"[{lower}, {upper}]", size, number(row["effect"]), power
        return [*map(Figures, figures[:2]), _p_value(row["p_value"]), *map(Figures, figures[2:])]

    rows = zip(row_names(table, unit, style), (row for _, row in table.iterrows()), strict=True)
    names = ["", "Calibrated", "Interval", "p-value", "Size", "Effect", "Power"]
    shown = pd.DataFrame([[name, *entries(row)] for name, row in rows], None, names, object)
    surfaces = [
        f"For {cells_in_words(own[KEYS].to_numpy().tolist(), unit)}: {words}"
        for words, own in table.groupby(table["surface"] + table.get("reason", ""), sort=False)
    ]
    reading = (
        f"The size is how often the usual test rejects on {table['draws'].max():,.0f} simulated "
        "outcomes without a jump, and the power is how often it finds the given effect. Their "
        "errors are those of the simulation."
    )
    return Section("Calibration on this map", shown, [*surfaces, reading, _CAVEAT])


class Column(NamedTuple):
    """All that a table of regressions says of one estimate."""

    row: Mapping[str, Any]  # as of `Comparison.table`: the five fields, counts and means
    outcome: Hashable
    method: str  # a key of `NAMES`, or a name to show
    settings: Mapping[str, Any]  # of the call, as in its result
    level: float
    window: float | None
    unit: str  # of the window
    group: str | None = None  # if the units are only some
    calibrated: pd.Series | None = None  # its row of `calibrate`


class Tabulated:
    """A result that `maketables.ETable` takes as a column. It needs only `_column`."""

    @property
    def _column(self) -> Column:
        raise NotImplementedError

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        column = self._column
        row, interval = column.row, f"ci{100 * column.level:g}"
        fields = {"b": row["mean"], "se": row["sd"], "t": row["mean"] / row["sd"]}
        fields |= {"p": row["p_value"], interval + "l": row["lower"], interval + "u": row["upper"]}
        name = str(column.settings.get("fuzzy", column.settings.get("treatment", _SIDE)))
        return pd.DataFrame(fields, pd.Index([name], name="Coefficient"), dtype=float)

    @property
    def __maketables_depvar__(self) -> str:
        return str(self._column.outcome)

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return "+".join(map(str, _fixed_effects(self._column))) or None

    @property
    def __maketables_vcov_info__(self) -> dict[str, object]:
        column = self._column
        return {"vcov_type": _variance(column), "clustervar": _clusters(column) or None}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        known = _statistics(self._column)
        return [key for key in (*_SHOWN_UNASKED, *_CALIBRATED) if known[key] is not None]

    def __maketables_stat__(self, key: str) -> object:
        return _statistics(self._column).get(key)


def _of_the_polynomial(column: Column, name: str) -> Any:
    """The value of an option that only that method reads."""
    return column.settings.get(name) if column.method == "polynomial" else None


def _fixed_effects(column: Column) -> list[Hashable]:
    segments = _of_the_polynomial(column, "segments")
    named = f"{segments} segments" if isinstance(segments, int) else segments
    return list(dict.fromkeys([*column.settings.get("absorb", ()), *as_list(named)]))


def _clusters(column: Column) -> list[str]:
    return [str(name) for name in as_list(column.settings.get("cluster"))]


def _variance(column: Column) -> str:
    """By pyfixest's name, where it has one."""
    if column.method == "robust" or column.method not in NAMES:
        return "posterior"
    if column.settings.get("conley"):
        return "Conley"
    return "CRV" if _clusters(column) else "hetero"


def _statistics(column: Column) -> dict[str, object]:
    row = {name: x for name, x in column.row.items() if not pd.isna(x)}
    counts = [int(row[name]) for name in CLUSTER_COUNTS if name in row]
    width, clusters = row.get("bandwidth", column.window), _clusters(column)
    bootstrap = " (wild bootstrap)" if _of_the_polynomial(column, "bootstrap") else ""
    errors = "by: " + "+".join(map(_in_words, clusters)) if clusters else _variance(column)
    own = {} if column.calibrated is None else column.calibrated.dropna()
    return {
        **dict(zip(_CALIBRATED, map(own.get, ("sd", "p_value", "size")), strict=True)),
        "N": int(row["n_treated"] + row["n_control"]),
        "n_clusters": counts[0]
        if len(counts) == 1
        else " / ".join(map("{:,}".format, counts)) or None,
        "se_type": errors + bootstrap,
        "Control mean": row.get("mean_control"),
        "Bandwidth": width and _in_words(bandwidth_name(width, column.unit)),
        "Method": NAMES.get(column.method, column.method) + bootstrap,
        "Controls": _controls(column.settings["covariates"]),
        "Group": column.group and _in_words(column.group),
    }


def _controls(names: Sequence[Hashable]) -> str | None:
    if len(names) > _MOST_NAMED:
        return f"{len(names)} variables"
    return ", ".join(map(_in_words, names)) or None


def _in_words(name: Hashable) -> str:
    """Without what LaTeX or HTML would run: maketables neither escapes nor relabels a statistic."""
    return " ".join(re.sub(r"[\\{}$&#^_%~<>\[\]*]", " ", str(name)).split())
