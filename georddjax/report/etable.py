"""A result as one column of `maketables.ETable`, through that library's plug-in attributes."""

import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from georddjax.columns.roles import as_list
from georddjax.report.paper_table import CLUSTER_COUNTS, NAMES, bandwidth_name

_SIDE = "treated"  # the coefficient's name. A regressor of that name shares its row.
_MOST_NAMED = 4  # controls in one cell
# Only the first column can give labels to maketables, so our own statistics' keys are their labels.
_SHOWN_UNASKED = ("N", "n_clusters", "Control mean", "Bandwidth", "Method", "Controls", "Group")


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
        return [key for key in _SHOWN_UNASKED if known[key] is not None]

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
    if _of_the_polynomial(column, "conley"):
        return "Conley"
    return "CRV" if _clusters(column) else "hetero"


def _statistics(column: Column) -> dict[str, object]:
    row = {name: x for name, x in column.row.items() if not pd.isna(x)}
    counts = [int(row[name]) for name in CLUSTER_COUNTS if name in row]
    width, clusters = row.get("bandwidth", column.window), _clusters(column)
    bootstrap = " (wild bootstrap)" if _of_the_polynomial(column, "bootstrap") else ""
    errors = "by: " + "+".join(map(_in_words, clusters)) if clusters else _variance(column)
    return {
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
