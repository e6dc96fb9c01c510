"""What `Analysis.sensitivity` returns."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import geopandas as gpd
import pandas as pd

from georddjax._support.messages import rounded
from georddjax.report import text
from georddjax.report.markup import Summarised
from georddjax.report.scene import Scene
from georddjax.rischard.overturn import Overturn

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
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
    overturn: Overturn | None
    influence: gpd.GeoDataFrame
    _scene: Scene
    _level: float

    def verdict(self) -> str:
        """A sentence on what it would take to change the test's verdict."""
        alpha = 1 - self._level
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
            f"No single unit moves the LATE by more than {rounded(largest, largest)}.",
        ]
        return [
            text.Section(
                "Sensitivity of Rischard et al.'s LATE: percent change for 1% more",
                self.elasticities,
                lines,
            )
        ]

    def plot(self) -> "Figure":
        """Elasticities, the LATE as each hyperparameter varies, and a map of the influence."""
        from georddjax.report.figures.sensitivity import sensitivity_figure

        influence = self.influence["influence"]
        return sensitivity_figure(self._scene, self.profile, self.elasticities, influence)
