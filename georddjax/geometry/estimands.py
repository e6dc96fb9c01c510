"""The six estimands of Rischard et al. (2021, table 1), each as weights on points of the border."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import shapely
from numpy.typing import ArrayLike
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from georddjax._support.inputs import as_scale, checked
from georddjax.geometry.borders import region_shape
from georddjax.geometry.lines import Shapes, nearest, pieces, sentinels
from georddjax.identified import NotIdentified

ESTIMANDS = (
    "uniform",
    "density",
    "inverse_variance",
    "projected",
    "projected_land",
    "projected_population",
)
MAX_GRID_POINTS = 4_000_000


class Estimand(NamedTuple):
    """The last two arguments of `late_at`.

    Attributes:
        points: (m, 2) on the border.
        weights: (m,), or None for the inverse-variance weights.
    """

    points: np.ndarray
    weights: np.ndarray | None


def estimand(
    name: str,
    border: Shapes,
    coords: ArrayLike,
    *,
    distance: float | None = None,
    land: Shapes | None = None,
    spacing: float | None = None,
    density: Callable[[np.ndarray], ArrayLike] | None = None,
    n_sentinels: int = 100,
    resolution: int | None = None,
) -> Estimand:
    """The points and weights that define an average along the border.

    Args:
        name: "uniform", "density" or "inverse_variance", which weight evenly spaced sentinels; or
            "projected", "projected_land" or "projected_population", which move the units, the
            land, or the land weighted by density, to the nearest point of the border.
        border: A line, or several.
        coords: (n, 2) the units of both sides.
        distance: How far from the border the projected estimands reach. The usual choice is the
            fitted lengthscale.
        land: The polygons of both regions. None is the convex hull of the units.
        spacing: That of the grid over the land. None is `distance / 10`, or finer if the land is
            less than ten such steps across.
        density: A function from points (m, 2) to the density of units there. None is a Gaussian
            kernel estimate with Scott's bandwidth.
        n_sentinels: The number of sentinels.
        resolution: Project onto this many evenly spaced points of the border, and not onto all of
            it. That bounds the cost of `late_at`, which is quadratic in the points.

    Example:
        >>> border = shapely.LineString([(0, 0), (4, 0)])
        >>> estimand("projected", border, [[1, 1], [1, -2], [3, 1], [2, 9]], distance=5)
        Estimand(points=array([[1., 0.],
               [3., 0.]]), weights=array([2., 1.]))
    """
    if name not in ESTIMANDS:
        raise ValueError(f"Unknown estimand {name!r}. The choices are {', '.join(ESTIMANDS)}.")
    coords = np.asarray(checked(coords, "coords", "n", 2), float)

    def density_at(points: np.ndarray) -> np.ndarray:
        values = kernel_density(coords, points) if density is None else density(points)
        return np.asarray(checked(values, "density(points)", len(points)), float)

    if not name.startswith("projected"):
        points = sentinels(border, n_sentinels)
        if name == "inverse_variance":
            return Estimand(points, None)
        return Estimand(points, density_at(points) if name == "density" else np.ones(n_sentinels))

    if distance is None:
        raise ValueError(f"The {name} estimand needs a distance, such as the fitted lengthscale.")
    distance = as_scale(distance, "distance", allow_zero=False)
    sources = coords
    if name != "projected":
        area = convex_hull(coords) if land is None else region_shape(land)
        sources = _land_grid(border, area, distance, spacing)
    if resolution is None:
        feet, lengths, *_ = nearest(border, sources)
    else:
        stations = sentinels(border, resolution)
        lengths, closest = KDTree(stations).query(sources, workers=-1)
        feet = stations[closest]
    near = lengths <= distance
    if not near.any():
        what = "unit" if name == "projected" else "land"
        raise NotIdentified(
            f"No {what} is within {distance:.4g} of the border. Raise the distance."
        )
    weights = density_at(sources[near]) if name == "projected_population" else None
    points, merged = np.unique(feet[near] @ [1, 1j], return_inverse=True)
    distinct = np.column_stack([points.real, points.imag])
    return Estimand(distinct, np.bincount(merged, weights).astype(float))


def convex_hull(coords: np.ndarray) -> Any:
    """The smallest convex shape around the points."""
    return shapely.linestrings(np.vstack([coords, coords[:1]])).convex_hull


def _land_grid(border: Any, land: Any, distance: float, spacing: float | None) -> np.ndarray:
    if land.area == 0:
        raise NotIdentified("The units lie on one line, so there is no land to average over.")
    spacing = min(distance, land.area**0.5) / 10 if spacing is None else spacing
    spacing = as_scale(spacing, "spacing", allow_zero=False)
    around = np.reshape(shapely.total_bounds(pieces(border)), (2, 2)) + np.array(
        [[-distance], [distance]]
    )
    low, high = np.clip(around, land.bounds[:2], land.bounds[2:])
    # Across a straight border the ratio is a whole number, which rounding must not tip over.
    counts = np.maximum(1, np.ceil(np.round((high - low) / spacing, 6)))
    if counts.prod() > MAX_GRID_POINTS:
        raise ValueError(
            f"A spacing of {spacing:.4g} needs {counts.prod():,.0f} grid points, and the limit is "
            f"{MAX_GRID_POINTS:,}. Raise the spacing or the distance."
        )
    axes = [
        m + spacing * (np.arange(k) - (k - 1) / 2)
        for m, k in zip((low + high) / 2, counts, strict=True)
    ]
    grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    shapely.prepare(land)
    return grid[shapely.intersects_xy(land, grid)]


def kernel_density(coords: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The density of the units at `points`, relative to its largest value there."""
    bandwidth = np.sqrt(coords.var(axis=0).mean()) * len(coords) ** (-1 / 6)
    counts: np.ndarray = np.ones(len(coords))
    if len(coords) > 20_000:  # count the units in cells far smaller than the bandwidth
        cells = np.round(coords / (bandwidth / 8)) @ [1, 1j]
        cells, counts = np.unique(cells, return_counts=True)
        coords = np.column_stack([cells.real, cells.imag]) * bandwidth / 8
    logs = []
    for batch in np.array_split(points, 1 + len(points) * len(coords) // 2_000_000):
        exponents = -cdist(batch, coords, "sqeuclidean") / (2 * bandwidth**2)
        top = exponents.max(axis=1)
        logs.append(top + np.log(np.exp(exponents - top[:, None]) @ counts))
    joined = np.concatenate(logs)
    return np.exp(joined - joined.max())
