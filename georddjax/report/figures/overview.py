"""The figures of one border: its map, the binned plot, the cliff, and all of them together."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import shapely
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path
from scipy.spatial import KDTree

from georddjax._support.messages import percent, rounded
from georddjax.geometry.lines import parts, pieces
from georddjax.report.figures import drawing
from georddjax.report.figures.drawing import (
    BLUE,
    GREY,
    ORANGE,
    SIDE_STYLES,
    VERMILION,
    Legend,
    legend_below,
    legend_within,
    plain,
)
from georddjax.report.scene import Along, Overview, Profile, Scene

_TINTS = ("#DCECF7", "#FCEFD4")
_GRID = 400  # points across, at which a side without a polygon is traced
_PALE_SKY = "#B3DDF5"  # opaque, since the EPS that some journals ask for has no transparency


def draw_map(
    ax: Axes | None,
    scene: Scene,
    marks_start: bool,
    legend: Legend = legend_within,
    rasterized: bool = False,
) -> Axes:
    """On these axes or new ones. Unless the units are `rasterized`, all of it is vectors."""
    ax = drawing.given_or_new(ax)
    framed = np.vstack([shapely.get_coordinates(scene.border), np.asarray(scene.focus)])
    low, high = drawing.frame_around(framed)
    shown = np.all((scene.coords >= low) & (scene.coords <= high), axis=1)
    _tint_sides(ax, scene, low, high)
    for shape in scene.shapes:
        drawing.draw_lines(ax, shape.boundary, colors=GREY, linewidths=0.5, zorder=0)
    drawing.draw_values(ax, scene.coords[shown], scene.y[shown], scene.outcome, rasterized)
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
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    drawing.finish_map(ax, scene.unit)
    ax.set_adjustable("box")
    legend(ax, handles, 2)
    return ax


def _tint_sides(ax: Axes, scene: Scene, low: np.ndarray, high: np.ndarray) -> None:
    """Each side's land: its polygon, or else what is nearest to its units. No label hides any."""
    if scene.shapes:
        for shape, tint in zip(scene.shapes, _TINTS, strict=True):
            # A hole is left empty only if its ring turns the other way, as normalising ensures.
            rings = shapely.get_rings(shapely.normalize(parts(shape, 2)))
            outline = Path.make_compound_path(
                *(Path(shapely.get_coordinates(ring), closed=True) for ring in rings)
            )
            ax.add_patch(PathPatch(outline, facecolor=tint, linewidth=0, zorder=-1))
        return
    x, y = np.meshgrid(*np.linspace(low, high, _GRID).T)
    some = slice(None, None, 1 + len(scene.coords) // 50_000)
    gaps, unit = KDTree(scene.coords[some]).query(np.stack([x, y], axis=-1))
    is_near = gaps < (high - low).max() / 12
    for side, tint in enumerate(_TINTS):
        land = is_near & (scene.region[some][unit] == side)
        ax.contourf(x, y, land.astype(float), [0.5, 1.5], colors=[tint], zorder=-1)


def draw_profile(
    ax: Axes | None, profile: Profile, name: Hashable, unit: str, legend: Legend = legend_within
) -> Axes:
    """The bins, the curves and the jump, on these axes or new ones. `unit` is the distances'."""
    ax = drawing.given_or_new(ax)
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
    ax.set_ylabel(plain(name))
    reach = profile.bins["distance"].abs().max()
    drawing.length_axis(ax.xaxis, "Distance into the treated side", reach, unit)
    legend(ax, ax.get_legend_handles_labels()[0], 3)
    return ax


def draw_cliff(
    ax: Axes | None, scene: Scene, along: Along, level: float, legend: Legend = legend_within
) -> Axes:
    """With its intervals, its band and its average, on these axes or new ones."""
    ax = drawing.given_or_new(ax)
    # As plain floats, points without an estimate leave a gap.
    numbers = along.cliff.astype(dict.fromkeys(along.cliff.select_dtypes("Float64"), float))
    for _, piece in numbers.groupby("piece"):
        x, style = piece["distance"], "-" if len(piece) > 1 else "."
        envelope = ax.fill_between(x, piece["lower"], piece["upper"], color=_PALE_SKY, lw=0)
        (line,) = ax.plot(x, piece["mean"], style, color=BLUE, label="Jump")
        band, _ = ax.plot(x, piece[["band_lower", "band_upper"]], ":", color=BLUE)
    envelope.set_label(f"{percent(level)} interval at each point")
    band.set_label(f"{percent(level)} band for all points at once")
    ax.axhline(0, color="black", linewidth=0.8)
    average = ax.axhline(along.average, color=VERMILION, ls="--", label="Average")
    handles = [line, average, envelope, band]
    for rows, mark, height, label in (
        (numbers["sparse"], "|", 0.02, "No units nearby"),
        (numbers["mean"].isna(), "x", 0.05, "Taken up by fixed effects"),
    ):
        if len(at := numbers.loc[rows, "distance"]):
            marks, foot = (at, 0 * at + height, mark), ax.get_xaxis_transform()
            handles += ax.plot(*marks, color=GREY, transform=foot, label=label)
    ax.set_ylabel(f"Jump in {plain(scene.outcome)}")
    reach = along.cliff["distance"].max()
    drawing.length_axis(ax.xaxis, "Distance along the border", reach, scene.unit)
    legend(ax, handles, 3 if len(handles) > 4 else 2)
    return ax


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
