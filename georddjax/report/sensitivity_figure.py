"""The figure of a sensitivity report."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from georddjax.report import drawing
from georddjax.report.drawing import BLUE, ORANGE, SKY, VERMILION, plain
from georddjax.report.scene import Scene


def sensitivity_figure(
    scene: Scene, profile: pd.DataFrame, elasticities: pd.DataFrame, influence: pd.Series
) -> Figure:
    """A profile for each hyperparameter, above the elasticities and the influence."""
    names = list(profile["hyperparameter"].unique())
    top = [f"profile {name}" for name in names]
    # Each row has its own grid: older matplotlib collapses axes that span columns of a shared one.
    rows = [[[top]], [[["bars", "map"]]]]
    figure, axes = drawing.panels(rows, max(12, 2.6 * len(names)), 8, height_ratios=[1, 2])
    for name in names:
        ax = axes[f"profile {name}"]
        if name != names[0]:
            ax.sharey(axes[top[0]])
        _draw_profile(ax, profile[profile["hyperparameter"] == name])
        ax.set_title(plain(name))
    axes[top[0]].set_ylabel(f"LATE in {plain(scene.outcome)}")
    _draw_elasticities(axes["bars"], elasticities)
    _draw_influence(axes["map"], scene, influence.to_numpy())
    figure.suptitle("Sensitivity of the inverse-variance LATE (papers' method)")
    return figure


def _draw_profile(ax: Axes, rows: pd.DataFrame) -> None:
    ax.fill_between(rows["factor"], rows["lower"], rows["upper"], color=SKY, alpha=0.45)
    ax.plot(rows["factor"], rows["mean"], "o-", color=BLUE)
    ax.axhline(0, color="black", linewidth=0.8)
    ax.set_xscale("log", base=2)
    ax.set_xticks([0.5, 1, 2], ["½", "1", "2"])
    ax.set_xlabel("Multiple of the fitted value")


def _draw_elasticities(ax: Axes, table: pd.DataFrame) -> None:
    at = np.arange(len(table))
    series = (("mean", "LATE", BLUE), ("sd", "Its sd", ORANGE), ("p_value", "p-value", VERMILION))
    for offset, (name, label, colour) in enumerate(series, -1):
        hatch = "//" if name == "p_value" else None
        ax.barh(at + offset / 4, table[name], 1 / 4, color=colour, hatch=hatch, label=label)
    ax.set_yticks(at, list(map(plain, table.index)))
    ax.invert_yaxis()
    ax.set_xscale("symlog", linthresh=1)  # a small p-value is far more elastic than the rest
    ax.xaxis.set_major_formatter("{x:g}")
    ax.axvline(0, color="black", linewidth=0.8)
    ax.set(title="Elasticities", xlabel="Percent change for 1% more (log scale beyond ±1)")
    drawing.legend_below(ax, columns=3)


def _draw_influence(ax: Axes, scene: Scene, values: np.ndarray) -> None:
    order, limit = np.argsort(np.abs(values)), np.quantile(np.abs(values), 0.99)
    style = {"cmap": "PuOr", "vmin": -limit, "vmax": limit, "edgecolors": "grey", "linewidths": 0.1}
    label = f"Change it makes to the LATE in {scene.outcome}"
    drawing.draw_values(ax, scene.coords[order], values[order], label, **style)
    drawing.draw_lines(ax, scene.border, colors="black", linewidths=1)
    ax.set_title("Influence of each unit")
    drawing.finish_map(ax, scene.unit)
