"""The figure of who is compared with whom: each unit's weight in the robust estimate."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure

from georddjax.report import drawing
from georddjax.report.drawing import BLUE, GREY, SIDE_STYLES, VERMILION
from georddjax.report.scene import Scene

_COLOURS = LinearSegmentedColormap.from_list("weights", [VERMILION, "#F2F2F2", BLUE])
_FRAMED, _FEWEST = 0.9, 30  # the share of the squared weights in the frame, and the least units
_MOST_DOTS = 20_000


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
