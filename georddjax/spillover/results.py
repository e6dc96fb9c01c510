"""A table and a figure for the spillover sampler."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from georddjax._support.inputs import check_count, check_probability, is_finite
from georddjax.spillover import diagnostics
from georddjax.spillover.discontinuity import local_linear
from georddjax.spillover.sampler import Draws

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def summary(draws: Draws, level: float = 0.95, names: Sequence[str] | None = None) -> pd.DataFrame:
    """A row for each quantity: mean, sd, highest-density interval, R-hat and effective size.

    Args:
        draws: The result of `sample`.
        level: The probability of the intervals.
        names: A name for each coefficient: the constant, the covariates, then their lags.
    """
    check_probability(level, "level")
    drawn = draws.to_dict()
    if drawn["gamma"].shape[1] < 8:
        raise ValueError("A summary needs at least 8 draws in each chain.")
    if not is_finite(drawn):
        raise ValueError("Some draws are NaN. Call sample outside jit to learn why.")
    count = drawn["coefficients"].shape[-1]
    names = [f"coefficient[{i}]" for i in range(count)] if names is None else list(names)
    if len(names) != count:
        raise ValueError(f"names must name all {count} coefficients, but has {len(names)}.")

    scalars = ("gamma", "direct", "indirect", "total", "rho", "first_rho", "sigma")
    labels = [*scalars, "bandwidth_left", "bandwidth_right", *names]
    columns = [drawn[name] for name in scalars]
    columns += [*np.moveaxis(drawn["bandwidth"], -1, 0), *np.moveaxis(drawn["coefficients"], -1, 0)]
    rows = {
        index: [
            values.mean(),
            values.std(ddof=1),
            *diagnostics.highest_density_interval(values, level),
            diagnostics.r_hat(values),
            diagnostics.effective_size(values),
        ]
        for index, values in enumerate(columns)
        if np.ptp(values) > 0  # a fixed bandwidth is not estimated
    }
    index = pd.Index([labels[i] for i in rows], name="quantity")
    return pd.DataFrame(rows.values(), index, ["mean", "sd", "lower", "upper", "r_hat", "ess"])


def plot(
    y: ArrayLike,
    running: ArrayLike,
    cutoff: float = 0.0,
    bandwidth: str | ArrayLike = "ik",
    bins: int = 20,
) -> "Figure":
    """Means of `y` in `bins` bins of equal count on each side, and the local lines.

    Pass `draws.filtered` as `y` to see the jump that the sampler measures.
    """
    from georddjax.report.figures import drawing

    check_count(bins, "bins")
    labels = [getattr(values, "name", None) for values in (running, y)]
    y, running = np.asarray(y, float), np.asarray(running, float)
    with jax.enable_x64(True):
        widths = np.asarray(local_linear(y, running, cutoff, bandwidth).bandwidth)
    figure, axes = drawing.panels([["bins"]], 7.5, 4.5)
    ax, x = axes["bins"], running - cutoff
    sides = (
        (x < 0, -widths[0], drawing.ORANGE, "s", "Control"),
        (x >= 0, widths[1], drawing.BLUE, "o", "Treated"),
    )
    for rows, reach, colour, marker, label in sides:
        order = np.flatnonzero(rows)[np.argsort(x[rows])]
        groups = np.array_split(order, min(bins, len(order)))
        means = np.array([[running[group].mean(), y[group].mean()] for group in groups])
        ax.plot(*means.T, marker, color=colour, label=label)
        weights = np.maximum(0, 1 - x[rows] / reach)
        line = np.polynomial.Polynomial.fit(x[rows], y[rows], 1, w=np.sqrt(weights))
        ends = np.clip([0, reach], x.min(), x.max())
        ax.plot(cutoff + ends, line(ends), color="black")
    ax.axvline(cutoff, color=drawing.GREY, linestyle="--", linewidth=0.8)
    ax.set(
        title="Binned means and local linear fits",
        xlabel=drawing.plain(labels[0] or "Running variable"),
        ylabel=drawing.plain(labels[1] or "Outcome"),
    )
    ax.legend(frameon=False)
    return figure
