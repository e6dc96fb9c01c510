"""Choose between the exact and the approximate route, and prepare regions for either."""

import os
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np

from georddjax.geometry.cells import plan_cells
from georddjax.gp.cells import merge
from georddjax.gp.neighbours import vecchia
from georddjax.gp.units import Units
from georddjax.study import modelling

LARGEST_EXACT = 6000  # units in a region; an exact fit takes about a minute there
CELLS = 2000
_BYTES_PER_PAIR = 32  # an upper bound: a factor, its inverse as it grows, and that inverse's tiles


def is_exact(method: str, sizes: Sequence[int]) -> bool:
    """Whether to take the exact route for regions of these sizes. Refuses one that cannot fit."""
    if method not in ("auto", "exact", "approximate"):
        raise ValueError(f'method must be "auto", "exact" or "approximate", but is {method!r}.')
    needed, available = _BYTES_PER_PAIR * sum(float(n) ** 2 for n in sizes), memory_limit()
    if method == "exact" and needed > available:
        raise ValueError(
            f"An exact analysis with {max(sizes):,} units in a region needs about "
            f"{needed / 1e9:,.0f} GB of memory, and this machine has {available / 1e9:,.0f} GB. "
            'Use method="approximate", or keep only the units near the border.'
        )
    if method == "auto":
        return max(sizes) <= LARGEST_EXACT and needed <= available / 2
    return method == "exact"


def memory_limit() -> float:
    """In bytes: the machine's memory, or the container's if that is less."""
    limits = [np.inf]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    container = Path("/sys/fs/cgroup/memory.max")
    if container.is_file() and container.read_text().strip().isdigit():
        limits.append(int(container.read_text()))
    return min(limits)


def neighbour_count(sizes: Sequence[int]) -> int | None:
    """For Vecchia's likelihood. None if the regions are so small that the exact one is cheaper."""
    if max(sizes) <= LARGEST_EXACT / 2:
        return None
    return 20 if sum(sizes) > 60_000 else 40  # fewer units need more to fit as precisely


def describe(exact: bool, sizes: Sequence[int]) -> str:
    """A sentence for the summary."""
    if exact:
        return "Method: exact."
    count = neighbour_count(sizes)
    fit = f"Vecchia's likelihood with {count} neighbours" if count else "the exact likelihood"
    return f"Method: approximate ({fit}; units merged into at most {CELLS:,} cells a side)."


def for_likelihood(regions: Sequence[Units], exact: bool) -> Sequence[Units]:
    """The regions as the fit takes them."""
    neighbours = neighbour_count([len(units.y) for units in regions])
    if exact or neighbours is None:
        return modelling.padded_regions(regions)
    sizes = modelling.shared_sizes([len(units.y) for units in regions], power=1, worth=50_000)
    return [
        vecchia(modelling.padded(*pair), neighbours) for pair in zip(regions, sizes, strict=True)
    ]


def cell_count(regions: Sequence[Units]) -> int:
    """Enough for every unit of small regions, rounded so that programs are reused."""
    return min(CELLS, 2 ** (max(len(units.y) for units in regions) - 1).bit_length())


def merged(regions: Sequence[Units], sentinels: np.ndarray) -> list[Units]:
    """Each region as equally many cells, finest near the sentinels."""
    plans = [plan_cells(units.coords, sentinels, cell_count(regions)) for units in regions]
    with jax.enable_x64(True):
        return modelling.to_host(list(map(merge, regions, plans)))
