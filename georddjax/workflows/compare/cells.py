"""What one row of the table is computed from."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

from georddjax._support.inputs import as_scale, check_count
from georddjax._support.messages import Notes, listed, option
from georddjax.local.least_squares import TERMS
from georddjax.sample.sample import Sample

_FEWEST_DRAWS, _MOST_DRAWS = 19, 1_000_000  # with fewer, no p-value is as low as 0.05


@dataclass(frozen=True)
class Tuning:
    """The options that belong to one method."""

    segments: Hashable
    degree: int
    polynomial: str
    conley: float | None
    curvature: float | None
    bootstrap: int | None
    seed: int

    def __post_init__(self) -> None:
        check_count(self.degree, option("degree"), least=0, most=4)
        if self.polynomial not in TERMS:
            raise ValueError(
                option("polynomial") + f" is {self.polynomial!r}, but must be in {listed(TERMS)}."
            )
        if self.conley is not None:
            as_scale(self.conley, option("conley"), allow_zero=False)
        if self.curvature is not None:
            as_scale(self.curvature, option("curvature"))
        if self.bootstrap is not None:
            check_count(self.bootstrap, option("bootstrap"), _FEWEST_DRAWS, _MOST_DRAWS)
        check_count(self.seed, option("seed"), least=0, most=2**32 - 1)

    def check_clustering(self, is_clustered: bool) -> None:
        """Refuse a bootstrap that has no clusters to draw for."""
        if self.bootstrap is not None and not is_clustered:
            raise ValueError(
                option("bootstrap") + " draws a weight for each cluster, so it needs "
                + option("cluster") + "."
            )  # fmt: skip

    def owners(self) -> dict[str, str]:
        """The method of each option that was set."""
        usual = {"segments": None, "degree": 1, "polynomial": "distance", "conley": None}
        usual |= {"bootstrap": None}
        owners = {name: "polynomial" for name, x in usual.items() if getattr(self, name) != x}
        return owners if self.curvature is None else owners | {"curvature": "bias_aware"}


class Cell(NamedTuple):
    """One outcome in one group and window, with the options."""

    read: Sample  # the group's rows, before any rule or window
    sample: Sample  # the units that the rules leave within the window
    window: float | None
    level: float
    tuning: Tuning
    notes: Notes  # receives what is to be said of this row
