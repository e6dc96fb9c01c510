"""The overview figure of one border."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from georddjax.report import drawing
from georddjax.report.cliff_figure import draw_cliff
from georddjax.report.drawing import BLUE, GREY, ORANGE, legend_below
from georddjax.report.map_figure import draw_map
from georddjax.report.profile_figure import draw_profile
from georddjax.report.scene import Overview


def overview_figure(shown: Overview) -> Figure:
    """A map and each named profile, above any cliff and placebos."""
    scene, along, names = shown.scene, shown.along, range(len(shown.profiles))
    rows: list = [[[["map"] * scene.is_located + [*(f"profile {index}" for index in names)]]]]
    if along is not None:
        placebos = [] if along.placebo is None else [[["angles", "angles", "counts"]]]
        rows.append([[["cliff", *placebos]]])
    size = 3 + 5 * (scene.is_located + len(names)), 5.8 if along is None else 10.5
    figure, axes = drawing.panels(rows, *size, height_ratios=[4, 3][: len(rows)])
    if scene.is_located:
        ax = draw_map(axes["map"], scene, along is not None, legend_below, rasterized=True)
        ax.set_title("Units")
    for index, (name, profile) in enumerate(shown.profiles.items()):
        ax = draw_profile(
            axes[f"profile {index}"], profile, name, scene.distance_unit, legend_below
        )
        ax.set_title(f"The jump ({shown.method})")
    if along is not None:
        ax = draw_cliff(axes["cliff"], scene, along, shown.level, legend_below)
        ax.set_title(f"The jump along the border ({along.method})")
        if along.placebo is not None:
            _draw_placebos(axes["angles"], axes["counts"], along.placebo, 1 - shown.level)
            axes["angles"].set_title(f"Placebo borders ({along.method})")
    return figure


def _draw_placebos(by_angle: Axes, histogram: Axes, placebos: pd.DataFrame, alpha: float) -> None:
    edges = np.linspace(0, 1, 11).tolist()
    for side, colour, line in (("treated", BLUE, "-"), ("control", ORANGE, "--")):
        rows = placebos[placebos["side"] == side]
        if len(rows):
            style: dict = {"color": colour, "linestyle": line, "linewidth": 1.5}
            by_angle.plot(rows["angle"], rows["p_value"], label=f"Within {side}", **style)
            histogram.hist(
                rows["p_value"], edges, histtype="step", orientation="horizontal", **style
            )
    by_angle.axhline(alpha, color=GREY, linewidth=0.8, label=f"p = {alpha:.3g}")
    by_angle.set(xlabel="Angle (degrees)", ylabel="p-value")
    by_angle.set(xlim=(0, 180), xticks=range(0, 181, 45), ylim=(0, 1.02), yticks=edges[::2])
    legend_below(by_angle, columns=3)
    histogram.axvline(placebos["angle"].nunique() / 10, color=GREY, linestyle=":")
    histogram.set(title="Ideal: flat", xlabel="Number of angles")
    histogram.sharey(by_angle)
