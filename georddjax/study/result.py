"""What `analyze` returns."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import geopandas as gpd
import pandas as pd

from georddjax.study import text
from georddjax.study.design import Design
from georddjax.study.sample import Sample

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Analysis:
    """The results for one border, in the user's units. Effects are treated minus control."""

    effects: pd.DataFrame
    cliff: gpd.GeoDataFrame
    tests: pd.DataFrame
    placebo: pd.DataFrame | None
    model: Any
    log_likelihood: float
    notes: list[str]
    settings: dict[str, Any]
    _sample: Sample

    @property
    def design(self) -> Design:
        """The design that was analysed."""
        return self._sample.design

    def summary(self) -> str:
        """The results as text."""
        (treated, control), sides = self.design.labels, self._sample.is_treated
        unit = self.design._plane.unit
        sections = [
            f"Jump in {self.settings['outcome']}: {treated} ({sides.sum():,} units) minus "
            f"{control} ({(~sides).sum():,} units), along "
            f"{text.number(self.design.border.length)} {unit} of border",
            f"Average effects, with {self.settings['level']:.0%} intervals and calibrated p-values\n"
            + text.table_text(self.effects.drop(columns="null_sd")),
            text.model_text(self.model, self.log_likelihood, unit),
            text.notes_text(self.notes),
        ]
        return "\n\n".join(filter(None, sections))

    def plot(self) -> "Figure":
        """A map, the cliff with its envelope, and the placebo p-values."""
        from georddjax.study.figures import overview

        return overview(self)

    def __repr__(self) -> str:
        return self.summary()
