"""The map of all borders (Rischard et al. 2021, figure 1)."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import shapely
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from shapely.plotting import patch_from_polygon

from georddjax._support.messages import length, percent, rounded
from georddjax.geometry.lines import parts
from georddjax.report import drawing
from georddjax.report.drawing import BLUE, GREY, ORANGE, plain
from georddjax.report.scene import Scene
from georddjax.report.summaries import PAPERS, ROBUST


def borders_figure(
    scene: Scene,
    effects: pd.DataFrame,
    lines: Mapping[tuple[int, int], shapely.Geometry],
    pooled: pd.Series | None,
    settings: Mapping,
) -> Figure:
    """For each row of `effects`, and its pair's line, a band for the jump and one for its error."""
    if pooled is None:
        figure, axes = drawing.panels([["map"]], 11, 10)
    else:
        figure, axes = drawing.panels([["map"] * 3 + ["doses"] * 2], 15, 8)
    ax, shapes = axes["map"], scene.shapes
    drawing.draw_values(ax, scene.coords, scene.y, scene.outcome, cmap="Greys")

    table, margin, method = effects[effects["reason"] == ""], "Its sd", PAPERS
    if "robust_mean" in table and table["robust_mean"].notna().any():
        table, margin, method = table.dropna(subset="robust_mean"), "Half its interval", ROBUST
        half = (table["robust_upper"] - table["robust_lower"]) / 2
        table = table.assign(mean=table["robust_mean"], sd=half)
        table = table.assign(lower=table["robust_lower"], upper=table["robust_upper"])
    if pooled is not None:
        _draw_doses(axes["doses"], table, pooled, settings)
    typical = float((table["mean"].abs() + table["sd"]).quantile(0.75))
    width = 0.1 * float(np.median(shapely.area(shapes))) ** 0.5 / typical
    borders = list(lines.items())
    for row, mean, sd in zip(table.index, table["mean"], table["sd"], strict=True):
        pair, line = borders[row]
        higher = shapes[pair[0] if mean > 0 else pair[1]]
        _fill(ax, line.buffer(width * (abs(mean) + sd)).intersection(higher), BLUE, 2)
        _fill(ax, line.buffer(width * abs(mean)).intersection(higher), ORANGE, 3)

    for name, shape in zip(scene.names, shapes, strict=True):
        drawing.draw_lines(ax, shape.boundary, colors=GREY, linewidths=0.5, zorder=4)
        if len(shapes) <= 150:
            centre = max(parts(shape, 2), key=lambda polygon: polygon.area).point_on_surface()
            drawing.draw_label(ax, centre.x, centre.y, plain(name))
    scale = f"{length(width * typical, scene.unit)} wide is {rounded(typical, typical)}"
    jump = Patch(color=ORANGE, label=f"Jump, on the higher side: {scale}")
    drawing.legend_below(ax, [jump, Patch(color=BLUE, label=margin)])
    ax.set_title(f"Jumps in {plain(scene.outcome)} between adjacent regions ({method})")
    drawing.finish_map(ax, scene.unit)
    return figure


def _draw_doses(ax: Axes, table: pd.DataFrame, pooled: pd.Series, settings: Mapping) -> None:
    """Each border is turned so that the side with more treatment comes first."""
    columns = table[["treatment_difference", "mean", "lower", "upper"]].to_numpy(float)
    gap, mean, *ends = (columns * np.where(columns[:, :1] < 0, -1, 1)).T
    level, reach = percent(settings["level"]), np.array([0, 1.05 * gap.max()])
    ax.vlines(gap, *ends, color=BLUE, linewidth=0.6, alpha=0.5)
    ax.plot(gap, mean, "o", color=BLUE, label=f"A border, with its {level} interval")
    label = f"Pooled: {rounded(pooled['mean'], pooled['sd'])}"
    ax.plot(reach, pooled["mean"] * reach, color=ORANGE, label=label)
    ax.fill_between(
        reach, pooled["lower"] * reach, pooled["upper"] * reach, color=ORANGE, alpha=0.2
    )
    ax.axhline(0, color="black", linewidth=0.8)
    drawing.legend_below(ax)
    ax.set(title="Jumps against treatment", ylabel=f"Jump in {plain(settings['outcome'])}")
    ax.set_xlabel(f"Difference in {plain(settings['treatment'])}")


def _fill(ax: Axes, shape: shapely.Geometry, colour: str, layer: int) -> None:
    for polygon in parts(shape, 2):
        ax.add_patch(patch_from_polygon(polygon, facecolor=colour, linewidth=0, zorder=layer))
