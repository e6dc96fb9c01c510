"""What an estimate leans on: its hyperparameters, its window, and each unit."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure

from georddjax.report.figures import drawing
from georddjax.report.figures.drawing import BLUE, GREY, ORANGE, SIDE_STYLES, SKY, VERMILION, plain
from georddjax.report.scene import Scene

_FACTORS = {0.25: "¼", 0.5: "½", 1: "1", 2: "2", 4: "4"}
_COLOURS = LinearSegmentedColormap.from_list("weights", [VERMILION, "#F2F2F2", BLUE])
_FRAMED, _FEWEST = 0.9, 30  # the share of the squared weights in the frame, and the least units
_MOST_DOTS = 20_000


def sensitivity_figure(
    scene: Scene,
    profile: pd.DataFrame,
    influence: pd.Series,
    elasticities: pd.DataFrame,
    windows: pd.DataFrame | None,
) -> Figure:
    """The estimate as each hyperparameter varies, above a map of the influence.

    Beside the map are the robust estimate's `windows`, or else the LATE's `elasticities`.
    """
    factor = "Multiple of the " + ("fitted value" if windows is None else "prior's own")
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
    if windows is None:
        _draw_elasticities(axes["left"], elasticities)
        figure.suptitle("Sensitivity of the inverse-variance LATE (Rischard et al.)")
        return figure
    ax, known = axes["left"], windows[["mean", "lower", "upper"]].dropna().astype(float)
    _draw_estimates(ax, known.index.to_series(), known)
    ax.set(title="Only the units near the border", ylabel=f"Jump in {plain(scene.outcome)}")
    drawing.length_axis(ax.xaxis, "Window", windows.index.max(), scene.distance_unit)
    figure.suptitle("Sensitivity of the robust estimate, with its interval")
    return figure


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


def weights_figure(scene: Scene, weights: np.ndarray, distances: np.ndarray) -> Figure:
    """A map of the (n,) weights, beside the weights against the signed `distances`."""
    names = ["map"] * scene.is_located + ["profile"]
    figure, axes = drawing.panels([names], 1 + 6 * len(names), 5.8)
    heaviest = np.argsort(-abs(weights))
    squares = np.cumsum(weights[heaviest] ** 2)
    framed = heaviest[: max(_FEWEST, 1 + np.searchsorted(squares, _FRAMED * squares[-1]))]
    shown = heaviest[:_MOST_DOTS][::-1]  # the heaviest are drawn last
    if scene.is_located:
        _draw_map(axes["map"], scene, weights, shown, framed)
    ax = axes["profile"]
    for side, (label, colour, marker) in enumerate(SIDE_STYLES):
        own = shown[scene.region[shown] == side]
        style: dict = {"color": colour, "markersize": 3, "alpha": 0.6, "mew": 0}
        ax.plot(distances[own], weights[own], marker, label=label, rasterized=True, **style)
    ax.axhline(0, color="black", linewidth=0.8)
    ax.axvline(0, color=GREY, linestyle="--", linewidth=0.8)
    reach = 1.1 * abs(distances[framed]).max()
    ax.set(
        title="The weights by distance", ylabel="Weight", xlim=(-reach, reach) if reach else None
    )
    drawing.length_axis(ax.xaxis, "Distance into the treated side", reach, scene.distance_unit)
    drawing.legend_below(ax)
    return figure


def _draw_map(
    ax: Axes, scene: Scene, weights: np.ndarray, shown: np.ndarray, framed: np.ndarray
) -> None:
    limit = np.quantile(abs(weights[framed]), 0.95)
    style: dict = {"cmap": _COLOURS, "vmin": -limit, "vmax": limit, "linewidths": 0.3}
    size = np.clip(12_000 / len(framed), 3, 40) * (0.3 + np.minimum(abs(weights[shown]) / limit, 1))
    # The colour shows the sign, so the rim shows the side.
    style["edgecolors"] = np.array([x[1] for x in SIDE_STYLES])[scene.region[shown]]
    drawing.draw_values(ax, scene.coords[shown], weights[shown], "", s=size, **style)
    drawing.draw_lines(ax, scene.border, colors="black", linewidths=1)
    low, high = drawing.frame_around(scene.coords[framed])
    ax.set(
        title="Each unit's weight in the jump (the rim shows its side)",
        xlim=(low[0], high[0]),
        ylim=(low[1], high[1]),
    )
    drawing.finish_map(ax, scene.unit)
    ax.set_adjustable("box")
