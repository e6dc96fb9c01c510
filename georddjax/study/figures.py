"""The overview figure of one border."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from georddjax.study import drawing
from georddjax.study.drawing import BLUE, GREY, ORANGE, SKY, VERMILION, plain
from georddjax.study.text import number, percent

if TYPE_CHECKING:
    from georddjax.study.result import Analysis


def overview(result: "Analysis") -> Figure:
    """A map, the cliff, and the placebos if there are any."""
    if result.placebo is None:
        figure, axes = drawing.panels([["map", "cliff"]], 12, 5)
    else:
        layout = [["map"] * 3 + ["cliff"] * 3, ["map"] * 3 + ["angles"] * 2 + ["histogram"]]
        figure, axes = drawing.panels(layout, 13, 7)
        _draw_placebos(axes["angles"], axes["histogram"], result.placebo)
    _draw_map(axes["map"], result)
    _draw_cliff(axes["cliff"], result)
    return figure


def _draw_map(ax: Axes, result: "Analysis") -> None:
    design, sample = result.design, result._sample
    coords = sample.coords
    for region in design.regions or ():
        drawing.draw_lines(ax, region.boundary, colors=GREY, linewidths=0.5, zorder=0)
    drawing.draw_values(ax, coords, sample.variables.y, result.settings["outcome"])
    drawing.draw_lines(ax, design.border, colors="black", linewidths=2, label="Border")
    start = sample.sentinels[0] + sample.origin
    ax.plot(*start, "o", color="white", markeredgecolor="black", label="Start of the border")
    sides = zip(("treated", "control"), design.labels, (1, 0), strict=True)
    for role, label, side in sides:
        name = role if label == role else f"{plain(label)} ({role})"
        x, y = np.median(coords[sample.is_treated == side], axis=0)
        drawing.draw_label(ax, x, y, name)
    ax.set_title("Units")
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.09), ncols=2, frameon=False)
    drawing.finish_map(ax, design._plane.unit)


def _draw_cliff(ax: Axes, result: "Analysis") -> None:
    level = percent(result.settings["level"])
    for _, piece in result.cliff.groupby("piece"):
        x, style = piece["distance"], "-" if len(piece) > 1 else "."
        envelope = ax.fill_between(x, piece["lower"], piece["upper"], color=SKY, alpha=0.45)
        (line,) = ax.plot(x, piece["mean"], style, color=BLUE)
        band, _ = ax.plot(x, piece[["band_lower", "band_upper"]], ":", color=BLUE)
    ax.axhline(0, color="black", linewidth=0.8)
    average = ax.axhline(result.effects["mean"]["inverse_variance"], color=VERMILION, ls="--")
    labels = ["Posterior mean", f"{level} envelope", "Inverse-variance LATE"]
    handles, labels = [line, envelope, average, band], [*labels, f"{level} simultaneous band"]
    sparse = result.cliff.loc[result.cliff["sparse"], "distance"]
    if len(sparse):
        along_the_foot = ax.get_xaxis_transform()
        handles += ax.plot(sparse, 0 * sparse + 0.02, "|", color=GREY, transform=along_the_foot)
        labels.append("No units nearby")
    ax.legend(handles, labels, ncols=2, loc="upper center", frameon=False, fontsize="small")
    low, high = ax.get_ylim()
    ax.set(
        title="The cliff: treated minus control",
        xlabel=f"Distance along the border ({result.design._plane.unit})",
        ylabel=f"Jump in {plain(result.settings['outcome'])}",
        ylim=(low, high + 0.35 * (high - low)),
    )
    ax.xaxis.set_major_formatter(lambda value, _: number(value))


def _draw_placebos(by_angle: Axes, histogram: Axes, placebos: pd.DataFrame) -> None:
    edges = np.linspace(0, 1, 11).tolist()
    for side, colour, line in (("treated", BLUE, "-"), ("control", ORANGE, "--")):
        rows = placebos[placebos["side"] == side]
        if len(rows):
            style: dict[str, Any] = {"color": colour, "linestyle": line, "linewidth": 1.5}
            by_angle.plot(rows["angle"], rows["p_value"], label=f"Within {side}", **style)
            histogram.hist(
                rows["p_value"], edges, histtype="step", orientation="horizontal", **style
            )
    by_angle.axhline(0.05, color=GREY, linewidth=0.8)
    by_angle.legend(ncols=2, loc="upper center", frameon=False)
    by_angle.set(title="Placebo borders", xlabel="Angle (degrees)", ylabel="p-value")
    by_angle.set(xlim=(0, 180), xticks=range(0, 181, 45), ylim=(0, 1.15), yticks=edges[::2])
    histogram.axvline(placebos["angle"].nunique() / 10, color=GREY, linestyle=":")
    histogram.set(title="Ideal: flat", xlabel="Number of angles")
    histogram.sharey(by_angle)
