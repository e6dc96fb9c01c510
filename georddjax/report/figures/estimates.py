"""Many estimates in one figure: by period, by method and window, and by border."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
import shapely
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from shapely.plotting import patch_from_polygon

from georddjax._support.messages import length, percent, rounded
from georddjax.geometry.lines import parts
from georddjax.report.figures import drawing
from georddjax.report.figures.drawing import BLUE, GREY, ORANGE, SKY, VERMILION, plain
from georddjax.report.paper_table import ALL, NAMES, Style, row_names, window_name
from georddjax.report.scene import Scene

_STYLES = dict(zip(NAMES, [(BLUE, "o"), (ORANGE, "s"), (VERMILION, "^"), (GREY, "D")], strict=True))
_ACROSS = 3  # panels
_MANY_REGIONS = 50
_NAMES_AN_INCH, _LETTERS_AN_INCH = 10, 15  # in small type
_JUMPS = LinearSegmentedColormap.from_list("jumps", [VERMILION, "#BBBBBB", BLUE])
_CLEAR, _UNCLEAR = 5.5, 2.5  # line widths


def periods_figure(
    periods: pd.DataFrame, effect: pd.Series | None, outcome: Hashable, name: Hashable, level: float
) -> Figure:
    """Each period's jump, above its change from the periods before the start and the `effect`."""
    figure, axes = drawing.panels([["jump"], ["change_"]], 10, 7.5, sharex=True)
    at, after = np.arange(len(periods)), periods["after"].to_numpy()
    for ax, prefix in zip(axes.values(), ("", "change_"), strict=True):
        draw_periods(ax, periods, prefix, at)
        ax.set_ylabel(plain(outcome))
    lowest = axes["change_"]
    if effect is not None and np.isfinite(effect["upper"]):
        span = [after.argmax() - 0.5, at[-1] + 0.5]
        style: dict = {"color": SKY, "alpha": 0.3, "linewidth": 0, "zorder": 0}
        lowest.fill_between(span, effect["lower"], effect["upper"], label="All after", **style)
    shown = at[:: 1 + len(at) // 9]
    lowest.set_xticks(shown, [plain(label) for label in periods.index[shown]])
    lowest.set(title="Its change from the other periods before the start", xlabel=plain(name))
    drawing.legend_below(lowest, columns=3)
    axes["jump"].set_title(f"The jump in each period, with {percent(level)} robust intervals")
    return figure


def draw_periods(ax: Axes, periods: pd.DataFrame, prefix: str, at: np.ndarray) -> None:
    """The estimates whose columns have this prefix, at these positions."""
    after = periods["after"].to_numpy()
    mean, lower, upper = (
        periods[prefix + field].to_numpy(float, na_value=np.nan)
        for field in ("mean", "lower", "upper")
    )
    for rows, colour, marker, label in (
        (~after, GREY, "s", "Before"),
        (after, BLUE, "o", "After"),
    ):
        ax.vlines(at[rows], lower[rows], upper[rows], colour, linewidth=1)
        ax.plot(at[rows], mean[rows], marker, color=colour, label=label)
    ax.axhline(0, color="black", linewidth=0.8)
    ax.axvline(at[after.argmax()] - 0.5, color=GREY, linestyle="--", linewidth=0.8)


def comparison_figure(table: pd.DataFrame, unit: str, level: float) -> Figure:
    """A panel for each outcome and group, with windows across it and a marker for each method."""
    parts = list(table.groupby(["outcome", "group"], sort=False))
    groups, windows = table["group"].nunique(), list(dict.fromkeys(table["window"]))
    across = min(len(parts), groups if 1 < groups <= 4 else _ACROSS)
    names = [*map(str, range(len(parts))), *"." * (-len(parts) % across)]
    layout = np.reshape(names, (-1, across)).tolist()
    width = max(7, across * (1.8 + 1.1 * len(windows)))
    figure, axes = drawing.panels(layout, width, 1 + 3 * len(layout))
    for index, ((outcome, group), rows) in enumerate(parts):
        ax = axes[str(index)]
        if index % groups:
            ax.sharey(axes[str(index - index % groups)])
        _draw_panel(ax, rows)
        ax.set_xticks(range(len(windows)), [plain(window_name(x, unit)) for x in windows])
        among = "all units" if group == ALL else group
        ax.set_title(plain(outcome if groups == 1 else f"{outcome}: {among}"))
    entries = axes["0"].get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=4, frameon=False)
    figure.suptitle(f"Jumps, treated minus control, with {percent(level)} intervals")
    return figure


def _draw_panel(ax: Axes, rows: pd.DataFrame) -> None:
    methods = list(rows.groupby("method", sort=False))
    for index, (method, own) in enumerate(methods):
        mean, lower, upper = own[["mean", "lower", "upper"]].to_numpy(float, na_value=np.nan).T
        at = np.arange(len(own)) + 0.15 * (index - (len(methods) - 1) / 2)
        colour, marker = _STYLES[method]
        ax.vlines(at, lower, upper, colour)
        ax.plot(at, mean, marker, color=colour, label=NAMES[method])
    ax.axhline(0, color="black", linewidth=0.8)
    ax.set_xlim(-0.5, len(own) - 0.5)


def calibration_figure(table: pd.DataFrame, unit: str, style: Style, level: float) -> Figure:
    """For each outcome, its rows' usual and calibrated intervals beside the usual test's size."""
    table = table.assign(name=row_names(table, unit, style))[table["sd"].notna()]
    parts = [rows for _, rows in table.groupby("outcome", sort=False)]
    layout = [[f"jump {index}", f"size {index}"] for index in range(len(parts))]
    ratios: dict = {"width_ratios": [3, 2], "height_ratios": [1 + len(rows) for rows in parts]}
    figure, axes = drawing.panels(layout, 9, 1 + len(parts) + 0.45 * len(table), **ratios)
    for names, rows in zip(layout, parts, strict=True):
        (left, right), at = map(axes.__getitem__, names), np.arange(len(rows))
        values = rows.select_dtypes("number").astype(float)
        for prefix, shift, colour in (("usual_", -0.12, GREY), ("", 0.12, BLUE)):
            ends = values[prefix + "lower"], values[prefix + "upper"]
            left.hlines(at + shift, *ends, colour, label="Usual" if prefix else "Calibrated", lw=2)
            left.plot(values["mean"], at + shift, "o", color=colour, markersize=4)
        left.axvline(0, color="black", linewidth=0.8)
        left.set_yticks(at, map(plain, rows["name"]))
        left.set_xlabel(
            f"Jump in {plain(style.name(rows['outcome'].iloc[0]))}, with {percent(level)} intervals"
        )
        bars: dict = {"xerr": 2 * values["size_error"], "label": "Size ± 2 simulation errors"}
        right.barh(at, values["size"], 0.5, color=ORANGE, **bars)
        right.axvline(1 - level, color="black", linestyle="--", linewidth=1, label="Nominal size")
        right.set(yticks=[], xlim=0, xlabel="Size of the usual test")
        right.xaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
        for ax in (left, right):
            ax.set_ylim(len(rows) - 0.5, -0.5)
    handles = [x for name in layout[0] for x in axes[name].get_legend_handles_labels()[0]]
    figure.legend(handles=handles, loc="outside lower center", ncols=4, frameon=False)
    return figure


def borders_figure(
    scene: Scene,
    lines: Mapping[tuple[int, int], shapely.Geometry],
    effects: pd.DataFrame,
    pooled: pd.Series | None,
    periods: pd.DataFrame | None,
    settings: Mapping,
    method: str,
) -> Figure:
    """A map of each row of `effects` at its pair's line, their intervals, and what is pooled."""
    table, level = effects[effects["reason"] == ""], percent(settings["level"])
    has_doses = pooled is not None and "treatment" in settings and "fuzzy" not in settings
    below = ["doses"] * has_doses + ["periods"] * (periods is not None)
    if len(scene.names) > _MANY_REGIONS:  # the map then needs the whole height
        right = [[name] for name in ("intervals", *below)]
        figure, axes = drawing.panels([["map", right]], 15, 11, width_ratios=[2, 1])
    else:
        left = [[[["map"]]], [[below]]] if below else [[[["map"]]]]
        height = 11 if below else 8
        figure, axes = drawing.panels([[left, "intervals"]], 15, height, width_ratios=[5, 2])
    _draw_map(axes["map"], scene, table[np.isfinite(table["upper"].astype(float))], lines)
    axes["map"].set_title(f"Jumps in {plain(scene.outcome)} between adjacent regions ({method})")
    _draw_intervals(axes["intervals"], table, None if has_doses else pooled, level)
    if has_doses:
        _draw_doses(axes["doses"], table, pooled, settings)
    if periods is not None:
        draw_periods(axes["periods"], periods, "", periods.index.to_numpy())
        axes["periods"].set(
            title=f"The pooled change, with {level} intervals", xlabel="Time since the start"
        )
        axes["periods"].locator_params(axis="x", integer=True)
        drawing.legend_below(axes["periods"])
    return figure


def _draw_intervals(ax: Axes, table: pd.DataFrame, pooled: pd.Series | None, level: str) -> None:
    table = table.sort_values("mean")
    mean, lower, upper = table[["mean", "lower", "upper"]].to_numpy(float).T
    at = np.arange(len(table))
    ax.hlines(at, lower, upper, BLUE, linewidth=1)
    ax.plot(mean, at, "o", color=BLUE, markersize=4, label="A border")
    if pooled is not None and np.isfinite(pooled["upper"]):
        ax.axvspan(pooled["lower"], pooled["upper"], color=ORANGE, alpha=0.4, lw=0, label="Pooled")
        drawing.legend_below(ax)
    names = [plain(f"{a} − {b}") for a, b in zip(table["treated"], table["control"], strict=True)]
    named = len(at) if len(at) <= _NAMES_AN_INCH * _inches(ax)[1] else 0
    ax.set_yticks(at[:named], names[:named], fontsize="small")
    ax.axvline(0, color="black", linewidth=0.8)
    ax.set(title=f"Each border, with its {level} interval", xlabel="Jump")


def _draw_map(
    ax: Axes, scene: Scene, table: pd.DataFrame, lines: Mapping[tuple[int, int], shapely.Geometry]
) -> None:
    """The regions and their jumps. A region is named if its name fits inside it."""
    (_draw_lines if len(scene.names) > _MANY_REGIONS else _draw_bands)(ax, scene, table, lines)
    low, high = shapely.total_bounds(scene.shapes).reshape(2, 2)
    letter = np.max((high - low) / _inches(ax)) / _LETTERS_AN_INCH
    for name, shape in zip(scene.names, scene.shapes, strict=True):
        drawing.draw_lines(ax, shape.boundary, colors=GREY, linewidths=0.5, zorder=4)
        radius = shapely.maximum_inscribed_circle(shape)
        if len(scene.names) <= _MANY_REGIONS or 2 * radius.length > letter * len(str(name)):
            x, y = radius.coords[0]
            drawing.draw_label(ax, x, y, plain(name))
    drawing.finish_map(ax, scene.unit)


def _inches(ax: Axes) -> np.ndarray:
    return np.array(ax.bbox.size) / ax.figure.dpi


def _draw_lines(
    ax: Axes, scene: Scene, table: pd.DataFrame, lines: Mapping[tuple[int, int], shapely.Geometry]
) -> None:
    """Each border in the colour of its jump, since bands would be too thin to see."""
    for shape in scene.shapes:
        _fill(ax, shape, "#EEEEEE", 0)
    limit = float(table["mean"].abs().quantile(0.9)) if len(table) else 1.0
    colours, borders = ScalarMappable(Normalize(-limit, limit), _JUMPS), [*lines.values()]
    for row, mean, lower, upper in table[["mean", "lower", "upper"]].itertuples():
        width = _CLEAR if lower > 0 or upper < 0 else _UNCLEAR
        drawing.draw_lines(ax, borders[row], colors=[colours.to_rgba(mean)], lw=width, zorder=4.5)
    label = "Jump, treated minus control"
    ax.figure.colorbar(colours, ax=ax, label=label, shrink=0.5, extend="both")
    keys = {"The interval leaves out 0": _CLEAR, "It holds 0": _UNCLEAR}
    drawing.legend_below(ax, [Line2D([], [], color=GREY, lw=x, label=k) for k, x in keys.items()])
    ax.autoscale_view()


def _draw_bands(
    ax: Axes, scene: Scene, table: pd.DataFrame, lines: Mapping[tuple[int, int], shapely.Geometry]
) -> None:
    """A band for each jump, and one for half of its interval."""
    shapes, table = scene.shapes, table.assign(sd=(table["upper"] - table["lower"]) / 2)
    drawing.draw_values(ax, scene.coords, scene.y, scene.outcome, cmap="Greys")
    typical = float((table["mean"].abs() + table["sd"]).quantile(0.75)) if len(table) else 1.0
    width = 0.1 * float(np.median(shapely.area(shapes))) ** 0.5 / typical
    borders = list(lines.items())
    for row, mean, sd in zip(table.index, table["mean"], table["sd"], strict=True):
        pair, line = borders[row]
        higher = shapes[pair[0] if mean > 0 else pair[1]]
        _fill(ax, line.buffer(width * (abs(mean) + sd)).intersection(higher), BLUE, 2)
        _fill(ax, line.buffer(width * abs(mean)).intersection(higher), ORANGE, 3)
    scale = f"{length(width * typical, scene.unit)} wide is {rounded(typical, typical)}"
    jump = Patch(color=ORANGE, label=f"Jump, on the higher side: {scale}")
    drawing.legend_below(ax, [jump, Patch(color=BLUE, label="Half its interval")])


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
