"""A simulated city with a winding border and a known effect."""

import geopandas as gpd
import numpy as np
import shapely

TRUE_EFFECT = 0.25


def simulated_city(seed: int = 0, n: int = 1000) -> tuple[gpd.GeoDataFrame, gpd.GeoDataFrame]:
    """House sales, and two districts. Log prices are 0.25 higher in "north" than in "south".

    Returns:
        The sales, with columns `log_price`, `floor_area` and `kind`, and the districts, with
        column `district`.
    """
    rng = np.random.default_rng(seed)
    width, height, corner = 6000.0, 5000.0, np.array([500_000.0, 5_000_000.0])

    def river(x: np.ndarray) -> np.ndarray:
        return height / 2 + 450 * np.sin(x / 700) + 120 * np.sin(x / 170)

    coords = rng.uniform(0, [width, height], (n, 2))
    # Random waves with Cauchy frequencies sum to a surface with the Matérn 1/2 covariance.
    waves = 500
    frequencies = rng.normal(size=(2, waves)) / np.abs(rng.normal(size=waves)) / 2500
    phases = rng.uniform(0, 2 * np.pi, waves)
    batches = np.array_split(coords, 1 + n // 10_000)
    heights = np.concatenate([np.cos(part @ frequencies + phases).sum(axis=1) for part in batches])
    surface = 0.3 * np.sqrt(2 / waves) * heights
    floor_area = rng.uniform(50, 200, n).round()
    kind = rng.choice(["detached", "terraced"], n)
    log_price = (
        12
        + surface
        + TRUE_EFFECT * (coords[:, 1] > river(coords[:, 0]))
        + 0.004 * floor_area
        + 0.1 * (kind == "detached")
        + rng.normal(0, 0.15, n)
    )
    sales = gpd.GeoDataFrame(
        {"log_price": log_price, "floor_area": floor_area, "kind": kind},
        geometry=gpd.points_from_xy(*(coords + corner).T),
        crs="EPSG:32631",
    )

    x = np.linspace(0, width, 1000)
    bank = np.column_stack([x, river(x)])
    shapes = [shapely.Polygon(np.vstack([bank, [width, y], [0, y]]) + corner) for y in (height, 0)]
    return sales, gpd.GeoDataFrame({"district": ["north", "south"]}, geometry=shapes, crs=sales.crs)
