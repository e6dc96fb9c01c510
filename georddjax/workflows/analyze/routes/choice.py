"""The one place that chooses a route."""

import numpy as np

from georddjax._support.memory import memory_limit
from georddjax._support.messages import option
from georddjax.geometry.places import place_numbers
from georddjax.workflows.analyze.routes.approximate import ApproximateRoute
from georddjax.workflows.analyze.routes.exact import Route
from georddjax.workflows.analyze.routes.merged import MergedRoute

LARGEST_EXACT = 6000  # rows of a region; the routes take about as long there
_BYTES_PER_PAIR = 32  # an upper bound: a factor, its inverse as it grows, and that inverse's tiles


def choose_route(method: str, coords: np.ndarray, region: np.ndarray, columns: int | None) -> Route:
    """The cheapest route that `method` allows. Refuses an exact one that cannot fit in memory.

    `columns` counts the outcome, covariates and clusters, or is None if places cannot be merged.
    """
    if method not in ("auto", "exact", "approximate"):
        raise ValueError(f'method must be "auto", "exact" or "approximate", but is {method!r}.')
    counts = sizes = np.bincount(region).astype(float)
    exact = Route(demanded=method == "exact")
    if columns is not None:
        places = np.unique(place_numbers(coords) * len(counts) + region) % len(counts)
        merged = np.minimum(counts, np.bincount(places) + columns)
        if np.sum(merged**3) < 0.7 * np.sum(counts**3):
            exact, sizes = MergedRoute(demanded=exact.demanded), merged
    needed, available = _BYTES_PER_PAIR * np.sum(sizes**2), memory_limit()
    if method == "exact" and needed > available:
        raise ValueError(
            f"An exact analysis with {sizes.max():,.0f} units in a region needs about "
            f"{needed / 1e9:,.0f} GB of memory, and this machine has {available / 1e9:,.0f} GB. "
            "Use " + option("method", "approximate") + ", or keep only the units near the border."
        )
    affordable = sizes.max() <= LARGEST_EXACT and needed <= available / 2
    if method == "exact" or (method == "auto" and affordable):
        return exact
    if counts.max() <= LARGEST_EXACT / 2:
        return ApproximateRoute(None)
    # Fewer units need more neighbours to fit as well. At this rate, more units are no quicker.
    return ApproximateRoute(int(np.clip(20 * (100_000 / counts.sum()) ** 0.4, 20, 40)))
