"""What all figures share: colours, labels and maps."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import shapely
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from georddjax._support.messages import number
from georddjax.geometry.lines import parts

# From the palette of Okabe and Ito, which readers with any common colour blindness tell apart.
BLUE, ORANGE, SKY, VERMILION, GREY = "#0072B2", "#E69F00", "#56B4E9", "#D55E00", "#666666"


def plain(text: Any) -> str:
    """Users' text, safe from being read as mathematics."""
    return str(text).replace("$", r"\$")


def panels(layout: Any, width: float, height: float, **grid: Any) -> tuple[Figure, dict[str, Axes]]:
    """A figure with named axes, from rows of names or of such layouts."""
    size = (width, height)
    figure, axes = plt.subplot_mosaic(layout, figsize=size, layout="constrained", **grid)
    for ax in axes.values():
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def draw_lines(ax: Axes, shapes: Any, **style: Any) -> None:
    """Draw shapely lines."""
    ax.add_collection(LineCollection(list(map(shapely.get_coordinates, parts(shapes, 1))), **style))


def draw_values(ax: Axes, coords: Any, values: Any, label: str, **style: Any) -> None:
    """Draw points coloured by value, with a colour bar. Large sets are thinned evenly."""
    shown = slice(None, None, 1 + len(coords) // 40_000)
    low, high = np.quantile(values, [0.02, 0.98])
    limits = {"vmin": low, "vmax": high} if low < high else {}
    size = float(np.clip(15_000 / len(coords), 1.5, 40))
    x, y = np.asarray(coords)[shown].T
    options: dict[str, Any] = {"s": size, "cmap": "viridis", "linewidths": 0} | limits | style
    dots = ax.scatter(x, y, c=np.asarray(values)[shown], rasterized=True, **options)
    extend = "both" if "vmin" in options else "neither"
    ax.figure.colorbar(dots, ax=ax, label=plain(label), shrink=0.6, extend=extend)


def draw_label(ax: Axes, x: float, y: float, label: str) -> None:
    """A name on a map."""
    box = {"facecolor": "white", "alpha": 0.85, "edgecolor": "none", "pad": 1.5}
    ax.text(x, y, label, ha="center", va="center", bbox=box, zorder=5)


def finish_map(ax: Axes, unit: str) -> None:
    """Equal scales, and axes with units."""
    ax.set_aspect("equal", adjustable="datalim")
    ax.set(xlabel=f"x ({unit})", ylabel=f"y ({unit})")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(4))
        axis.set_major_formatter(lambda value, _: number(value))
