"""Maps that are not one short border through a square. Each function returns a `no_jump.Case`.

b is the signed distance to the border, and the noise has an sd of 0.5.
"""

from functools import partial

import numpy as np
import shapely
from no_jump import Case
from scipy.spatial import KDTree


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
    """Discs of radius 1, far apart, each with its own level and with units within 2 of its centre."""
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
