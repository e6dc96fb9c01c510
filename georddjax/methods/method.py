"""What every way of estimating a jump offers, and the rows and tables of its estimates."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, ParamSpec, TypeAlias, TypeVar

import geopandas as gpd
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri
from shapely import Geometry

from georddjax._support.inputs import checked, to_host
from georddjax._support.machine import side_by_side
from georddjax._support.messages import Notes, message_of
from georddjax.geometry.estimands import ESTIMANDS
from georddjax.geometry.lines import sentinel_positions
from georddjax.identified import NotIdentified
from georddjax.robust.mixture import RobustEffect
from georddjax.sample.sample import Sample

FIVE = ["mean", "sd", "lower", "upper", "p_value"]
BY_UNIT = ("unit_weights", "scores")  # (n,) in the row of a method that is linear in the outcomes
WEAK_F = 10  # a first stage with a smaller F is weak (Staiger and Stock 1997)
_IN_THE_OUTCOMES_UNITS = ("mean", "corrected_mean", "lower", "upper", "residual", "sd", "null_sd")
Row: TypeAlias = pd.Series | dict[str, Any]  # an estimate: the `FIVE` fields, and any others
Estimates = TypeVar("Estimates", pd.DataFrame, pd.Series, dict[str, Any])
Given = ParamSpec("Given")
Value = TypeVar("Value")
OwnEstimands = Mapping[str, ArrayLike | Callable[[gpd.GeoDataFrame], ArrayLike]]


class CliffAlong(NamedTuple):
    """The jump at R evenly spaced sentinels of a line."""

    line: Geometry
    columns: Mapping[str, ArrayLike]  # each (R,): the mean, sd, interval and band
    cov: np.ndarray  # (R, R)
    is_identified: np.ndarray | None = None  # (R,), unless the jump is so all along the line


@dataclass(frozen=True, eq=False)
class Method:
    """A way to estimate the jump in a sample's response. It raises `NotIdentified` if it cannot.

    Only `jump` is needed for the checks that vary the sample.
    """

    level: float

    name: ClassVar[str] = "the estimate"  # in a sentence

    def jump(self, sample: Sample) -> Row:
        """Treated minus control. Units of weight 0 do not count."""
        raise NotImplementedError

    def jump_afresh(self, sample: Sample) -> Row:
        """Likewise for another response, to which nothing learnt of the outcome applies."""
        return self.jump(sample)

    def units_read(self, sample: Sample) -> Sample:
        """With any units beyond the sample's window from which it takes a rule of thumb."""
        return sample

    def jump_at_shift(self, moved: Sample, side: int, shift: float) -> Row:
        """The jump at a copy of the border that lies so far within one side."""
        return self.jump(moved)

    def effect(self, sample: Sample, notes: Notes) -> Row:
        """The estimate to report: the jump, or in a fuzzy design the effect of uptake."""
        raise NotImplementedError

    def cliff(self, sample: Sample, count: int) -> CliffAlong:
        """The jump at so many sentinels."""
        raise NotImplementedError

    def homogeneity_p_value(self, sample: Sample) -> float:
        """For the test that the jump is the same all along the border."""
        raise NotImplementedError

    def sweep(self, sample: Sample, side: int, n_angles: int) -> pd.DataFrame:
        """A row for each `angle` of a straight placebo border that halves one side."""
        raise NotImplementedError

    def power(self, sample: Sample, effects: Sequence[float] | None) -> pd.DataFrame:
        """The chance that the interval leaves out 0 at each effect, and the one where that is 80%.

        An added effect τ moves the interval by τ, so the chance is Φ((τ − h)/sd) + Φ((−τ − h)/sd),
        where h is half of the interval's length.
        """
        jump = self.jump(sample)
        half = (jump["upper"] - jump["lower"]) / 2

        def chance(effect: np.ndarray | float) -> np.ndarray:
            return ndtr(np.subtract([effect, -effect], half) / float(jump["sd"])).sum(axis=0)

        reach = half + 10 * jump["sd"]
        detectable = (
            brentq(lambda x: chance(x * reach) - 0.8, 0, 1) * reach if chance(0) < 0.8 else 0.0
        )
        sizes = detectable * np.array([0, 0.5, 0.75, 1, 1.5]) if effects is None else effects
        index = pd.Index(checked(np.atleast_1d(sizes), "effects", "k").astype(float), name="effect")
        return pd.DataFrame(
            {"power": chance(index.to_numpy()), "detectable_effect": detectable}, index
        )

    def repeated(self, sample: Sample, outcomes: np.ndarray) -> np.ndarray:
        """(k, 3) the interval's centre and ends for each of (k, n) outcomes; NaN without one."""

        def interval(y: np.ndarray) -> list[float]:
            if isinstance(row := attempt(self.jump, sample.with_response(values=y)), NotIdentified):
                return 3 * [np.nan]
            return [centre_of(row), row["lower"], row["upper"]]

        return np.array(self.each(interval, outcomes))

    def unit_weights(self, sample: Sample) -> np.ndarray:
        """(n,) each unit's weight in the jump, for a method whose rows do not say."""
        raise NotImplementedError

    def each(self, step: Callable[[Any], Value], items: Iterable[Any]) -> list[Value]:
        """Several independent estimates."""
        return side_by_side(step, items)


class Estimated(NamedTuple):
    """A method's `effect` in a sample."""

    method: Method
    sample: Sample
    row: Row

    def sharp(self) -> tuple[Sample, float]:
        """A sample, and the divisor by which the error of its jump is that of the effect.

        In a fuzzy design its outcome is y − effect × uptake, and the divisor is the first stage.
        """
        if (uptake := self.sample.uptake) is None:
            return self.sample, 1.0
        net = self.sample.with_response(values=self.sample.y - self.row["mean"] * uptake)
        return replace(net, uptake=None), self.row["first_stage"]


def centre_of(row: Row) -> float:
    """The estimate to which its interval belongs."""
    return row.get("corrected_mean", row["mean"])


def attempt(
    step: Callable[Given, Value], *arguments: Given.args, **options: Given.kwargs
) -> Value | NotIdentified:
    """The step's result, or why the units cannot carry it: for one row of a table."""
    try:
        return step(*arguments, **options)
    except NotIdentified as reason:
        return reason.with_traceback(None)


def jumps_table(
    jumps: Sequence[Row | NotIdentified | None], index: pd.Index | None = None
) -> pd.DataFrame:
    """A row for each estimate. A missing one has `<NA>`, and any `reason` that it came with."""
    is_missing = [one is None or isinstance(one, NotIdentified) for one in jumps]
    rows = [
        dict(one) if isinstance(one, pd.Series | dict) else dict.fromkeys(FIVE, np.nan)
        for one in jumps
    ]
    table = pd.DataFrame(rows, index, None if rows else FIVE)
    table = table.astype("Float64") if any(is_missing) else table
    reasons = [message_of(one) if isinstance(one, NotIdentified) else "" for one in jumps]
    return table.assign(reason=pd.Series(reasons, table.index, object)) if any(reasons) else table


def beside(table: pd.DataFrame, jumps: pd.DataFrame, prefix: str) -> pd.DataFrame:
    """The table with the estimate, interval, p-value and any reason of each row of `jumps`."""
    names = [name for name in (*FIVE, "reason") if name != "sd" and name in jumps]
    return table.assign(**{prefix + name: jumps[name].array for name in names})


def with_interval(mean: Any, sd: Any, level: float) -> dict[str, Any]:
    """Columns for a normal estimate and its central interval."""
    half = ndtri((1 + level) / 2) * sd
    return {"mean": mean, "sd": sd, "lower": mean - half, "upper": mean + half}


def rescaled(estimates: Estimates, factor: float, shift: float = 0.0) -> Estimates:
    """A row or a table of estimates of τ, as estimates of factor × τ + shift."""
    moved = estimates.copy()
    for name in (name for name in _IN_THE_OUTCOMES_UNITS if name in estimates):
        values = estimates[name]
        moved[name] = abs(factor) * values if name.endswith("sd") else factor * values + shift
    if factor < 0 and "lower" in moved:
        moved["lower"], moved["upper"] = moved["upper"], moved["lower"]
    return moved


def ratio_of_jumps(
    reduced_form: float, first_stage: float, jump_net_of: Callable[[float], dict[str, Any]]
) -> dict[str, Any]:
    """The effect of uptake, τ = jump in y / jump in uptake, by the delta method.

    Its error is that of the jump in y − τ × uptake, which is `jump_net_of(τ)`, over the first
    stage. The p-value is left to the caller.
    """
    ratio = reduced_form / first_stage
    return rescaled(jump_net_of(ratio), 1 / first_stage, ratio) | {"mean": ratio}


def sentinel_table(sample: Sample, line: Geometry, count: int) -> gpd.GeoDataFrame:
    """A row for each of `count` sentinels on a line, in the CRS of the user's points."""
    points, distances, pieces = sentinel_positions(line, count)
    located = gpd.points_from_xy(*points.T, crs=sample.layout.plane.crs)
    table = gpd.GeoDataFrame({"distance": distances, "piece": pieces}, geometry=located)
    table = table.rename_axis("sentinel")
    return table if table.crs is None else table.to_crs(sample.layout.table.crs)


def own_weightings(given: OwnEstimands | None, table: gpd.GeoDataFrame) -> dict[str, np.ndarray]:
    """Check the user's weights on the sentinels of a table, calling those that are functions."""
    weightings = {}
    for name, weights in (given or {}).items():
        if name in ESTIMANDS:
            raise ValueError(f"{name!r} is a built-in estimand. Give your own another name.")
        values = weights(table.copy()) if callable(weights) else weights
        weightings[name] = np.asarray(checked(values, "weights", len(table)), float)
        if abs(weightings[name].sum()) <= 1e-12 * np.abs(weightings[name]).sum():
            raise ValueError(f"The weights of {name!r} sum to 0, so they give no average.")
    return weightings


def as_row(effect: RobustEffect) -> pd.Series:
    """The five fields, or an error in place of any NaN. Only an interval's ends may be infinite."""
    row = pd.Series(vars(to_host(effect)), name="robust")
    if row.isna().any() or np.isinf(row[["mean", "sd"]]).any():
        raise NotIdentified(
            "The robust estimate could not be computed, as the units leave too little to judge the "
            "noise by. Add units, use fewer covariates, or check the weights and any prior for "
            "extreme values."
        )
    return row
