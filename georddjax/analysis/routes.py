"""The exact and the approximate route: the only place that knows how they differ."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import numpy as np

from georddjax._support.devices import own_settings
from georddjax._support.inputs import to_host
from georddjax._support.memory import memory_limit
from georddjax._support.messages import option
from georddjax._support.progress import progress_bar
from georddjax.border.averages import late_at
from georddjax.border.pairs import late_by_pair
from georddjax.geometry.cells import plan_cells, plan_placebo_cells
from georddjax.geometry.splits import placebo_splits
from georddjax.gp.cells import merge
from georddjax.gp.neighbours import vecchia
from georddjax.gp.padding import padded, padded_regions, shared_sizes
from georddjax.gp.units import Units

LARGEST_EXACT = 6000  # units in a region; an exact fit takes about a minute there
CELLS = 2000
_BYTES_PER_PAIR = 32  # an upper bound: a factor, its inverse as it grows, and that inverse's tiles


class Route:
    """The exact route, on which every unit enters every formula."""

    name: ClassVar[str] = "exact"
    resolution: ClassVar[int | None] = None  # the points that projected estimands snap to
    lacks: ClassVar[tuple[str, ...]] = ()

    def describe(self) -> str:
        """A sentence for the summary."""
        return "Method: exact."

    def require(self, ability: str, what: str) -> None:
        """Refuse `what`, if it needs an ability that this route lacks."""
        if ability in self.lacks:
            raise ValueError(
                what + " needs " + option("method", "exact") + ". For large data, run it on the "
                "units near the border, or on a sample of them."
            )

    def for_likelihood(self, regions: Sequence[Units]) -> Sequence[Units]:
        """The regions as the fit takes them."""
        return padded_regions(regions)

    def for_kriging(self, sides: Sequence[Units], sentinels: np.ndarray) -> list[Units]:
        """Two sides as the cliff takes them."""
        return padded_regions(sides)

    def for_placebos(self, sides: Sequence[Units]) -> Sequence[Units]:
        """The sides as a sweep takes them."""
        return padded_regions(sides)

    def plan_placebos(self, sides: Sequence[Units], side: int, *lines: Any) -> Any:
        """Splits of one of those by `lines`: the angles and the number of sentinels."""
        return placebo_splits(sides[side].coords, *lines, weights=sides[side].weights)

    def late_by_pair(self, model: Any, regions: Mapping, sentinels: Mapping, progress: Any) -> dict:
        """The inverse-variance LATE for each pair of keys of `regions` that has `sentinels`."""
        prepared = dict(zip(regions, padded_regions([*regions.values()]), strict=True))
        with progress_bar("Borders", len(regions), progress) as bar:
            return late_by_pair(model, prepared, sentinels, bar.update)


@dataclass(frozen=True)
class _Approximate(Route):
    """Vecchia's likelihood for the fit, and cells for all that follows."""

    neighbours: int | None  # None if the regions are so small that the exact likelihood is cheaper

    name = "approximate"
    resolution = 2000
    lacks = ("likelihood ratio", "unit checks")

    def describe(self) -> str:
        count = self.neighbours
        fit = f"Vecchia's likelihood with {count} neighbours" if count else "the exact likelihood"
        return f"Method: approximate ({fit}; units merged into at most {CELLS:,} cells a side)."

    def for_likelihood(self, regions: Sequence[Units]) -> Sequence[Units]:
        if self.neighbours is None:
            return padded_regions(regions)
        sizes = shared_sizes([len(units.y) for units in regions], power=1, worth=50_000)
        return [vecchia(units, self.neighbours) for units in map(padded, regions, sizes)]

    def for_kriging(self, sides: Sequence[Units], sentinels: np.ndarray) -> list[Units]:
        plans = [plan_cells(units.coords, sentinels, _cell_count(sides)) for units in sides]
        with own_settings():
            return to_host(list(map(merge, sides, plans)))

    def for_placebos(self, sides: Sequence[Units]) -> Sequence[Units]:
        return sides

    def plan_placebos(self, sides: Sequence[Units], side: int, *lines: Any) -> Any:
        angles, count = lines
        return plan_placebo_cells(sides[side].coords, angles, count, _cell_count(sides) // 2)

    def late_by_pair(self, model: Any, regions: Mapping, sentinels: Mapping, progress: Any) -> dict:
        effects = {}
        with progress_bar("Borders", len(sentinels), progress) as bar:
            for pair, line in sentinels.items():
                treated, control = self.for_kriging([regions[i] for i in pair], line)
                effects[pair] = jax.device_get(late_at(model, treated, control, line, None))
                bar.update()
        return effects


def _cell_count(regions: Sequence[Units]) -> int:
    """Enough for every unit of small regions, rounded so that programs are reused."""
    return min(CELLS, 2 ** (max(len(units.y) for units in regions) - 1).bit_length())


def choose_route(method: str, sizes: Sequence[int]) -> Route:
    """The route for regions of these sizes. Refuses an exact one that cannot fit in memory."""
    if method not in ("auto", "exact", "approximate"):
        raise ValueError(f'method must be "auto", "exact" or "approximate", but is {method!r}.')
    needed, available = _BYTES_PER_PAIR * sum(float(n) ** 2 for n in sizes), memory_limit()
    if method == "exact" and needed > available:
        raise ValueError(
            f"An exact analysis with {max(sizes):,} units in a region needs about "
            f"{needed / 1e9:,.0f} GB of memory, and this machine has {available / 1e9:,.0f} GB. "
            "Use " + option("method", "approximate") + ", or keep only the units near the border."
        )
    affordable = max(sizes) <= LARGEST_EXACT and needed <= available / 2
    if method == "exact" or (method == "auto" and affordable):
        return Route()
    if max(sizes) <= LARGEST_EXACT / 2:
        return _Approximate(None)
    return _Approximate(20 if sum(sizes) > 60_000 else 40)  # fewer units need more to fit as well
