"""The binned plot: a variable against the distance to the border."""

from collections.abc import Hashable

from matplotlib.axes import Axes

from georddjax._support.messages import rounded
from georddjax.report import drawing
from georddjax.report.drawing import GREY, SIDE_STYLES, Legend, legend_within, plain
from georddjax.report.scene import Profile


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
