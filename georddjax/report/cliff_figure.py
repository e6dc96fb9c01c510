"""The cliff: the jump along the border."""

from matplotlib.axes import Axes

from georddjax._support.messages import percent
from georddjax.report import drawing
from georddjax.report.drawing import BLUE, GREY, VERMILION, Legend, legend_within, plain
from georddjax.report.scene import Along, Scene

_PALE_SKY = "#B3DDF5"  # opaque, since the EPS that some journals ask for has no transparency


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
