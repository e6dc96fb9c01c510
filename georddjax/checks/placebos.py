"""Tests of what should not be there: jumps at straight borders through each side, and sorting."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from shapely import Geometry

from georddjax._support.inputs import check_count
from georddjax._support.messages import option, progress_bar
from georddjax.design.layout import SIDES
from georddjax.geometry.falsification import plots
from georddjax.gp.units import Units
from georddjax.identified import INVERSE_VARIANCE, NotIdentified
from georddjax.methods.arrays import by_side
from georddjax.methods.method import Method, as_row
from georddjax.robust.arguments import checked_sides
from georddjax.robust.ratio import jump_and_log_ratio
from georddjax.sample.rules.weights import precisions
from georddjax.sample.sample import Sample
from georddjax.splits import MAX_ANGLES, check_halves


def sweeps(
    method: Method, sample: Sample, n_angles: int
) -> tuple[pd.DataFrame | None, dict[str, str]]:
    """A row for each side and angle, if any; and by side, why one has no rows."""
    check_count(n_angles, option("n_angles"), most=MAX_ANGLES)
    if not sample.layout.is_located:
        raise NotIdentified("This needs the units' locations, and the design has only distances.")
    tables, missing = {}, {}
    with progress_bar("Placebos", len(SIDES), sample.options.progress) as bar:
        for index, side in enumerate(SIDES):
            try:
                check_halves(int(np.count_nonzero(sample.weights[sample.region == index])))
                tables[side] = method.sweep(sample, index, n_angles)
            except NotIdentified as reason:
                missing[side] = f"No placebos on the {side} side. {reason}"
            bar.update()
    table = pd.concat(tables, names=["side"]).reset_index("side") if tables else None
    return None if table is None else table.reset_index(drop=True), missing


def placebo_table(method: Method, sample: Sample, n_angles: int = 90) -> pd.DataFrame:
    """The `sweeps`, with a sentence on each side in `attrs["notes"]`."""
    table, missing = sweeps(method, sample, n_angles)
    if table is None:
        raise NotIdentified(" ".join(missing.values()))
    table.attrs["notes"] = [
        missing.get(side)
        or f"Within {side}: {_verdict(table[table['side'] == side], 1 - method.level)}"
        for side in SIDES
    ]
    return table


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


def density_jump(
    border: Geometry,
    coords: np.ndarray,
    is_treated: np.ndarray,
    shapes: Sequence[Geometry],
    level: float,
) -> pd.Series:
    """The robust log rate ratio of the plots' counts, with their land as the exposure."""
    land = plots(border, coords, is_treated, shapes)
    rates = land.units / land.expected
    units = Units(land.centre, rates, weights=precisions(land.centre, rates, land.expected))
    sides, far, levels = (by_side(x, land.signed > 0) for x in (units, abs(land.signed), rates))
    # The question is whether units heap anywhere, and not how much on average.
    both = checked_sides(sides[0], sides[1], far, estimand=INVERSE_VARIANCE)
    ratio = jump_and_log_ratio(both, levels, "poisson", level)[1]
    return as_row(ratio).rename("density_test")
