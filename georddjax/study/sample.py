"""A design's data as arrays for the pure functions."""

from dataclasses import dataclass

import numpy as np

from georddjax.geometry.lines import sentinel_positions
from georddjax.gp.units import Units
from georddjax.study import modelling
from georddjax.study.design import Design, check_side_sizes
from georddjax.study.variables import Variables


@dataclass(frozen=True)
class Sample:
    """The rows that are analysed. Coordinates are relative to `origin`, and outcomes centred."""

    design: Design
    variables: Variables
    origin: np.ndarray  # (2,) in the design's plane
    units: Units
    is_treated: np.ndarray  # (n,)
    sentinels: np.ndarray  # (R, 2)
    distances: np.ndarray  # (R,) along the border
    pieces: np.ndarray  # (R,) the piece of the border that each sentinel is on

    @property
    def sides(self) -> list[Units]:
        """The treated and the control units."""
        return [modelling.subset(self.units, rows) for rows in (self.is_treated, ~self.is_treated)]


def build_sample(
    design: Design, variables: Variables, n_sentinels: int, notes: list[str]
) -> Sample:
    """Join a design and its variables."""
    coords, is_treated = design.coords[variables.kept], design.is_treated[variables.kept]
    check_side_sizes(is_treated, design.labels, notes)
    for name, values in zip(variables.names, variables.covariates.T, strict=True):
        constant = np.ptp(values[is_treated]) == 0 and np.ptp(values[~is_treated]) == 0
        if constant:
            raise ValueError(
                f"Covariate {name!r} only tells the sides apart, so its effect cannot be told "
                "from the jump. Leave it out."
            )
    origin = coords.mean(axis=0)
    sentinels, distances, pieces = sentinel_positions(design.border, n_sentinels)
    units = modelling.centred_units(coords, variables)
    return Sample(
        design, variables, origin, units, is_treated, sentinels - origin, distances, pieces
    )
