"""How the inverse-variance LATE depends on the hyperparameters and on single units."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import geopandas as gpd
import jax
import numpy as np
import pandas as pd

from georddjax.border.overturn import overturn
from georddjax.border.sensitivity import influence, late_grid, sensitivity
from georddjax.gp.parameters import HELD_BY_DEFAULT, LogScale, in_use, leaf_names
from georddjax.study import tables, text
from georddjax.study.modelling import finite, to_host
from georddjax.study.output.markup import Summarised
from georddjax.study.programs import program
from georddjax.study.progress import progress_bar

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from georddjax.study.result import Analysis

_FACTORS = 2.0 ** np.array([-1, -0.5, 0, 0.5, 1])


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SensitivityReport(Summarised):
    """The result of `Analysis.sensitivity`.

    Attributes:
        elasticities: A row for each hyperparameter: its value, and the percent change of the
            LATE's mean, sd and p-value when it rises by 1%.
        profile: The LATE and the log likelihood with each hyperparameter in turn multiplied by
            factors from ½ to 2.
        overturn: The least unlikely hyperparameters at which the p-value crosses 1 − level, with
            their `cost` in log likelihood. None if none were found.
        influence: A row for each unit: the LATE less the LATE without it.
    """

    elasticities: pd.DataFrame
    profile: pd.DataFrame
    overturn: Any
    influence: gpd.GeoDataFrame
    _analysis: "Analysis"

    def verdict(self) -> str:
        """A sentence on what it would take to change the test's verdict."""
        alpha = 1 - self._analysis.settings["level"]
        if self.overturn is None:
            return f"No hyperparameters were found at which the p-value is {alpha:.3g}."
        values = ", ".join(f"{k} {v}" for k, v in text.parameters(self.overturn.model).items())
        return (
            f"The p-value reaches {alpha:.3g} at a cost of {self.overturn.cost:,.2f} in log "
            f"likelihood (under about 2 is plausible), with {values}."
        )

    def _sections(self) -> list[text.Section]:
        largest = self.influence["influence"].abs().max()
        lines = [
            self.verdict(),
            f"No single unit moves the LATE by more than {text.number(largest)}.",
        ]
        return [text.Section("Sensitivity: percent change for 1% more", self.elasticities, lines)]

    def plot(self) -> "Figure":
        """Elasticities, the LATE as each hyperparameter varies, and a map of the influence."""
        from georddjax.study.sensitivity_figure import sensitivity_figure

        return sensitivity_figure(self)


def sensitivity_report(result: "Analysis") -> SensitivityReport:
    """Run all four analyses."""
    sample, level = result._sample, result.settings["level"]
    arguments = (result.model, sample.sides[0], sample.sides[1], sample.sentinels)
    with progress_bar("Sensitivity", 4, None) as bar:
        elasticities = _elasticities(result.model, program(sensitivity)(*arguments).elasticity)
        bar.update()
        profile = _profile(arguments, level)
        bar.update()
        turned = to_host(program(overturn)(*arguments, alpha=1 - level))
        bar.update()
        changes = np.concatenate(finite(program(influence)(*arguments), "the influence"))
    return SensitivityReport(
        elasticities=elasticities,
        profile=profile,
        overturn=turned if turned.converged else None,
        influence=sample.unit_table(influence=sample.by_row(changes)),
        _analysis=result,
    )


def _elasticities(model: Any, elasticity: Any) -> pd.DataFrame:
    used = in_use(model)

    def flat(tree: Any) -> np.ndarray:
        leaves = zip(jax.tree.leaves(tree), used, strict=True)
        return np.concatenate([np.ravel(leaf) for leaf, matters in leaves if matters])

    columns = {name: flat(getattr(elasticity, name)) for name in ("mean", "sd", "p_value")}
    index = pd.Index(LogScale(model, used).names(), name="hyperparameter")
    finite(columns, "the elasticities")
    return pd.DataFrame({"value": flat(model)} | columns, index)


def _profile(arguments: tuple, level: float) -> pd.DataFrame:
    """One compiled program serves every hyperparameter, as a grid of one point over all of them."""
    model = arguments[0]
    named = zip(leaf_names(model), jax.tree.leaves(model), strict=True)
    values = {
        name: float(leaf)
        for name, leaf in named
        if np.ndim(leaf) == 0 and leaf > 0 and not name.endswith(HELD_BY_DEFAULT)
    }
    rows = []
    for name in values:
        for factor in _FACTORS:
            point = {other: [x * factor if other == name else x] for other, x in values.items()}
            found = program(late_grid)(*arguments, point)
            found = finite(jax.tree.map(lambda x: np.ravel(x)[0], found), "the profile")
            labels = {"hyperparameter": name, "factor": factor, "value": values[name] * factor}
            effect = tables.effect_columns(found.effect, level)
            rows.append(labels | effect | {"log_likelihood": found.log_likelihood})
    return pd.DataFrame(rows)
