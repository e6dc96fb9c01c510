"""The figures of one border: its map, the binned plot, the cliff, and all of them together."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import shapely
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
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
    SKY,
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
_FACTORS = {0.25: "¼", 0.5: "½", 1: "1", 2: "2", 4: "4"}
_COLOURS = LinearSegmentedColormap.from_list("weights", [VERMILION, "#F2F2F2", BLUE])
_FRAMED, _FEWEST = 0.9, 30  # the share of the squared weights in the frame, and the least units
_MOST_DOTS = 20_000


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


# What an estimate leans on: its hyperparameters, its window, and each unit.


def sensitivity_figure(
    scene: Scene,
    profile: pd.DataFrame,
    influence: pd.Series,
    elasticities: pd.DataFrame,
    windows: pd.DataFrame | None,
) -> Figure:
    """The estimate as each hyperparameter varies, above a map of the influence.

    Beside the map are the robust estimate's `windows`, or else the LATE's `elasticities`.
    """
    factor = "Multiple of the " + ("fitted value" if windows is None else "prior's own")
    names = list(profile["hyperparameter"].unique())
    top = [f"profile {name}" for name in names]
    # Each row has its own grid: older matplotlib collapses axes that span columns of a shared one.
    rows = [[[top]], [[["left", "map"]]]]
    figure, axes = drawing.panels(rows, max(12, 2.6 * len(names)), 8, height_ratios=[1, 2])
    for name, ax in zip(names, map(axes.__getitem__, top), strict=True):
        if name != names[0]:
            ax.sharey(axes[top[0]])
        own = profile[profile["hyperparameter"] == name]
        _draw_estimates(ax, own["factor"], own)
        ax.set_xscale("log", base=2)
        ticks = {x: label for x, label in _FACTORS.items() if x in own["factor"].to_numpy()}
        ax.set_xticks(list(ticks), ticks.values())
        ax.set(title=plain(name), xlabel=factor)
    axes[top[0]].set_ylabel(f"Jump in {plain(scene.outcome)}")
    _draw_influence(axes["map"], scene, influence.to_numpy())
    if windows is None:
        _draw_elasticities(axes["left"], elasticities)
        figure.suptitle("Sensitivity of the inverse-variance LATE (Rischard et al.)")
        return figure
    ax, known = axes["left"], windows[["mean", "lower", "upper"]].dropna().astype(float)
    _draw_estimates(ax, known.index.to_series(), known)
    ax.set(title="Only the units near the border", ylabel=f"Jump in {plain(scene.outcome)}")
    drawing.length_axis(ax.xaxis, "Window", windows.index.max(), scene.distance_unit)
    figure.suptitle("Sensitivity of the robust estimate, with its interval")
    return figure


def _draw_estimates(ax: Axes, at: pd.Series, rows: pd.DataFrame) -> None:
    ax.fill_between(at, rows["lower"], rows["upper"], color=SKY, alpha=0.45)
    ax.plot(at, rows["mean"], "o-", color=BLUE)
    ax.axhline(0, color="black", linewidth=0.8)


def _draw_elasticities(ax: Axes, table: pd.DataFrame) -> None:
    at = np.arange(len(table))
    series = (("mean", "LATE", BLUE), ("sd", "Its sd", ORANGE), ("p_value", "p-value", VERMILION))
    for offset, (name, label, colour) in enumerate(series, -1):
        hatch = "//" if name == "p_value" else None
        ax.barh(at + offset / 4, table[name], 1 / 4, color=colour, hatch=hatch, label=label)
    ax.set_yticks(at, list(map(plain, table.index)))
    ax.invert_yaxis()
    ax.set_xscale("symlog", linthresh=1)  # a small p-value is far more elastic than the rest
    ax.xaxis.set_major_formatter("{x:g}")
    ax.axvline(0, color="black", linewidth=0.8)
    ax.set(title="Elasticities", xlabel="Percent change for 1% more (log scale beyond ±1)")
    drawing.legend_below(ax, columns=3)


def _draw_influence(ax: Axes, scene: Scene, values: np.ndarray) -> None:
    ax.set_title("Influence of each unit")
    if not scene.is_located:
        ax.plot(scene.coords[:, 0], values, ".", color=BLUE, rasterized=True)
        reach = np.abs(scene.coords).max()
        drawing.length_axis(ax.xaxis, "Distance into the treated side", reach, scene.distance_unit)
        return
    order, limit = np.argsort(np.abs(values)), np.quantile(np.abs(values), 0.99)
    style = {"cmap": "PuOr", "vmin": -limit, "vmax": limit, "edgecolors": "grey", "linewidths": 0.1}
    label = f"Change it makes to the jump in {scene.outcome}"
    drawing.draw_values(ax, scene.coords[order], values[order], label, **style)
    drawing.draw_lines(ax, scene.border, colors="black", linewidths=1)
    drawing.finish_map(ax, scene.unit)


def weights_figure(scene: Scene, weights: np.ndarray, distances: np.ndarray) -> Figure:
    """A map of the (n,) weights, beside the weights against the signed `distances`."""
    names = ["map"] * scene.is_located + ["profile"]
    figure, axes = drawing.panels([names], 1 + 6 * len(names), 5.8)
    heaviest = np.argsort(-abs(weights))
    squares = np.cumsum(weights[heaviest] ** 2)
    framed = heaviest[: max(_FEWEST, 1 + np.searchsorted(squares, _FRAMED * squares[-1]))]
    shown = heaviest[:_MOST_DOTS][::-1]  # the heaviest are drawn last
    if scene.is_located:
        _draw_map(axes["map"], scene, weights, shown, framed)
    ax = axes["profile"]
    for side, (label, colour, marker) in enumerate(SIDE_STYLES):
        own = shown[scene.region[shown] == side]
        style: dict = {"color": colour, "markersize": 3, "alpha": 0.6, "mew": 0}
        ax.plot(distances[own], weights[own], marker, label=label, rasterized=True, **style)
    ax.axhline(0, color="black", linewidth=0.8)
    ax.axvline(0, color=GREY, linestyle="--", linewidth=0.8)
    reach = 1.1 * abs(distances[framed]).max()
    ax.set(
        title="The weights by distance", ylabel="Weight", xlim=(-reach, reach) if reach else None
    )
    drawing.length_axis(ax.xaxis, "Distance into the treated side", reach, scene.distance_unit)
    drawing.legend_below(ax)
    return figure


def _draw_map(
    ax: Axes, scene: Scene, weights: np.ndarray, shown: np.ndarray, framed: np.ndarray
) -> None:
    limit = np.quantile(abs(weights[framed]), 0.95)
    style: dict = {"cmap": _COLOURS, "vmin": -limit, "vmax": limit, "linewidths": 0.3}
    size = np.clip(12_000 / len(framed), 3, 40) * (0.3 + np.minimum(abs(weights[shown]) / limit, 1))
    # The colour shows the sign, so the rim shows the side.
    style["edgecolors"] = np.array([x[1] for x in SIDE_STYLES])[scene.region[shown]]
    drawing.draw_values(ax, scene.coords[shown], weights[shown], "", s=size, **style)
    drawing.draw_lines(ax, scene.border, colors="black", linewidths=1)
    low, high = drawing.frame_around(scene.coords[framed])
    ax.set(
        title="Each unit's weight in the jump (the rim shows its side)",
        xlim=(low[0], high[0]),
        ylim=(low[1], high[1]),
    )
    drawing.finish_map(ax, scene.unit)
    ax.set_adjustable("box")
