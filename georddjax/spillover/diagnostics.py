"""Summaries of posterior draws, each of shape (chains, draws) (Vehtari et al. 2021)."""

import numpy as np
from scipy import special, stats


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
