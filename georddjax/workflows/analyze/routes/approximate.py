"""The approximate route, whose cost is linear in the units."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import jax
import numpy as np
from scipy.spatial import KDTree

from georddjax._support.messages import progress_bar
from georddjax.geometry.cells import PlaceboCells, plan_placebo_cells
from georddjax.gp.model import BorderModel
from georddjax.gp.neighbours import joint_vecchia, vecchia
from georddjax.gp.units import Units, is_located, padded, padded_regions, shared_sizes, subset
from georddjax.rischard.averages import late_at
from georddjax.workflows.analyze.routes.coarse import in_cells, in_few_cells
from georddjax.workflows.analyze.routes.exact import Route

CELLS = 2000


@dataclass(frozen=True)
class ApproximateRoute(Route):
    """Vecchia's likelihood for the fit and the residuals, and cells for all else."""

    neighbours: int | None  # None if the regions are so small that the exact likelihood is cheaper

    name = "approximate"
    resolution = 2000
    has_likelihood_ratio = False

    def describe(self) -> str:
        count = self.neighbours
        fit = f"Vecchia's likelihood with {count} neighbours" if count else "the exact likelihood"
        return f"Method: approximate ({fit}; units merged into at most {CELLS:,} cells a side)."

    def for_likelihood(self, regions: Sequence[Units], joint: bool = False) -> Sequence[Units]:
        if self.neighbours is None:
            return padded_regions(regions)
        sizes = shared_sizes([len(units.y) for units in regions], power=1, worth=50_000)
        regions = list(map(padded, regions, sizes))
        if joint:
            return joint_vecchia(regions, self.neighbours)
        return [vecchia(units, self.neighbours) for units in regions]

    def for_warm_start(self, regions: Sequence[Units]) -> None:
        return None

    def for_kriging(self, sides: Sequence[Units], sentinels: np.ndarray) -> list[Units]:
        return in_cells(sides, sentinels, _cell_count(sides), 8)

    def for_checks(
        self, sides: Sequence[Units], sentinels: np.ndarray, like: Sequence[Units] = ()
    ) -> list[Units]:
        return in_few_cells(sides, sentinels, len(like[0].y) if like else _cell_count(sides))

    def for_users(self, sides: Sequence[Units], sentinels: np.ndarray) -> Sequence[Units]:
        return [subset(cells, is_located(cells)) for cells in self.for_kriging(sides, sentinels)]

    def for_placebos(self, sides: Sequence[Units]) -> Sequence[Units]:
        return sides

    def plan_placebos(
        self, sides: Sequence[Units], side: int, swept: Units, angles: np.ndarray, count: int
    ) -> PlaceboCells:
        return plan_placebo_cells(swept.coords, angles, count, _cell_count(sides) // 2)

    def influence(
        self, model: BorderModel, sides: Sequence[Units], kriged: Sequence[Units], on: np.ndarray
    ) -> np.ndarray:
        return shared_out(on, kriged, sides) * self.residuals(model, sides).residual

    def late_by_pair(
        self, model: BorderModel, regions: Mapping, sentinels: Mapping, progress: bool | None
    ) -> dict:
        effects = {}
        with progress_bar("Borders", len(sentinels), progress) as bar:
            for pair, line in sentinels.items():
                treated, control = self.for_kriging([regions[i] for i in pair], line)
                effects[pair] = jax.device_get(late_at(model, treated, control, line, None))
                bar.update()
        return effects


def shared_out(values: np.ndarray, cells: Sequence[Units], sides: Sequence[Units]) -> np.ndarray:
    """Values over two sides' cells, places or units, with each row's share of the nearest one."""
    shares = []
    for part, merged, rows in zip(np.split(values, [len(cells[0].y)]), cells, sides, strict=True):
        used = is_located(merged)
        nearest = KDTree(merged.coords[used]).query(rows.coords)[1]
        shares.append((part[used] / merged.weights[used])[nearest] * rows.weights)
    return np.concatenate(shares)


def _cell_count(regions: Sequence[Units]) -> int:
    """Enough for every unit of small regions, rounded so that programs are reused."""
    return min(CELLS, 2 ** (max(len(units.y) for units in regions) - 1).bit_length())
