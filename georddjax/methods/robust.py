"""The robust estimate as a method: from a sample to its jump, unit weights, cliff and placebos."""

from dataclasses import dataclass, field, fields
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import log_ndtr

from georddjax._support.inputs import is_finite, to_host
from georddjax._support.messages import Notes
from georddjax._support.padding import padded, padded_shape
from georddjax.design.layout import SIDES
from georddjax.families import FAMILIES
from georddjax.geometry.cells import some_places
from georddjax.geometry.lines import sentinels
from georddjax.identified import NotIdentified
from georddjax.methods.arrays import by_side, by_unit, model_of, prior_of, robust_units
from georddjax.methods.method import FIVE, CliffAlong, Method, Row, as_row, jumps_table
from georddjax.robust.arguments import RobustPrior
from georddjax.robust.cliff import cliff_of
from georddjax.robust.estimate import jump_and_log_ratio, late_of, late_under
from georddjax.robust.homogeneity import homogeneity_p_value
from georddjax.robust.model import RobustModel
from georddjax.robust.placebo import robust_placebo
from georddjax.robust.posterior import effects_for, influence, unit_weights
from georddjax.sample.effects import are_few
from georddjax.sample.identification import are_identified, check_identified
from georddjax.sample.sample import Sample
from georddjax.splits import halve, placebo_angles

_SCALES = [field.name for field in fields(RobustPrior)]
_FACTORS, _STEP = (0.25, 0.5, 1.0, 2.0, 4.0), 1e-6
_MOST_KEPT = 200_000  # units. A larger model would hold too much memory.
_TOO_FEW = "Too few units lie near the border to follow the jump along it."


@dataclass(frozen=True)
class Headline:
    """Estimates with the five fields of `robust_late`."""

    effect: pd.Series  # of the side, or in a fuzzy design of one unit of uptake
    jump: pd.Series  # in the outcome itself
    first_stage: pd.Series | None
    ratio: pd.Series | None


class _Halves(NamedTuple):
    treated: np.ndarray
    sentinels: np.ndarray


@dataclass(frozen=True, eq=False)
class Robust(Method):
    """Nothing is fitted, so all that it needs is in the sample and its options."""

    name = "the robust estimate"
    _kept: dict = field(default_factory=dict)  # what a report reads more than once

    def jump(self, sample: Sample, per_uptake: bool = False) -> pd.Series:
        if sample in self._kept and not per_uptake:
            return self._kept[sample]
        model, uptake = self._model(sample), robust_units(sample)[1] if per_uptake else None
        taken = None if uptake is None else by_side(sample.is_treated, uptake)
        return as_row(late_of(model, self.level, taken))

    def _model(self, sample: Sample) -> RobustModel:
        if (sample, RobustModel) in self._kept:
            return self._kept[sample, RobustModel]
        check_identified(sample)
        if len(some_places(sample.coords[sample.weights > 0][:: 1 + len(sample) // 10_000], 5)) < 5:
            check_identified(sample, distances=3)  # four places leave nothing to judge the noise by
        return model_of(sample)

    def headline(self, sample: Sample, notes: Notes) -> Headline:
        """The numbers to report, in any design."""
        if len(sample) <= _MOST_KEPT:  # so that its checks need not lay out the units again
            self._kept[sample, RobustModel] = self._model(sample)
        if (family := sample.response.family) is None:
            jump, ratio = self.jump(sample), None
        else:
            levels = sample.y if sample.response.levels is None else sample.response.levels
            both = jump_and_log_ratio(
                self._model(sample), by_side(sample.is_treated, levels), family, self.level
            )
            jump, log_ratio = map(as_row, both)
            ratio = _ratio(log_ratio) if _has_ratio(sample, levels, family, notes) else None
        self._kept[sample] = jump
        if sample.uptake is None:
            return Headline(jump, jump, None, ratio)
        first_stage = self.jump(sample.first_stage).rename("first_stage")
        return Headline(self.jump(sample, per_uptake=True), jump, first_stage, ratio)

    def effect(self, sample: Sample, notes: Notes) -> Row:
        headline = self.headline(sample, Notes())  # whose notes concern only the ratio
        stage = (
            {} if headline.first_stage is None else {"first_stage": headline.first_stage["mean"]}
        )
        return {**headline.effect, **stage, **sample.side_columns()}

    def unit_weights(self, sample: Sample) -> np.ndarray:
        """(n,) each unit's weight in the jump."""
        return by_unit(sample, self._model(sample).run(unit_weights))

    def repeated(self, sample: Sample, outcomes: np.ndarray) -> np.ndarray:
        """All at once, with the pattern of the noise held."""
        if not are_few(sample):  # so many fixed effects are taken out of each outcome beforehand
            return super().repeated(sample, outcomes)
        by_row = [np.concatenate(by_side(sample.is_treated, outcomes.T))]
        effects = self._model(sample).run(effects_for, np.float64(self.level), by_row=by_row)
        return np.column_stack([effects.mean, effects.lower, effects.upper])

    def influence(self, sample: Sample) -> np.ndarray:
        """(n,) the jump less that without each unit."""
        return by_unit(sample, self._model(sample).run(influence))

    def cliff(self, sample: Sample, count: int) -> CliffAlong:
        if (key := (sample, count)) not in self._kept:
            points = sentinels(sample.border, count) - sample.origin
            self._kept[key] = cliff_of(self._model(sample), points, self.level)
        if not is_finite(cliff := self._kept[key]):
            raise NotIdentified(_TOO_FEW)
        columns = {name: getattr(cliff, name) for name in (*FIVE[:4], "band_lower", "band_upper")}
        is_identified = are_identified(sample, count) if sample.identified_share < 1 else None
        return CliffAlong(sample.border, columns, cliff.cov, is_identified)

    def homogeneity_p_value(self, sample: Sample) -> float:
        points = sentinels(sample.border, 100) - sample.origin
        if np.isnan(p_value := float(homogeneity_p_value(self._model(sample), points))):
            raise NotIdentified(_TOO_FEW)
        return p_value

    def sweep(self, sample: Sample, side: int, n_angles: int) -> pd.DataFrame:
        if (key := (sample, side, n_angles)) not in self._kept:
            units = by_side(sample.is_treated, robust_units(sample)[0])[side]
            units = padded(units, padded_shape(len(units.y), 0, sample.table_rows)[0])
            angles, treated, ends = halve(units.coords, placebo_angles(n_angles), 2, units.weights)
            model: dict = {"prior": prior_of(sample), "estimand": sample.options.estimand}
            effects = robust_placebo(
                units,
                _Halves(treated, ends),
                family=sample.response.family,
                level=self.level,
                **model,
            )
            if not is_finite(effects := to_host(effects)):
                raise NotIdentified("Its units leave too little to judge the noise by.")
            self._kept[key] = pd.DataFrame({"angle": angles, **vars(effects)})
        return self._kept[key]

    def elasticities(self, sample: Sample, jump: pd.Series) -> pd.DataFrame:
        """d log(|mean|, sd, p) / d log(scale), for each scale of the prior.

        Differences reuse the estimate's program, which is quicker than compiling a gradient.
        """

        def logs(row: pd.Series) -> np.ndarray:
            far_tail = np.log(2) + log_ndtr(-abs(row["mean"]) / row["sd"])  # where p underflows
            p_value = np.log(row["p_value"]) if row["p_value"] > 1e-280 else far_tail
            return np.array([np.log(max(abs(row["mean"]), 1e-300)), np.log(row["sd"]), p_value])

        under = partial(self._under, self._model(sample))
        steps = self.each(lambda name: logs(under(name, np.exp(_STEP))), _SCALES)
        index = pd.Index(_SCALES, name="hyperparameter")
        table = pd.DataFrame(
            (np.array(steps) - logs(jump)) / _STEP, index, ["mean", "sd", "p_value"]
        )
        return table.assign(value=[*vars(prior_of(sample)).values()])[["value", *table.columns]]

    def profile(self, sample: Sample, jump: pd.Series) -> pd.DataFrame:
        """The jump with each scale of the prior in turn multiplied by some factors."""
        index = pd.MultiIndex.from_product([_SCALES, _FACTORS], names=["hyperparameter", "factor"])
        under = partial(self._under, self._model(sample))
        rows = self.each(lambda x: jump if x[1] == 1 else under(*x), index)
        return jumps_table(rows, index).reset_index()

    def _under(self, model: RobustModel, scale: str, factor: float) -> pd.Series:
        prior = model.sides.prior.replace(**{scale: factor * vars(model.sides.prior)[scale]})
        return as_row(model.run(late_under, prior, np.float64(self.level)))


def _has_ratio(sample: Sample, levels: np.ndarray, family: str, notes: Notes) -> bool:
    for side, rows in zip(SIDES, sample.masks, strict=True):
        if not levels[rows].any() or np.all(levels[rows] >= FAMILIES[family].largest):
            notes.warn(
                f"the {side} side has {'only' if levels[rows].any() else 'no'} events, so "
                "a ratio is 0 or infinite, and any that a model gives rests on its prior. The "
                "differences hold."
            )
            return False
    return True


def _ratio(log: pd.Series) -> pd.Series:
    ratio = np.exp(log[["mean", "lower", "upper"]])
    return pd.Series({**log, **ratio, "sd": ratio["mean"] * log["sd"]}, name="ratio")
