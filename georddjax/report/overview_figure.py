"""The overview figure of one border."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import shapely
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from georddjax._support.messages import number, percent
from georddjax.geometry.lines import pieces
from georddjax.report import drawing
from georddjax.report.drawing import BLUE, GREY, ORANGE, SKY, VERMILION, plain
from georddjax.report.scene import Profile, Scene


def overview_figure(
    scene: Scene,
    profiles: Mapping[Any, Profile],
    cliff: pd.DataFrame,
    late: float,
    placebo: pd.DataFrame | None,
    level: float,
) -> Figure:
    """A map, each named profile, the cliff with its average `late`, and any placebos."""
    top = [["map", [[f"profile {index}" for index in range(len(profiles))]]]]
    bottom = [["cliff"]] if placebo is None else [["cliff", [["angles", "angles", "counts"]]]]
    figure, axes = drawing.panels([[top], [bottom]], 13, 9.5, height_ratios=[3, 2])
    _draw_map(axes["map"], scene)
    for index, (name, profile) in enumerate(profiles.items()):
        _draw_profile(axes[f"profile {index}"], profile, name, scene.unit)
        axes[f"profile {index}"].locator_params(axis="x", nbins=6 // len(profiles))
    _draw_cliff(axes["cliff"], scene, cliff, late, percent(level))
    if placebo is not None:
        _draw_placebos(axes["angles"], axes["counts"], placebo)
    return figure


def _draw_profile(ax: Axes, profile: Profile, name: Any, unit: str) -> None:
    ends = []
    for side, (label, colour, marker) in enumerate(
        [("Treated", BLUE, "o"), ("Control", ORANGE, "s")]
    ):
        bins, curve = (table[table["side"] == side] for table in profile[:2])
        style: dict[str, Any] = {"color": colour, "markersize": 5, "elinewidth": 0.8}
        ax.errorbar(bins["distance"], bins["mean"], bins["error"], fmt=marker, label=label, **style)
        ax.plot(curve["distance"], curve["height"], color=colour)
        ends.append(curve["height"].iloc[0])
    ax.axvline(0, color=GREY, linestyle="--", linewidth=0.8)
    ax.plot([0, 0], ends, color="black", linewidth=3, label=f"Jump: {number(profile.jump)}")
    ax.legend(frameon=False, fontsize="small")
    ax.set(title="Binned means ± 1 s.e.", ylabel=plain(name))
    ax.set_xlabel(f"Distance into the treated side ({unit})")
    ax.xaxis.set_major_formatter(lambda value, _: number(value))


def _draw_map(ax: Axes, scene: Scene) -> None:
    framed = np.vstack([shapely.get_coordinates(scene.border), scene.focus])
    margin = 0.08 * np.ptp(framed, axis=0).max()
    low, high = framed.min(axis=0) - margin, framed.max(axis=0) + margin
    half = np.maximum(high - low, (high - low)[::-1] * [1, 0.7]) / 2  # about the panel's shape
    low, high = (low + high) / 2 - half, (low + high) / 2 + half
    shown = np.all((scene.coords >= low) & (scene.coords <= high), axis=1)
    for shape in scene.shapes:
        drawing.draw_lines(ax, shape.boundary, colors=GREY, linewidths=0.5, zorder=0)
    drawing.draw_values(ax, scene.coords[shown], scene.y[shown], scene.outcome)
    drawing.draw_lines(ax, scene.border, colors="black", linewidths=2, label="Border")
    start = pieces(scene.border)[0].coords[0]
    ax.plot(*start, "o", color="white", markeredgecolor="black", label="Start of the border")
    for index, (role, label) in enumerate(zip(("treated", "control"), scene.names, strict=True)):
        if (rows := shown & (scene.region == index)).any():
            x, y = np.median(scene.coords[rows], axis=0)
            drawing.draw_label(ax, x, y, role if label == role else f"{plain(label)} ({role})")
    ax.set_title("Units")
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.09), ncols=2, frameon=False)
    drawing.finish_map(ax, scene.unit)
    ax.set(adjustable="box", xlim=(low[0], high[0]), ylim=(low[1], high[1]))


def _draw_cliff(ax: Axes, scene: Scene, cliff: pd.DataFrame, late: float, level: str) -> None:
    for _, piece in cliff.groupby("piece"):
        x, style = piece["distance"], "-" if len(piece) > 1 else "."
        envelope = ax.fill_between(x, piece["lower"], piece["upper"], color=SKY, alpha=0.45)
        (line,) = ax.plot(x, piece["mean"], style, color=BLUE)
        band, _ = ax.plot(x, piece[["band_lower", "band_upper"]], ":", color=BLUE)
    ax.axhline(0, color="black", linewidth=0.8)
    average = ax.axhline(late, color=VERMILION, ls="--")
    labels = ["Posterior mean", f"{level} envelope", "Inverse-variance LATE"]
    handles, labels = [line, envelope, average, band], [*labels, f"{level} simultaneous band"]
    sparse = cliff.loc[cliff["sparse"], "distance"]
    if len(sparse):
        along_the_foot = ax.get_xaxis_transform()
        handles += ax.plot(sparse, 0 * sparse + 0.02, "|", color=GREY, transform=along_the_foot)
        labels.append("No units nearby")
    ax.legend(handles, labels, ncols=2, loc="upper center", frameon=False, fontsize="small")
    low, high = ax.get_ylim()
    ax.set(
        title="The cliff: treated minus control",
        xlabel=f"Distance along the border ({scene.unit})",
        ylabel=f"Jump in {plain(scene.outcome)}",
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
