"""The exact route, on which every unit enters every formula. The other routes amend it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from georddjax._support.compiler import program
from georddjax._support.inputs import to_host
from georddjax._support.messages import progress_bar
from georddjax.geometry.cells import PlaceboCells
from georddjax.gp.model import BorderModel, Model
from georddjax.gp.units import Units, padded, padded_regions, unpadded
from georddjax.gp.validation import Residuals, residuals_of
from georddjax.rischard.pairs import late_by_pair
from georddjax.splits import PlaceboSplits, placebo_splits
from georddjax.workflows.analyze.routes.coarse import in_tiles

_COSTLY = 2 * 3000**3  # the regions' sizes cubed, above which each step of a fit takes seconds


def is_costly(prepared: Sequence[Units]) -> bool:
    """Whether it takes seconds to factor these regions."""
    return sum(float(len(units.y)) ** 3 for units in prepared) > _COSTLY


@dataclass(frozen=True, kw_only=True)
class Route:
    """What the steps ask in place of asking which route they are on."""

    demanded: bool = False  # by `method="exact"`, so that no test may merge units to save time

    name: ClassVar[str] = "exact"
    resolution: ClassVar[int | None] = None  # the points that projected estimands snap to
    has_likelihood_ratio: ClassVar[bool] = True

    def describe(self) -> str:
        """A sentence for the summary."""
        return "Method: exact."

    def prepared(self, regions: Sequence[Units]) -> Sequence[Units]:
        """The regions before they are padded."""
        return regions

    def for_likelihood(self, regions: Sequence[Units], joint: bool = False) -> Sequence[Units]:
        """The regions as the fit takes them. If `joint`, one surface spans them."""
        return padded_regions(self.prepared(regions))

    def for_warm_start(self, regions: Sequence[Units]) -> Sequence[Units] | None:
        """If the likelihood is costly, the regions in tiles, which give nearly the same fit."""
        if len(regions) > 2:  # tiles of many sizes would take as long to compile as they save
            return None
        if not is_costly(self.prepared(regions)):
            return None
        tiles = [tile for units in regions for tile in in_tiles(units)]
        return padded_regions(self.prepared(tiles))

    def for_kriging(self, sides: Sequence[Units], sentinels: np.ndarray) -> list[Units]:
        """Two sides as the cliff takes them."""
        return padded_regions(self.prepared(sides))

    def for_checks(
        self, sides: Sequence[Units], sentinels: np.ndarray, like: Sequence[Units] = ()
    ) -> list[Units]:
        """The same for work that is repeated often, in the shapes of `like` if it is given."""
        if not like:
            return self.for_kriging(sides, sentinels)
        return list(map(padded, self.prepared(sides), (len(units.y) for units in like)))

    def for_users(self, sides: Sequence[Units], sentinels: np.ndarray) -> Sequence[Units]:
        """Sides with the same cliff and no padding: their own rows, wherever those will do."""
        return self.prepared(sides) if is_costly(sides) else sides

    def for_placebos(self, sides: Sequence[Units]) -> Sequence[Units]:
        """The sides as a sweep takes them."""
        return padded_regions(self.prepared(sides))

    def plan_placebos(
        self, sides: Sequence[Units], side: int, swept: Units, angles: np.ndarray, count: int
    ) -> PlaceboSplits | PlaceboCells:
        """Splits of one of the `sides`, which is `swept` in a sweep, with `count` sentinels."""
        return placebo_splits(swept.coords, angles, count, weights=swept.weights)

    def residuals(self, model: BorderModel, sides: Sequence[Units]) -> Residuals:
        """Leave-one-out residuals of the sides' own rows, treated first."""
        regions = self.for_likelihood(sides, model.is_joint)
        found = program(residuals_of, planned=True)(model, regions)
        return unpadded(to_host(found), regions, sides)

    def influence(
        self, model: BorderModel, sides: Sequence[Units], kriged: Sequence[Units], on: np.ndarray
    ) -> np.ndarray:
        """Likewise, a LATE less that without each row, given its weights `on` the `kriged` sides.

        Those are the sides as `for_checks` gives them.
        """
        return unpadded(on, kriged, sides) * self.residuals(model, sides).residual

    def late_by_pair(
        self, model: Model, regions: Mapping, sentinels: Mapping, progress: bool | None
    ) -> dict:
        """The inverse-variance LATE for each pair of keys of `regions` that has `sentinels`."""
        prepared = dict(zip(regions, self.for_likelihood([*regions.values()]), strict=True))
        with progress_bar("Borders", len(regions), progress) as bar:
            return late_by_pair(model, prepared, sentinels, bar.update)
