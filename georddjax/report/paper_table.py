"""A tidy table of estimates, laid out as a paper prints it."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from georddjax._support.messages import length, number, percent, rounded
from georddjax.report.text import Figures, Section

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
    "local_linear": "The local linear interval is corrected for bias, so it is not centred on the "
    "estimate.",
    "bias_aware": "The bias-aware interval holds up to the given curvature. Beyond the one to "
    "turn, it holds 0; if that is 0, it always does.",
}


def window_name(window: float | None, unit: str) -> str:
    """Such as "Within 5 km"."""
    if window is None:
        return "No window"
    return f"Within {number(window) if unit.startswith('units of') else length(window, unit)}"


def cells_in_words(cells: Sequence[Sequence], unit: str) -> str:
    """Rows of the tidy table, each given by its outcome, group, window and method."""
    outcome, group, window, method = min(cells, key=lambda cell: -(cell[2] or np.inf))
    more = f" and {len(cells) - 1} more" * (len(cells) > 1)
    how = f"{window_name(window, unit)}, {NAMES[method]}{more}"
    return f"{outcome}, group {group}, {how.lower()}"


def panels(table: pd.DataFrame, differences: pd.DataFrame | None, unit: str) -> list[Section]:
    """One for each outcome and group, which fits a page: methods down it, and windows across."""
    sections, names = [], ["", *(window_name(x, unit) for x in dict.fromkeys(table["window"]))]

    def add(title: str, lines: list[list[str]]) -> None:
        sections.append(Section(title, pd.DataFrame(lines, columns=names, dtype=object)))

    for outcome, rows in table.groupby("outcome", sort=False):
        for group, own in rows.groupby("group", sort=False):
            add(f"Jump in {outcome}" + ("" if group == ALL else f", in group {group}"), _lines(own))
        if differences is not None:
            tests = differences[differences["outcome"] == outcome].groupby("method", sort=False)
            lines = [[NAMES[method], *map(_p_value, own["p_value"])] for method, own in tests]
            add(f"p-values for the same jump in {outcome} in every group", lines)
    return sections


def _lines(rows: pd.DataFrame) -> list[list[str]]:
    lines = []
    for method, cells in rows.groupby("method", sort=False):
        entries = [_entries(cell) for _, cell in cells.iterrows()]
        labels = dict.fromkeys(label for entry in entries for label in entry)
        lines += [[x or NAMES[method], *(entry.get(x, "") for entry in entries)] for x in labels]
    return lines


def _entries(cell: pd.Series) -> dict[str, str]:
    """The lines of one cell, by their labels. The first has the method's name for its label."""
    if cell["reason"]:
        return {"": "–"}
    mean, lower, upper = (rounded(cell[name], cell["sd"]) for name in ("mean", "lower", "upper"))
    entries: dict[str, str] = {"": Figures(mean)}
    is_bounded = np.isfinite(cell["upper"])
    entries["  interval"] = Figures(f"[{lower}, {upper}]") if is_bounded else "unbounded"
    if not pd.isna(stage := cell.get("first_stage")):
        entries["  first stage"] = Figures(f"{stage:.3g}")
    if "p_holm" in cell:
        entries["  Holm's p"] = _p_value(cell["p_holm"])
    entries["  units"] = Figures(f"{cell['n_treated']:,} / {cell['n_control']:,}")
    means = (rounded(cell[name], cell["sd"]) for name in ("mean_treated", "mean_control"))
    entries["  means"] = Figures(" / ".join(means))
    if cell["window"] is None and not pd.isna(cell.get("bandwidth")):
        entries["  bandwidth"] = Figures(number(cell["bandwidth"]))
    if not pd.isna(cell.get("curvature")):
        entries["  curvature"] = Figures(f"{cell['curvature']:.2g}")
        entries["  the one to turn"] = Figures(f"{cell['turning_curvature']:.2g}")
    return entries


def _p_value(p: float) -> str:
    return "–" if pd.isna(p) else Figures("< 1e-16" if p < 1e-16 else f"{p:.2g}")


def legend(
    table: pd.DataFrame, settings: Mapping[str, object], unit: str, level: float
) -> list[str]:
    """How to read the panels, and why any cell is empty."""
    methods = set(table["method"])
    lines = [
        f"Jumps are treated minus control, with {percent(level)} intervals. Units and means are "
        f"treated / control. Windows and bandwidths are in {unit}, unless they say otherwise."
    ]
    if local := [line for method, line in _LEGENDS.items() if method in methods]:
        lines += ["A local method takes the window as its bandwidth, or else chooses one.", *local]
    if "polynomial" in methods:
        variable = _VARIABLES[str(settings["polynomial"])]
        line = f"The polynomial is of degree {settings['degree']} in {variable}."
        if settings["segments"] is not None:
            line += f" It alone has effects of segments ({settings['segments']})."
        if settings["conley"] is not None:
            cutoff = f"{number(settings['conley'])} {settings['length_unit']}"
            line += f" Its errors are Conley's, to a distance of {cutoff}."
        lines.append(line)
    if "cluster" in settings:
        lines.append(f"Every interval allows for shocks by {settings['cluster']}.")
    for reason, rows in table[table["reason"] != ""].groupby("reason", sort=False):
        cells = rows[["outcome", "group", "window", "method"]].to_numpy().tolist()
        lines.append(f"No estimate for {cells_in_words(cells, unit)}. {reason}")
    return lines
