"""The figure of a comparison: each estimate with its interval."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from georddjax._support.messages import percent
from georddjax.report import drawing
from georddjax.report.drawing import BLUE, GREY, ORANGE, VERMILION, plain
from georddjax.report.paper_table import ALL, NAMES, window_name

_STYLES = dict(zip(NAMES, [(BLUE, "o"), (ORANGE, "s"), (VERMILION, "^"), (GREY, "D")], strict=True))
_ACROSS = 3  # panels


def comparison_figure(table: pd.DataFrame, unit: str, level: float) -> Figure:
    """A panel for each outcome and group, with windows across it and a marker for each method."""
    parts = list(table.groupby(["outcome", "group"], sort=False))
    groups, windows = table["group"].nunique(), list(dict.fromkeys(table["window"]))
    across = min(len(parts), groups if 1 < groups <= 4 else _ACROSS)
    names = [*map(str, range(len(parts))), *"." * (-len(parts) % across)]
    layout = np.reshape(names, (-1, across)).tolist()
    width = max(7, across * (1.8 + 1.1 * len(windows)))
    figure, axes = drawing.panels(layout, width, 1 + 3 * len(layout))
    for index, ((outcome, group), rows) in enumerate(parts):
        ax = axes[str(index)]
        if index % groups:
            ax.sharey(axes[str(index - index % groups)])
        _draw_panel(ax, rows)
        ax.set_xticks(range(len(windows)), [plain(window_name(x, unit)) for x in windows])
        among = "all units" if group == ALL else group
        ax.set_title(plain(outcome if groups == 1 else f"{outcome}: {among}"))
    entries = axes["0"].get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=4, frameon=False)
    figure.suptitle(f"Jumps, treated minus control, with {percent(level)} intervals")
    return figure


def _draw_panel(ax: Axes, rows: pd.DataFrame) -> None:
    methods = list(rows.groupby("method", sort=False))
    for index, (method, own) in enumerate(methods):
        mean, lower, upper = own[["mean", "lower", "upper"]].to_numpy(float, na_value=np.nan).T
        at = np.arange(len(own)) + 0.15 * (index - (len(methods) - 1) / 2)
        colour, marker = _STYLES[method]
        ax.vlines(at, lower, upper, colour)
        ax.plot(at, mean, marker, color=colour, label=NAMES[method])
    ax.axhline(0, color="black", linewidth=0.8)
    ax.set_xlim(-0.5, len(own) - 0.5)
