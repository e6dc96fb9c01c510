"""What all figures share: colours, labels and maps."""

from collections.abc import Hashable, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import shapely
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator

from georddjax._support.messages import length_unit
from georddjax.geometry.lines import parts

# From the palette of Okabe and Ito, which readers with any common colour blindness tell apart.
BLUE, ORANGE, SKY, VERMILION, GREY = "#0072B2", "#E69F00", "#56B4E9", "#D55E00", "#666666"
SIDE_STYLES = (("Treated", BLUE, "o"), ("Control", ORANGE, "s"))


def plain(text: object) -> str:
    """Users' text, safe from being read as mathematics."""
    return str(text).replace("$", r"\$")


def panels(layout: Any, width: float, height: float, **grid: Any) -> tuple[Figure, dict[str, Axes]]:
    """A figure with named axes, from rows of names or of such layouts."""
    size = (width, height)
    figure, axes = plt.subplot_mosaic(layout, figsize=size, layout="constrained", **grid)
    for ax in axes.values():
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def draw_lines(ax: Axes, shapes: shapely.Geometry, **style: Any) -> None:
    """Draw shapely lines."""
    ax.add_collection(LineCollection(list(map(shapely.get_coordinates, parts(shapes, 1))), **style))


def draw_values(
    ax: Axes, coords: np.ndarray, values: np.ndarray, label: Hashable, **style: Any
) -> None:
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
    """A name on a map, with a halo in place of a box, so that the units show through."""
    halo = [withStroke(linewidth=2, foreground="white")]
    ax.text(x, y, label, ha="center", va="center", fontsize="small", path_effects=halo, zorder=5)


def length_axis(axis: Axis, label: str, size: float, unit: str, ticks: int = 6) -> None:
    """An axis of lengths of about this `size`, in kilometres or miles if they are long."""
    factor, name = length_unit(size, unit)
    axis.set_major_locator(_InMultiples(factor, ticks))
    axis.set_major_formatter(lambda value, _: f"{value / factor:,.10g}")
    axis.set_label_text(f"{label} ({plain(name)})")


class _InMultiples(MaxNLocator):
    """Ticks that are round once they are divided by a factor."""

    def __init__(self, factor: float, ticks: int) -> None:
        super().__init__(ticks, steps=[1, 2, 5, 10])
        self.factor = factor

    def tick_values(self, vmin: float, vmax: float) -> list[float]:
        return [
            self.factor * x for x in super().tick_values(vmin / self.factor, vmax / self.factor)
        ]


def legend_below(ax: Axes, handles: Sequence[Artist] | None = None, columns: int = 2) -> None:
    """A legend under the axis label, where it covers no data."""
    handles = ax.get_legend_handles_labels()[0] if handles is None else handles
    ax.legend(
        handles=handles,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        borderaxespad=4.2,
        ncols=columns,
        frameon=False,
        fontsize="small",
    )


def frame_around(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lower left and upper right corners of a map that holds these (m, 2) points."""
    margin = 0.05 * np.ptp(points, axis=0).max()
    low, high = points.min(axis=0) - margin, points.max(axis=0) + margin
    half = np.maximum(high - low, (high - low)[::-1] * [1, 0.7]) / 2  # about the panel's shape
    return (low + high) / 2 - half, (low + high) / 2 + half


def finish_map(ax: Axes, unit: str) -> None:
    """Equal scales, and axes with units."""
    ax.set_aspect("equal", adjustable="datalim")
    size = max(np.ptp(ax.get_xlim()), np.ptp(ax.get_ylim()))
    length_axis(ax.xaxis, "x", size, unit, 5)
    length_axis(ax.yaxis, "y", size, unit, 5)
