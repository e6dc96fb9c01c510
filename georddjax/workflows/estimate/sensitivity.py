"""How the robust estimate depends on its prior, its window and single units; and its power."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING

import geopandas as gpd
import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import log_ndtr, ndtr

from georddjax._support.inputs import checked, to_host
from georddjax._support.messages import counted, length, progress_bar, rounded
from georddjax._support.threads import side_by_side
from georddjax.report.markup import Summarised
from georddjax.report.scene import Scene
from georddjax.report.text import Section
from georddjax.robust.influence import robust_influence
from georddjax.robust.prior import RobustPrior
from georddjax.sample.accounts import unit_table
from georddjax.sample.sample import Sample
from georddjax.workflows.estimate.arrays import by_unit, prior_of, sides_of
from georddjax.workflows.estimate.jumps import (
    jumps_table,
    robust_if_possible,
    robust_jump,
)
from georddjax.workflows.estimate.profile import scene_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SCALES = [field.name for field in fields(RobustPrior)]
_FACTORS, _STEP = (0.25, 0.5, 1.0, 2.0, 4.0), 1e-6
_SHARES = (0.1, 0.2, 0.35, 0.5, 0.75, 1.0)  # of the units, that the windows hold
_FEWEST = 10  # units on a side of a window


@dataclass(frozen=True, eq=False, repr=False)
class RobustSensitivity(Summarised):
    """The result of `Estimate.sensitivity`. In a fuzzy design it concerns the outcome's own jump.

    Attributes:
        elasticities: A row for each scale of `RobustPrior`: its value, and the percent change of
            the estimate's mean, sd and p-value when it rises by 1%.
        profile: The estimate with each scale in turn multiplied by factors from ¼ to 4.
        windows: The estimate from the units within each distance of the border, and their number.
        influence: A row for each unit: the estimate less that without it.
    """

    elasticities: pd.DataFrame
    profile: pd.DataFrame
    windows: pd.DataFrame
    influence: gpd.GeoDataFrame
    _verdict: str
    _scene: Scene
    _remarks: Sequence[str]

    def verdict(self) -> str:
        """A sentence on what it would take to change the test's verdict."""
        return self._verdict

    def _sections(self) -> list[Section]:
        largest = self.influence["influence"].abs().max()
        moves = f"No single unit moves the estimate by more than about {rounded(largest, largest)}."
        return [
            Section(
                "Sensitivity of the robust estimate", lines=[self._verdict, moves, *self._remarks]
            ),
            Section("Percent change for 1% more of each scale of the prior", self.elasticities),
            Section(f"The estimate within each window ({self._scene.distance_unit})", self.windows),
        ]

    def plot(self) -> "Figure":
        """The estimate as each scale varies and by window, and a map of each unit's influence."""
        from georddjax.report.figures.sensitivity import robust_sensitivity_figure

        influence = self.influence["influence"]
        return robust_sensitivity_figure(self._scene, self.profile, self.windows, influence)


def sensitivity(
    sample: Sample, jump: pd.Series, level: float, remarks: Sequence[str]
) -> RobustSensitivity:
    """Each estimate reuses the headline's program, which is quicker than compiling a gradient."""
    with progress_bar("Sensitivity", 4, None) as bar:
        elasticities = _elasticities(sample, jump, level)
        bar.update()
        index = pd.MultiIndex.from_product([_SCALES, _FACTORS], names=["hyperparameter", "factor"])
        rows = side_by_side(
            lambda x: jump if x[1] == 1 else _under(sample, x[0], x[1], level), index
        )
        profile = jumps_table(rows, index).reset_index()
        bar.update()
        windows = _windows(sample, level)
        bar.update()
        influence = _influence(sample)
    ways = [
        *_by_prior(profile, jump, level),
        *_by_window(windows, jump, level, sample.layout.distance_unit),
        *_by_units(sample, influence, jump, level),
    ]
    now = "significant" if jump["p_value"] < 1 - level else "not significant"
    verdict = f"The jump is {now} at {1 - level:.3g}, and " + (
        f"that would change with {', or with '.join(ways)}."
        if ways
        else "stays so with each scale of the prior from ¼ to 4 times its own, in every window, "
        "and without the 5% of the units that weigh most on that verdict."
    )
    units = unit_table(sample, influence=influence)
    return RobustSensitivity(
        elasticities, profile, windows, units, verdict, scene_of(sample), remarks
    )


def _under(sample: Sample, scale: str, factor: float, level: float) -> pd.Series:
    prior = {**sample.roles.prior, scale: factor * sample.roles.prior.get(scale, 1)}
    return robust_jump(replace(sample, roles=replace(sample.roles, prior=prior)), level)


def _elasticities(sample: Sample, jump: pd.Series, level: float) -> pd.DataFrame:
    def logs(row: pd.Series) -> np.ndarray:
        far_tail = np.log(2) + log_ndtr(-abs(row["mean"]) / row["sd"])  # where p itself underflows
        p_value = np.log(row["p_value"]) if row["p_value"] > 1e-280 else far_tail
        return np.array([np.log(max(abs(row["mean"]), 1e-300)), np.log(row["sd"]), p_value])

    steps = side_by_side(
        lambda name: logs(_under(sample, name, float(np.exp(_STEP)), level)), _SCALES
    )
    slopes = (np.array(steps) - logs(jump)) / _STEP
    table = pd.DataFrame(
        slopes, pd.Index(_SCALES, name="hyperparameter"), ["mean", "sd", "p_value"]
    )
    return table.assign(value=[*vars(prior_of(sample)).values()])[["value", *table.columns]]


def _windows(sample: Sample, level: float) -> pd.DataFrame:
    least = max(np.sort(sample.distance[rows])[:_FEWEST][-1] for rows in sample.masks)
    widths = np.unique(np.maximum(np.quantile(sample.distance, _SHARES), least))
    jumps = side_by_side(
        lambda x: robust_if_possible(sample.without_weight(sample.distance > x), level), widths
    )
    table = jumps_table(jumps, pd.Index(widths, name="window"))
    counts = [[np.sum(sample.distance[rows] <= width) for width in widths] for rows in sample.masks]
    return table.assign(n_treated=counts[0], n_control=counts[1])


def _influence(sample: Sample) -> np.ndarray:
    return by_unit(sample, to_host(robust_influence(sides_of(sample))))


def _turned(estimates: pd.DataFrame | pd.Series, jump: pd.Series, level: float) -> pd.Series | bool:
    return (estimates["p_value"] < 1 - level) != (jump["p_value"] < 1 - level)


def _by_prior(profile: pd.DataFrame, jump: pd.Series, level: float) -> Iterator[str]:
    if len(turned := profile[_turned(profile, jump, level)]):
        nearest = turned.loc[np.log(turned["factor"]).abs().idxmin()]
        yield f"the prior's {nearest['hyperparameter']} times {nearest['factor']:g}"


def _by_window(windows: pd.DataFrame, jump: pd.Series, level: float, unit: str) -> Iterator[str]:
    if len(turned := windows.dropna().loc[lambda rows: _turned(rows, jump, level)]):
        yield f"a window of {length(turned.index[-1], unit)}"


def _by_units(
    sample: Sample, influence: np.ndarray, jump: pd.Series, level: float
) -> Iterator[str]:
    """Leave out ever more of the units that push toward the present verdict."""
    toward = np.sign(jump["mean"]) * (1 if jump["p_value"] < 1 - level else -1)
    rank, most = np.argsort(np.argsort(-toward * influence)), max(1, len(influence) // 20)
    counts = np.unique(np.geomspace(1, most, 7).round().astype(int))
    jumps = side_by_side(
        lambda count: robust_if_possible(sample.without_weight(rank < count), level), counts
    )
    for count, without in zip(counts, jumps, strict=True):
        if without is not None and _turned(without, jump, level):
            yield f"{counted(count, 'unit')} left out, picked as the most influential"
            return


def power_table(jump: pd.Series, effects: Sequence[float] | None) -> pd.DataFrame:
    """The chance that the interval leaves out 0, at each effect; and the one where that is 80%.

    An added effect moves the estimate and its interval by exactly that much.
    """
    half = (jump["upper"] - jump["lower"]) / 2

    def chance(effect: np.ndarray | float) -> np.ndarray:
        return ndtr((effect - half) / jump["sd"]) + ndtr((-effect - half) / jump["sd"])

    reach = half + 10 * jump["sd"]
    detectable = brentq(lambda x: chance(x * reach) - 0.8, 0, 1) * reach if chance(0) < 0.8 else 0.0
    sizes = detectable * np.array([0, 0.5, 0.75, 1, 1.5]) if effects is None else effects
    index = pd.Index(checked(np.atleast_1d(sizes), "effects", "k").astype(float), name="effect")
    table = pd.DataFrame({"power": chance(index.to_numpy())}, index)
    return table.assign(detectable_effect=detectable)
