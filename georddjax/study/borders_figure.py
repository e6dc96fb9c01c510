"""The map of all borders (Rischard et al. 2021, figure 1)."""

from typing import TYPE_CHECKING, Any

import numpy as np
import shapely
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from shapely.plotting import patch_from_polygon

from georddjax.geometry.lines import parts
from georddjax.study import drawing
from georddjax.study.drawing import BLUE, GREY, ORANGE, plain
from georddjax.study.text import number

if TYPE_CHECKING:
    from georddjax.study.borders import BorderAnalysis


def borders_figure(result: "BorderAnalysis") -> Figure:
    """Units, regions, and for each border a band for the jump and one for its sd."""
    found, variables = result._overlay, result._variables
    figure, axes = drawing.panels([["map"]], 11, 10)
    ax, shapes, outcome = axes["map"], list(found.shapes.values()), result.settings["outcome"]
    drawing.draw_values(ax, found.coords[variables.kept], variables.y, outcome, cmap="Greys")

    table = result.effects[result.effects["reason"] == ""]
    typical = float((table["mean"].abs() + table["sd"]).quantile(0.75))
    width = 0.1 * float(np.median(shapely.area(shapes))) ** 0.5 / typical
    borders = list(result._lines.items())
    for row, mean, sd in zip(table.index, table["mean"], table["sd"], strict=True):
        pair, line = borders[row]
        higher = shapes[pair[0] if mean > 0 else pair[1]]
        _fill(ax, line.buffer(width * (abs(mean) + sd)).intersection(higher), BLUE, 2)
        _fill(ax, line.buffer(width * abs(mean)).intersection(higher), ORANGE, 3)

    for name, shape in found.shapes.items():
        drawing.draw_lines(ax, shape.boundary, colors=GREY, linewidths=0.5, zorder=4)
        if len(shapes) <= 150:
            centre = max(parts(shape, 2), key=lambda polygon: polygon.area).point_on_surface()
            drawing.draw_label(ax, centre.x, centre.y, plain(name))
    ax.legend(
        handles=[
            Patch(color=ORANGE, label="Jump, on the higher side"),
            Patch(color=BLUE, label="Its sd"),
        ],
        title=f"A width of {number(width * typical)} {found.plane.unit} is {number(typical)}",
        loc="upper left",
    )
    ax.set_title(f"Jumps in {plain(outcome)} between adjacent regions")
    drawing.finish_map(ax, found.plane.unit)
    return figure


def _fill(ax: Axes, shape: Any, colour: str, layer: int) -> None:
    for polygon in parts(shape, 2):
        ax.add_patch(patch_from_polygon(polygon, facecolor=colour, linewidth=0, zorder=layer))
