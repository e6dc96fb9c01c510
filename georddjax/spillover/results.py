"""A table and a figure for the spillover sampler, and diagnostics of its draws."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special, stats

from georddjax._support.inputs import check_count, check_probability, is_finite
from georddjax.spillover.discontinuity import local_linear
from georddjax.spillover.sampler import Draws

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def highest_density_interval(draws: np.ndarray, level: float) -> tuple[float, float]:
    """The shortest interval that holds a share `level` of the draws."""
    ordered = np.sort(draws, axis=None)
    span = int(level * len(ordered))
    start = np.argmin(ordered[span:] - ordered[: len(ordered) - span])
    return ordered[start], ordered[start + span]


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """Each chain split in two, with the draws replaced by the normal scores of their ranks."""
    half = draws.shape[1] // 2
    split = np.vstack([draws[:, :half], draws[:, -half:]])
    return special.ndtri((stats.rankdata(split) - 3 / 8) / (split.size + 1 / 4)).reshape(
        split.shape
    )


def _variances(chains: np.ndarray) -> tuple[float, float]:
    """The mean variance within the chains, and the estimate that adds the variance between them."""
    within = chains.var(axis=1, ddof=1).mean()
    return within, chains.var(axis=1).mean() + chains.mean(axis=1).var(ddof=1)


def r_hat(draws: np.ndarray) -> float:
    """The rank-normalised split R-hat: the larger of that for the location and for the spread."""
    pairs = (_variances(_normal_scores(x)) for x in (draws, np.abs(draws - np.median(draws))))
    return max(np.sqrt(pooled / within) for within, pooled in pairs)


def effective_size(draws: np.ndarray) -> float:
    """The bulk effective sample size, with Geyer's initial monotone sequence."""
    chains = _normal_scores(draws)
    n = chains.shape[1]
    spectrum = np.abs(np.fft.rfft(chains - chains.mean(axis=1, keepdims=True), 2 * n)) ** 2
    within, pooled = _variances(chains)
    correlations = 1 - (within - np.fft.irfft(spectrum)[:, :n].mean(axis=0) / n) / pooled
    correlations[0] = 1
    pairs = correlations[: n - n % 2].reshape(-1, 2).sum(axis=1)
    time = 2 * np.maximum(np.minimum.accumulate(pairs), 0).sum() - 1
    return chains.size / max(time, 1 / np.log10(chains.size))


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
            *highest_density_interval(values, level),
            r_hat(values),
            effective_size(values),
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
