"""The event-study figure: the jump in each period, and its change."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from georddjax._support.messages import percent
from georddjax.report import drawing
from georddjax.report.drawing import BLUE, GREY, SKY, plain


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
