"""Any method's error rates on the user's own map, and its interval calibrated to them."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtr, stdtrit

from georddjax._support.inputs import check_count
from georddjax._support.machine import on_one_thread
from georddjax._support.messages import option, progress_bar
from georddjax.checks.null_model import NullModel, null_model
from georddjax.identified import NotIdentified
from georddjax.methods.method import Estimated, attempt, centre_of, jumps_table
from georddjax.sample.sample import Sample

_FEWEST_DRAWS, _AT_ONCE = 20, 50
_MANY = 1e9  # degrees of freedom


class _Simulated(NamedTuple):
    """One estimate's calibration."""

    estimated: Estimated
    surface: str  # its null model, in words
    draws: np.ndarray  # (draws, 3) the method's centre and interval for each outcome without a jump
    sd: float
    degrees_of_freedom: float

    def half(self) -> float:
        """Of the calibrated interval's length."""
        return self.sd * stdtrit(self.degrees_of_freedom, (1 + self.estimated.method.level) / 2)

    def row(self, effect: float) -> dict[str, float]:
        """An added jump moves any method's interval by as much, so the draws give the power too."""
        usual, (centres, lower, upper) = self.estimated.row, self.draws.T
        mean, half, rates = centre_of(usual), self.half(), dict[str, float]()
        for name, rejects in {
            "size": (lower > 0) | (upper < 0),
            "power": (lower + effect > 0) | (upper + effect < 0),
            "calibrated_power": abs(centres + effect) > half,
        }.items():
            # Half a draw more of each kind keeps a rate of 0 or 1 from claiming to have no error.
            share = (rejects.sum() + 0.5) / (len(rejects) + 1)
            rates |= {
                name: rejects.mean(),
                f"{name}_error": (share * (1 - share) / len(rejects)) ** 0.5,
            }
        p_value = 2 * stdtr(self.degrees_of_freedom, -abs(mean) / self.sd)
        calibrated = {"sd": self.sd, "lower": mean - half, "upper": mean + half, "p_value": p_value}
        usual = {f"usual_{name}": usual[name] for name in calibrated}
        return (
            {"mean": mean}
            | calibrated
            | usual
            | {"effect": effect}
            | rates
            | {"draws": len(centres)}
        )


def check_request(draws: int = 200, effect: float | None = None, seed: int = 0) -> None:
    """The options of `calibrate`, before any long work."""
    check_count(draws, option("draws"), least=_FEWEST_DRAWS)
    check_count(seed, option("seed"), least=0)
    if effect is not None and not (isinstance(effect, Real) and np.isfinite(effect)):
        raise ValueError(option("effect") + f" must be one finite number, but is {effect!r}.")


def calibration_table(
    estimates: Sequence[Estimated | NotIdentified], draws: int, effect: float | None, seed: int
) -> pd.DataFrame:
    """A row for each estimate, with its null model in words as its `surface`.

    The default `effect` is that which an outcome's best calibrated test finds 80% of the time.
    """
    check_request(draws, effect, seed)
    samples = [x.sample for x in estimates if isinstance(x, Estimated)]
    if not all(sample.layout.is_located for sample in samples):
        raise NotIdentified(
            "Calibration fits a surface over the map, so it needs the units' locations, and the "
            "design has only distances. Give the rows their coordinates, as in a GeoDataFrame."
        )
    simulate = partial(_simulated, cache(partial(on_one_thread, null_model)), draws, seed)
    results: list[_Simulated | NotIdentified] = []
    with progress_bar(
        "Calibration", len(estimates), bool(samples) and samples[0].options.progress
    ) as bar:
        for one in estimates:
            results.append(attempt(simulate, one) if isinstance(one, Estimated) else one)
            bar.update()
    if not (done := [x for x in results if isinstance(x, _Simulated)]):
        raise NotIdentified(f"No row has an estimate to calibrate. {results[0]}")

    def effect_for(one: _Simulated) -> float:
        alike = (
            x
            for x in done
            if x.estimated.sample.response.name == one.estimated.sample.response.name
        )
        return (
            float(f"{min(x.half() + ndtri(0.8) * x.sd for x in alike):.2g}")
            if effect is None
            else effect
        )

    table = jumps_table([x.row(effect_for(x)) if isinstance(x, _Simulated) else x for x in results])
    return table.assign(surface=[x.surface if isinstance(x, _Simulated) else "" for x in results])


def _simulated(
    fitted: Callable[[Sample], NullModel], draws: int, seed: int, estimated: Estimated
) -> _Simulated:
    """The sd needs no draws if the method is linear in the outcomes, and else is that of them."""
    (method, _, row), rng = estimated, np.random.default_rng(seed)
    (sample, stage), size = estimated.sharp(), -(-draws // -(-draws // _AT_ONCE))
    model = fitted(sample)
    batches = [method.repeated(sample, model.draws(rng, size)) for _ in range(0, draws, size)]
    ends = np.vstack(batches)[:draws] / stage
    ends = np.column_stack([ends[:, 0], np.sort(ends[:, 1:])])[np.isfinite(ends).all(axis=1)]
    if len(ends) < draws / 2:
        raise NotIdentified("This method gives no estimate for most of the simulated outcomes.")
    # A few clusters show the variance of their shocks only roughly.
    degrees = min([_MANY, *(len(pd.unique(x)) - 1 for x in sample.cluster_sets)])
    if "unit_weights" not in row:
        sd = np.sqrt(np.mean(ends[:, 0] ** 2))
        return _Simulated(estimated, model.in_words, ends, sd, min(degrees, len(ends)))
    # A larger usual error may show noise that the model missed, so it then counts for half.
    variance = model.sd_of(row["unit_weights"]) ** 2
    sd = np.sqrt(max(variance, (variance + row["sd"] ** 2) / 2))
    return _Simulated(estimated, model.in_words, ends, sd, degrees)
