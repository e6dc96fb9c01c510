"""Maps that are not one short border through a square. Each function returns a `no_jump.Case`.

b is the signed distance to the border, and the noise has an sd of 0.5.
"""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import shapely
from scipy.spatial import KDTree

from tests.studies.no_jump import Case


def ramp(b):
    return 0.5 * np.tanh(2.5 * b)


def fading(b):
    return np.where(b > 0, 0.5 * np.exp(-abs(b) / 0.3), 0)


def field(coords, rng, waves=300):
    """A Gaussian surface with the covariance exp(−distance²/2), as a sum of random waves."""
    angles = coords @ rng.normal(size=(2, waves)) + rng.uniform(0, 2 * np.pi, waves)
    return np.cos(angles.astype(np.float32)).sum(axis=1, dtype=float) * (2 / waves) ** 0.5


def with_profile(profile, coords, b, rest, signed=None):
    """The case whose outcome is `rest` plus the profile. It keeps the outcome's own scale."""
    truth = float(profile(np.array(1e-12)) - profile(np.array(-1e-12)))
    return Case(coords, rest + profile(b), b if signed is None else signed, None, round(truth, 9))


def noise(rng, n):
    return rng.normal(0, 0.5, n)


def strip(length, profile, rng, n=20_000):
    """Units within 1 of a straight border."""
    coords = rng.uniform([-length / 2, -1], [length / 2, 1], (n, 2))
    return with_profile(profile, coords, coords[:, 1], 0.5 * field(coords, rng) + noise(rng, n))


def zones(count, profile, rng, n=20_000):
    """Discs of radius 1, far apart, each with its own level, and units within 2 of its centre."""
    zone, columns = np.arange(n) % count, int(np.ceil(count**0.5))
    centres = 20 * np.column_stack(np.divmod(np.arange(count), columns))
    centres = centres + rng.uniform(-5, 5, (count, 2))
    radius, angle = 2 * np.sqrt(rng.random(n)), rng.uniform(0, 2 * np.pi, n)
    coords = centres[zone] + radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])
    return with_profile(profile, coords, 1 - radius, rng.normal(size=count)[zone] + noise(rng, n))


def narrow(speed, profile, rng, n=50_000):
    """A square, with a profile that is many times narrower than the data."""
    coords = rng.uniform(-1, 1, (n, 2))
    rest = 0.2 * field(coords, rng) + noise(rng, n)
    return with_profile(profile, coords, speed * coords[:, 1], rest, coords[:, 1])


def distance_to(border, coords):
    """To the nearest of many lines."""
    lines = shapely.get_parts(border)
    tree = shapely.STRtree(lines)
    return tree.query_nearest(shapely.points(coords), return_distance=True, all_matches=False)[1]


def on_real(table, profile, is_treated, distance):
    """A real outcome, scaled to an sd of 1, plus the profile over twice the median distance."""
    coords, y = table[["x", "y"]].to_numpy(float), table["outcome"].to_numpy(float)
    signed = np.where(is_treated, 1, -1) * np.maximum(distance, 1e-9)
    rest = (y - y.mean()) / y.std()
    return with_profile(profile, coords, signed / (2 * np.median(distance)), rest, signed)


def patchwork(table, profile, rng, count=100):
    """The Voronoi cells of random units, of which a random half are treated."""
    coords = table[["x", "y"]].to_numpy(float)
    seeds = rng.choice(np.unique(coords, axis=0), count, replace=False)
    cells = shapely.get_parts(shapely.voronoi_polygons(shapely.multipoints(seeds), ordered=True))
    treated = rng.permutation(count) < count // 2
    sides = (shapely.union_all(cells[x]).boundary for x in (treated, ~treated))
    is_treated = treated[KDTree(seeds).query(coords)[1]]
    return on_real(table, profile, is_treated, distance_to(shapely.intersection(*sides), coords))


def with_both_profiles(maps):
    return {
        f"{name}, {profile.__name__}": partial(draw, profile)
        for name, draw in maps.items()
        for profile in (ramp, fading)
    }


LONG = with_both_profiles(
    {
        "long": partial(strip, 200),
        "longer": partial(strip, 1000),
        "zones": partial(zones, 200),
        "many zones": partial(zones, 1000),
    }
)
NARROW = {"narrow, ramp": partial(narrow, 10, ramp), "narrow, fading": partial(narrow, 15, fading)}


# Maps that were made up after the model was fixed.


def turned(table, rng):
    """A real set's coordinates, around a random unit and at a random angle."""
    coords, angle = table[["x", "y"]].to_numpy(float), rng.uniform(0, 2 * np.pi)
    rotation = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
    return (coords - coords[rng.integers(len(coords))]) @ rotation


def meander(coords, length, height):
    """Whether each point is above a sine wave of this wavelength, and its distance from it."""
    a = np.arange(coords[:, 0].min() - length, coords[:, 0].max() + length, length / 2000)
    line = np.column_stack([a, height * np.sin(2 * np.pi * a / length)])
    above = coords[:, 1] > height * np.sin(2 * np.pi * coords[:, 0] / length)
    return above, KDTree(line, leafsize=64, compact_nodes=False).query(coords)[0]


def parks(table, rng, count=60, radius=400):
    """Discs around random sales, which may overlap, and the sales within a radius of their edge."""
    coords = table[["x", "y"]].to_numpy(float)
    centres = shapely.multipoints(rng.choice(coords, count))
    land = centres.buffer(radius)
    distance = distance_to(land.boundary, coords)
    near = distance < radius
    return on_real(table[near], fading, shapely.contains_xy(land, *coords[near].T), distance[near])


def chessboard(table, rng, side=8000):
    """Every other square is treated."""
    square, within = np.divmod(turned(table, rng) + rng.uniform(0, side, 2), side)
    return on_real(
        table, ramp, square.sum(axis=1) % 2 == 0, np.minimum(within, side - within).min(1)
    )


def canal(table, rng, window=1000):
    """A winding line through a raster, and the cells near it."""
    above, distance = meander(turned(table, rng) + rng.uniform(-50, 50, 2), 4000, 1500)
    return on_real(
        table[distance < window], fading, *(x[distance < window] for x in (above, distance))
    )


def river_towns(rng, n=8000):
    """Towns of very different sizes along a long river, each with its own level, and wild noise."""
    centres = rng.uniform([-100, -1.5], [100, 1.5], (80, 2))
    sizes = 1 / np.arange(1, 81)
    town = rng.choice(80, n, p=sizes / sizes.sum())
    coords = centres[town] + rng.normal(0, 0.5, (n, 2))
    above, distance = meander(coords, 12, 1)
    rest = 0.5 * (field(coords, rng) + rng.normal(size=80)[town]) + 0.3 * rng.standard_t(3, n)
    return with_profile(ramp, coords, np.where(above, distance, -distance), rest)


def mixed_zones(rng, n=8000, count=150):
    """Discs whose radii differ thirtyfold. The effect fades over a share of each one's radius."""
    radii, zone = np.geomspace(0.1, 3, count), rng.integers(0, count, n)
    centres = 15 * np.column_stack(np.divmod(rng.permutation(count), 13))
    share, angle = 2 * np.sqrt(rng.random(n)), rng.uniform(0, 2 * np.pi, n)
    offsets = (share * radii[zone])[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])
    coords = centres[zone] + offsets
    rest = 0.5 * field(coords, rng) + noise(rng, n)
    return with_profile(fading, coords, 1 - share, rest, (1 - share) * radii[zone])


def crossing_slopes(rng, n=8000):
    """A long ring, across which the outcome climbs along some stretches and falls along others."""
    angle, b = rng.uniform(0, 2 * np.pi, n), rng.uniform(-1, 1, n)
    coords = (20 - b)[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])
    climb = (0.3 + np.sin(7 * angle)) * np.arctan(4 * b) / 2
    return with_profile(
        fading, coords, b, climb + (0.3 + 0.4 * np.cos(angle) ** 2) * rng.normal(size=n)
    )


def real_maps(sets, data_dir):
    """The patchworks, and the fresh maps on real data, from `no_jump.real_sets`."""
    canopy = pd.read_csv(Path(data_dir) / "portland/pixels.csv").rename(
        columns={"canopy": "outcome"}
    )
    fresh = {
        "parks in Lucas County": partial(parks, sets["Lucas County"]),
        "chessboard in NYC": partial(chessboard, sets["NYC homes, log"]),
        "canal in Portland": partial(canal, canopy),
    }
    return with_both_profiles({"patchwork": partial(patchwork, sets["Lucas County"])}), fresh


FRESH = {"river towns": river_towns, "mixed zones": mixed_zones, "crossing slopes": crossing_slopes}
