"""The plan of a Vecchia likelihood: an ordering, and each unit's nearest earlier units."""

from collections.abc import Sequence

import jax
import numpy as np
from scipy.spatial import KDTree

from georddjax._support.inputs import check_count, default, known
from georddjax.gp.units import OptionalRows, Units, by_part, check_units, known_weights


class VecchiaUnits(Units):
    """`Units` whose likelihood is Vecchia's approximation. Build them with `vecchia`.

    Attributes:
        neighbours: (n, m) the rows on which each unit is conditioned. −1 is an empty slot.
    """

    neighbours: OptionalRows = default(None)


class JointVecchiaUnits(VecchiaUnits):
    """The same, with rows counted through all regions in order, for a surface that spans them."""


def vecchia(units: Units, neighbours: int = 20, *, seed: int = 0) -> Units:
    """Plan a likelihood whose cost is linear in the number of units (Vecchia 1988).

    The units are put in a random order, and each is conditioned on its nearest earlier ones.
    `log_marginal_likelihood`, `fit`, `residualize` and `log_posterior` use the plan. Call this
    outside `jit`; `.replace(y=...)` then gives the same plan other outcomes.

    Args:
        units: One region.
        neighbours: How many units to condition on. With n − 1 the likelihood is exact.
        seed: For the ordering.
    """
    rows = _conditioning_rows(units, neighbours, seed)
    return VecchiaUnits(
        units.coords, units.y, units.covariates, units.weights, units.clusters, rows
    )


def _conditioning_rows(units: Units, neighbours: int, seed: int = 0) -> np.ndarray:
    check_units(units, "units")
    check_count(neighbours, "neighbours")
    coords, weights = known(units.coords), known_weights(units)
    if coords is None or weights is None:
        raise TypeError("vecchia plans on the host, so call it outside jit and pass the result in.")
    counted = np.flatnonzero(weights)
    order = np.random.default_rng(seed).permutation(counted)
    earlier = _nearest_earlier(coords[order], neighbours)
    rows = np.full((len(coords), neighbours), -1, np.int32)
    rows[order] = np.where(earlier < 0, -1, order.astype(np.int32)[earlier])
    return rows


def joint_vecchia(regions: Sequence[Units], neighbours: int) -> list[Units]:
    """One plan for all the regions."""
    everyone = jax.tree.map(lambda *parts: np.concatenate(parts), *regions)
    pairs = zip(regions, by_part(_conditioning_rows(everyone, neighbours), regions), strict=True)
    return [JointVecchiaUnits(**vars(units), neighbours=own) for units, own in pairs]


def _nearest_earlier(points: np.ndarray, m: int) -> np.ndarray:
    """Search a tree over a slightly longer prefix, and keep the results that come earlier."""
    n = len(points)
    found = np.full((n, m), -1, np.int32)
    head = np.arange(min(n, m + 1))[:, None]
    found[: m + 1] = np.where(np.arange(m) < head, np.arange(m), -1)
    start = m + 1
    while start < n:
        stop = min(n, int(1.2 * start) + 1)
        tree = KDTree(points[:stop], balanced_tree=False)
        # The tree's own order keeps successive queries close together, and so in the cache.
        rows, k = tree.indices[tree.indices >= start], m + m // 4 + 3
        while len(rows):
            _, near = tree.query(points[rows], min(k, stop), workers=-1)
            is_earlier = near < rows[:, None]
            enough = is_earlier.sum(axis=1) >= m
            wanted = is_earlier & (np.cumsum(is_earlier, axis=1) <= m) & enough[:, None]
            found[rows[enough]] = near[wanted].reshape(-1, m)
            rows, k = rows[~enough], 2 * k
        start = stop
    return found
