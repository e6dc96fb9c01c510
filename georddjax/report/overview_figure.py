"""The overview figure of one border."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import shapely
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from scipy.spatial import KDTree

from georddjax._support.messages import percent, rounded
from georddjax.geometry.lines import pieces
from georddjax.report import drawing
from georddjax.report.drawing import BLUE, GREY, ORANGE, SIDE_STYLES, SKY, VERMILION, plain
from georddjax.report.scene import Along, Overview, Profile, Scene

_TINTS = ("#DCECF7", "#FCEFD4")
_PIXELS = 400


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
        _draw_map(axes["map"], scene, marks_start=along is not None)
    for index, (name, profile) in enumerate(shown.profiles.items()):
        _draw_profile(axes[f"profile {index}"], profile, name, shown.method, scene.distance_unit)
    if along is not None:
        _draw_cliff(axes["cliff"], scene, along, percent(shown.level))
        if along.placebo is not None:
            _draw_placebos(axes["angles"], axes["counts"], along.placebo, 1 - shown.level)
            axes["angles"].set_title(f"Placebo borders ({along.method})")
    return figure


def _draw_profile(ax: Axes, profile: Profile, name: Hashable, method: str, unit: str) -> None:
    for side, (label, colour, marker) in enumerate(SIDE_STYLES):
        bins, curve = (table[table["side"] == side] for table in profile[:2])
        means = bins["distance"], bins["mean"], bins["error"]
        label = f"{label}: mean ± 1 s.e."
        ax.errorbar(*means, fmt=marker, label=label, color=colour, markersize=5, elinewidth=0.8)
        ax.plot(curve["distance"], curve["height"], color=colour)
    ax.axvline(0, color=GREY, linestyle="--", linewidth=0.8)
    jump = rounded(profile.jump["mean"], profile.jump["sd"])
    ends = profile.base + profile.jump["mean"], profile.base
    ax.plot([0, 0], ends, color="black", linewidth=3, label=f"Jump: {jump}")
    ax.set(title=f"The jump ({method})", ylabel=plain(name))
    reach = profile.bins["distance"].abs().max()
    drawing.length_axis(ax.xaxis, "Distance into the treated side", reach, unit)
    drawing.legend_below(ax, columns=3)


def _draw_map(ax: Axes, scene: Scene, marks_start: bool) -> None:
    framed = np.vstack([shapely.get_coordinates(scene.border), np.asarray(scene.focus)])
    low, high = drawing.frame_around(framed)
    shown = np.all((scene.coords >= low) & (scene.coords <= high), axis=1)
    _tint_sides(ax, scene, low, high)
    for shape in scene.shapes:
        drawing.draw_lines(ax, shape.boundary, colors=GREY, linewidths=0.5, zorder=0)
    drawing.draw_values(ax, scene.coords[shown], scene.y[shown], scene.outcome)
    handles: list = [
        Patch(color=tint, label=role if name == role.lower() else f"{role}: {plain(name)}")
        for tint, (role, *_), name in zip(_TINTS, SIDE_STYLES, scene.names, strict=True)
    ]
    if scene.border is not None:
        drawing.draw_lines(ax, scene.border, colors="black", linewidths=1.5)
        handles.append(Line2D([], [], color="black", label="Border"))
    if marks_start:
        start = pieces(scene.border)[0].coords[0]
        handles += ax.plot(*start, "o", color="white", mec="black", label="Start of the border")
    ax.set(title="Units", xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    drawing.legend_below(ax, handles)
    drawing.finish_map(ax, scene.unit)
    ax.set_adjustable("box")


def _tint_sides(ax: Axes, scene: Scene, low: np.ndarray, high: np.ndarray) -> None:
    """Each side's land: its polygon, or else what is nearest to its units. No label hides any."""
    x, y = np.meshgrid(*np.linspace(low, high, _PIXELS).T)
    if scene.shapes:
        side = np.select([shapely.contains_xy(shape, x, y) for shape in scene.shapes], [0, 1], -1)
    else:
        some = slice(None, None, 1 + len(scene.coords) // 50_000)
        gaps, unit = KDTree(scene.coords[some]).query(np.stack([x, y], axis=-1))
        side = np.where(gaps < (high - low).max() / 12, scene.region[some][unit], -1)
    tints, extent = ListedColormap(["white", *_TINTS]), (low[0], high[0], low[1], high[1])
    ax.imshow(side, tints, vmin=-1, vmax=1, origin="lower", extent=extent, zorder=-1)


def _draw_cliff(ax: Axes, scene: Scene, along: Along, level: str) -> None:
    for _, piece in along.cliff.groupby("piece"):
        x, style = piece["distance"], "-" if len(piece) > 1 else "."
        envelope = ax.fill_between(x, piece["lower"], piece["upper"], color=SKY, alpha=0.45)
        (line,) = ax.plot(x, piece["mean"], style, color=BLUE, label="Jump")
        band, _ = ax.plot(x, piece[["band_lower", "band_upper"]], ":", color=BLUE)
    envelope.set_label(f"{level} interval at each point")
    band.set_label(f"{level} band for all points at once")
    ax.axhline(0, color="black", linewidth=0.8)
    average = ax.axhline(along.average, color=VERMILION, ls="--", label="Average")
    handles = [line, average, envelope, band]
    if len(sparse := along.cliff.loc[along.cliff["sparse"], "distance"]):
        marks, foot = (sparse, 0 * sparse + 0.02, "|"), ax.get_xaxis_transform()
        handles += ax.plot(*marks, color=GREY, transform=foot, label="No units nearby")
    ax.set(title=f"The jump along the border ({along.method})", ylabel=plain(scene.outcome))
    reach = along.cliff["distance"].max()
    drawing.length_axis(ax.xaxis, "Distance along the border", reach, scene.unit)
    drawing.legend_below(ax, handles, 3 if len(sparse) else 2)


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
    drawing.legend_below(by_angle, columns=3)
    histogram.axvline(placebos["angle"].nunique() / 10, color=GREY, linestyle=":")
    histogram.set(title="Ideal: flat", xlabel="Number of angles")
    histogram.sharey(by_angle)
