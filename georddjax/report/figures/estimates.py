"""Rows of estimates with their intervals: by period, and by method and window."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from georddjax._support.messages import percent
from georddjax.report.figures import drawing
from georddjax.report.figures.drawing import BLUE, GREY, ORANGE, SKY, VERMILION, plain
from georddjax.report.paper_table import ALL, NAMES, window_name

_STYLES = dict(zip(NAMES, [(BLUE, "o"), (ORANGE, "s"), (VERMILION, "^"), (GREY, "D")], strict=True))
_ACROSS = 3  # panels


def periods_figure(
    periods: pd.DataFrame, effect: pd.Series | None, outcome: Hashable, name: Hashable, level: float
) -> Figure:
    """Each period's jump, above its change from the periods before the start and the `effect`."""
    figure, axes = drawing.panels([["jump"], ["change_"]], 10, 7.5, sharex=True)
    at, after = np.arange(len(periods)), periods["after"].to_numpy()
    for ax, prefix in zip(axes.values(), ("", "change_"), strict=True):
        draw_periods(ax, periods, prefix, at)
        ax.set_ylabel(plain(outcome))
    lowest = axes["change_"]
    if effect is not None and np.isfinite(effect["upper"]):
        span = [after.argmax() - 0.5, at[-1] + 0.5]
        style: dict = {"color": SKY, "alpha": 0.3, "linewidth": 0, "zorder": 0}
        lowest.fill_between(span, effect["lower"], effect["upper"], label="All after", **style)
    shown = at[:: 1 + len(at) // 9]
    lowest.set_xticks(shown, [plain(label) for label in periods.index[shown]])
    lowest.set(title="Its change from the other periods before the start", xlabel=plain(name))
    drawing.legend_below(lowest, columns=3)
    axes["jump"].set_title(f"The jump in each period, with {percent(level)} robust intervals")
    return figure


def draw_periods(ax: Axes, periods: pd.DataFrame, prefix: str, at: np.ndarray) -> None:
    """The estimates whose columns have this prefix, at these positions."""
    after = periods["after"].to_numpy()
    mean, lower, upper = (
        periods[prefix + field].to_numpy(float, na_value=np.nan)
        for field in ("mean", "lower", "upper")
    )
    for rows, colour, marker, label in (
        (~after, GREY, "s", "Before"),
        (after, BLUE, "o", "After"),
    ):
        ax.vlines(at[rows], lower[rows], upper[rows], colour, linewidth=1)
        ax.plot(at[rows], mean[rows], marker, color=colour, label=label)
    ax.axhline(0, color="black", linewidth=0.8)
    ax.axvline(at[after.argmax()] - 0.5, color=GREY, linestyle="--", linewidth=0.8)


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
