"""The figures of sensitivity reports."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from georddjax.report import drawing
from georddjax.report.drawing import BLUE, ORANGE, SKY, VERMILION, plain
from georddjax.report.scene import Scene

_FACTORS = {0.25: "¼", 0.5: "½", 1: "1", 2: "2", 4: "4"}


def sensitivity_figure(
    scene: Scene, profile: pd.DataFrame, elasticities: pd.DataFrame, influence: pd.Series
) -> Figure:
    """The papers' LATE as each hyperparameter varies, above the elasticities and the influence."""
    figure, ax = _around(scene, profile, influence, "Multiple of the fitted value")
    _draw_elasticities(ax, elasticities)
    figure.suptitle("Sensitivity of the inverse-variance LATE (Rischard et al.)")
    return figure


def robust_sensitivity_figure(
    scene: Scene, profile: pd.DataFrame, windows: pd.DataFrame, influence: pd.Series
) -> Figure:
    """The estimate as each scale of the prior varies, above that by window and the influence."""
    figure, ax = _around(scene, profile, influence, "Multiple of the prior's own")
    _draw_estimates(ax, windows.dropna().index.to_series(), windows.dropna().astype(float))
    ax.set(title="Only the units near the border", ylabel=f"Jump in {plain(scene.outcome)}")
    drawing.length_axis(ax.xaxis, "Window", windows.index.max(), scene.distance_unit)
    figure.suptitle("Sensitivity of the robust estimate, with its interval")
    return figure


def _around(
    scene: Scene, profile: pd.DataFrame, influence: pd.Series, factor: str
) -> tuple[Figure, Axes]:
    """The profiles and the map, and the panel that is left."""
    names = list(profile["hyperparameter"].unique())
    top = [f"profile {name}" for name in names]
    # Each row has its own grid: older matplotlib collapses axes that span columns of a shared one.
    rows = [[[top]], [[["left", "map"]]]]
    figure, axes = drawing.panels(rows, max(12, 2.6 * len(names)), 8, height_ratios=[1, 2])
    for name, ax in zip(names, map(axes.__getitem__, top), strict=True):
        if name != names[0]:
            ax.sharey(axes[top[0]])
        own = profile[profile["hyperparameter"] == name]
        _draw_estimates(ax, own["factor"], own)
        ax.set_xscale("log", base=2)
        ticks = {x: label for x, label in _FACTORS.items() if x in own["factor"].to_numpy()}
        ax.set_xticks(list(ticks), ticks.values())
        ax.set(title=plain(name), xlabel=factor)
    axes[top[0]].set_ylabel(f"Jump in {plain(scene.outcome)}")
    _draw_influence(axes["map"], scene, influence.to_numpy())
    return figure, axes["left"]


def _draw_estimates(ax: Axes, at: pd.Series, rows: pd.DataFrame) -> None:
    ax.fill_between(at, rows["lower"], rows["upper"], color=SKY, alpha=0.45)
    ax.plot(at, rows["mean"], "o-", color=BLUE)
    ax.axhline(0, color="black", linewidth=0.8)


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
    ax.set_title("Influence of each unit")
    if not scene.is_located:
        ax.plot(scene.coords[:, 0], values, ".", color=BLUE, rasterized=True)
        reach = np.abs(scene.coords).max()
        drawing.length_axis(ax.xaxis, "Distance into the treated side", reach, scene.distance_unit)
        return
    order, limit = np.argsort(np.abs(values)), np.quantile(np.abs(values), 0.99)
    style = {"cmap": "PuOr", "vmin": -limit, "vmax": limit, "edgecolors": "grey", "linewidths": 0.1}
    label = f"Change it makes to the jump in {scene.outcome}"
    drawing.draw_values(ax, scene.coords[order], values[order], label, **style)
    drawing.draw_lines(ax, scene.border, colors="black", linewidths=1)
    drawing.finish_map(ax, scene.unit)
