"""The map of one border: its sides, and its units coloured by their outcomes."""

import numpy as np
import shapely
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path
from scipy.spatial import KDTree

from georddjax.geometry.lines import parts, pieces
from georddjax.report import drawing
from georddjax.report.drawing import GREY, SIDE_STYLES, Legend, legend_within, plain
from georddjax.report.scene import Scene

_TINTS = ("#DCECF7", "#FCEFD4")
_GRID = 400  # points across, at which a side without a polygon is traced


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
