"""What all figures share: colours, labels and maps."""

from collections.abc import Callable, Hashable, Sequence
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
_ALONE = 6, 4  # inches, about the width of a page's text
Legend = Callable[[Axes, Sequence[Artist], int], None]  # places handles, in at most so many columns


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


def given_or_new(ax: Axes | None) -> Axes:
    """The user's axes, or those of a new figure."""
    if ax is None:
        return panels([["alone"]], *_ALONE)[1]["alone"]
    if not isinstance(ax, Axes):
        raise TypeError(
            f"ax must be one matplotlib Axes or None, not {type(ax).__name__}. Make one with "
            "figure, ax = plt.subplots()."
        )
    return ax


def draw_lines(ax: Axes, shapes: shapely.Geometry, **style: Any) -> None:
    """Draw shapely lines."""
    ax.add_collection(LineCollection(list(map(shapely.get_coordinates, parts(shapes, 1))), **style))


def draw_values(
    ax: Axes,
    coords: np.ndarray,
    values: np.ndarray,
    label: Hashable,
    rasterized: bool = True,
    **style: Any,
) -> None:
    """Draw points coloured by value, with a colour bar. Large sets are thinned evenly."""
    shown = slice(None, None, 1 + len(coords) // 40_000)
    low, high = np.quantile(values, [0.02, 0.98])
    limits = {"vmin": low, "vmax": high} if low < high else {}
    size = float(np.clip(15_000 / len(coords), 1.5, 40))
    x, y = np.asarray(coords)[shown].T
    options: dict[str, Any] = {"s": size, "cmap": "viridis", "linewidths": 0} | limits | style
    dots = ax.scatter(x, y, c=np.asarray(values)[shown], rasterized=rasterized, **options)
    extend = "both" if "vmin" in options else "neither"
    bar = ax.figure.colorbar(dots, ax=ax, label=plain(label), shrink=0.6, extend=extend)
    if bar.solids is not None and not rasterized:  # edges hide the seams that viewers show
        bar.solids.set(rasterized=False, edgecolor="face")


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


def legend_within(ax: Axes, handles: Sequence[Artist], columns: int) -> None:
    """A legend in room that is made above the data. The user's figure may have none outside."""
    style: dict = {"fontsize": "x-small", "edgecolor": "none", "framealpha": 1, "fancybox": False}
    frame = ax.get_window_extent()
    for count in range(columns, 0, -1):
        legend = ax.legend(handles=handles, loc="upper center", ncols=count, **style)
        if (box := legend.get_window_extent()).width < 0.9 * frame.width:
            break
    (low, high), share = ax.get_ylim(), min((frame.y1 - box.y0) / frame.height, 0.5)
    ax.set_ylim(low, low + (high - low) / (1 - share), auto=None)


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
