"""The step that runs the robust test at straight borders through each side."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from georddjax._support.inputs import check_count, is_finite, to_host
from georddjax._support.messages import option, progress_bar
from georddjax.design.layout import SIDES
from georddjax.gp.units import Units
from georddjax.robust.placebo import robust_placebo
from georddjax.sample.sample import Sample
from georddjax.splits import MAX_ANGLES, check_halves, halve, placebo_angles
from georddjax.workflows.estimate.arrays import by_side, prior_of, robust_units


class Placebos(NamedTuple):
    """A row for each side and angle, and a sentence on each side."""

    table: pd.DataFrame
    verdicts: list[str]


class _Lines(NamedTuple):
    treated: np.ndarray
    sentinels: np.ndarray


def placebos(sample: Sample, n_angles: int, level: float) -> Placebos:
    """Both sides' sweeps. A side that cannot be halved has no rows, and its sentence says why."""
    check_count(n_angles, option("n_angles"), most=MAX_ANGLES)
    if not sample.layout.is_located:
        raise ValueError("This needs the units' locations, and the design has only distances.")
    sides, tables, verdicts = (
        by_side(robust_units(sample)[0], sample.is_treated, sample.counts.max()),
        [],
        [],
    )
    with progress_bar("Placebos", len(SIDES), None) as bar:
        for side, units in zip(SIDES, sides, strict=True):
            try:
                tables.append(_sweep(units, sample, n_angles, level))
                tables[-1].insert(0, "side", side)
                verdicts.append(f"Within {side}: {_verdict(tables[-1], 1 - level)}")
            except ValueError as reason:
                verdicts.append(f"No placebos on the {side} side. {reason}")
            bar.update()
    if not tables:
        raise ValueError(" ".join(verdicts))
    return Placebos(pd.concat(tables, ignore_index=True), verdicts)


def _sweep(units: Units, sample: Sample, n_angles: int, level: float) -> pd.DataFrame:
    check_halves(int(np.count_nonzero(units.weights)))
    angles, treated, ends = halve(units.coords, placebo_angles(n_angles), 2, units.weights)
    model: dict = {"prior": prior_of(sample), "estimand": sample.roles.estimand}
    lines = _Lines(treated, ends)
    found = to_host(robust_placebo(units, lines, family=sample.family, level=level, **model))
    if not is_finite(found):
        raise ValueError("Its units leave too little to judge the noise by.")
    return pd.DataFrame({"angle": angles, **vars(found)})


def _verdict(table: pd.DataFrame, alpha: float) -> str:
    count, rejected = len(table), np.sum(table["p_value"] < alpha)
    most = usual_rejections((table["mean"] / table["sd"]).to_numpy(), alpha)
    return (
        f"{rejected} of {count} have p < {alpha:.3g}. Chance gives {alpha * count:.2g} on average. "
        f"Neighbouring angles agree, so one sweep in 20 has more than {most}."
    )


def usual_rejections(z: np.ndarray, alpha: float) -> int:
    """The 95th percentile of the number of rejections, for z that agree as much as these do.

    They are taken to be an autoregression. The count's mean and variance then give a beta-binomial.
    """
    from scipy import stats  # slow to import, and needed only here

    steps, lags = np.diff(z), np.arange(1, len(z))
    agreement = np.clip(1 - np.sum(steps**2) / max(2 * np.sum(z[1:] ** 2), 1e-12), 0, 0.999)
    critical, correlations = stats.norm.isf(alpha / 2), agreement ** np.minimum(lags, len(z) - lags)
    beyond = stats.norm.isf(alpha / 2 * (np.arange(200) + 0.5) / 200)[:, None]
    spread = np.sqrt(1 - correlations**2)
    again = sum(
        stats.norm.sf((critical + sign * correlations * beyond) / spread) for sign in (1, -1)
    )
    shared = np.sum(np.mean(again, axis=0) - alpha) / (1 - alpha) / max(len(z) - 1, 1)
    size = 1 / np.clip(shared, 1e-6, 0.99) - 1
    return int(stats.betabinom.ppf(0.95, len(z), alpha * size, (1 - alpha) * size))
