"""Designs whose effect differs along the border. Each function returns a `no_jump.Case`.

The truth is the mean effect over the units at the border. Most policies here remove a share of a
skewed outcome, so that the effect is largest where the noise is.
"""

from functools import cache, partial
from pathlib import Path

import numpy as np

from tests.studies import maps
from tests.studies.no_jump import Case


def along_a_line(rng, n, length):
    """Units within 1 of a straight border, and evenly spaced points of that border."""
    line = np.column_stack([length * ((np.arange(600) + 0.5) / 600 - 0.5), np.zeros(600)])
    return rng.uniform([-length / 2, -1], [length / 2, 1], (n, 2)), line


def share_removed(level, draw, share, rng, n=4000, length=40):
    """`draw(rng, means)` around `level(points, rng)`, of which the policy removes a share."""
    coords, line = along_a_line(rng, n, length)
    means, on_line = np.split(level(np.vstack([coords, line]), rng), [n])
    y = draw(rng, means * (1 - share * (coords[:, 1] > 0)))
    return Case(coords, 1.0 * y, coords[:, 1], None, -share * on_line.mean())


def lognormal(strength, base=1.0):
    return lambda points, rng: base * np.exp(strength * maps.field(points / 2, rng))


def hot_spot(start, hot, cold):
    return lambda points, _: np.where(points[:, 0] > start, hot, cold)


def gamma(rng, means):
    return rng.gamma(2, means / 2)


def yes_or_no(rng, chances):
    return rng.random(len(chances)) < chances


def counts(rng, means):
    return rng.poisson(means)


def noisy_half(rng):
    """The effect is 1 in the east, where the noise has an sd of 1, and 0 in the west, with 0.25."""
    coords = along_a_line(rng, 4000, 10)[0]
    east, treated = coords.T > 0
    y = 1.0 * east * treated + rng.normal(0, np.where(east, 1, 0.25))
    return Case(coords, y, coords[:, 1], None, 0.5)


def crowded(rng):
    """The effect is 1 in the east, which has four fifths of the units."""
    coords = along_a_line(rng, 4000, 10)[0]
    coords[:, 0] = abs(coords[:, 0]) * np.where(rng.random(4000) < 0.8, 1, -1)
    east, treated = coords.T > 0
    y = 1.0 * east * treated + 0.5 * maps.field(coords, rng) + rng.normal(0, 0.5, 4000)
    return Case(coords, y, coords[:, 1], None, 0.8)


def prices(table, rng):
    """The policy adds a fifth to real prices, on a patchwork. The truth uses the nearest 15%."""
    case, price = maps.patchwork(table, np.zeros_like, rng), np.exp(table["outcome"].to_numpy())
    price, distance = price / price.mean(), abs(case.signed)
    truth = 0.2 * price[distance <= np.quantile(distance, 0.15)].mean()
    return case._replace(y=price * (1 + 0.2 * (case.signed > 0)), truth=truth)


@cache
def raster(data_dir, name):
    """The row and column of each cell with data, and its value."""
    import rasterio

    with rasterio.open(Path(data_dir) / f"rasters/{name}.tif") as file:
        grid = file.read(1, masked=True).astype(float).filled(np.nan)
    has_data = np.isfinite(grid)
    values = grid[has_data]
    return 1.0 * np.argwhere(has_data), 1.0 * (values > 0) if name == "forestloss" else values


def around_a_cell(data_dir, name, rng, half_sides):
    """The cells in a rectangle at a random place and angle: their coordinates in it, and values."""
    cells, values = raster(data_dir, name)
    angle = rng.uniform(0, 2 * np.pi)
    rotation = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
    coords = (cells - rng.choice(cells) + rng.uniform(-0.5, 0.5, 2)) @ rotation
    inside = (abs(coords[:, 0]) < half_sides[0]) & (abs(coords[:, 1]) < half_sides[1])
    return coords[inside], values[inside]


def sampled(coords, values, signed, share, rng, n=4000):
    """n of the cells, over their sd. The truth uses all that lie within 2 of the border."""
    values, rows = values / values.std(), rng.choice(len(values), n, replace=False)
    y = values * (1 - share * (signed > 0))
    truth = -np.mean((share * values)[abs(signed) < 2])
    return Case(coords[rows], y[rows], signed[rows], None, truth)


def winding(data_dir, name, share, rng):
    """Cells within 20 of a winding border, 240 cells long."""
    while True:
        coords, values = around_a_cell(data_dir, name, rng, (120, 32))
        above, distance = maps.meander(coords, 120, 12)
        near = distance < 20
        if min(np.sum(near & above), np.sum(near & ~above)) > 3000 and values[near].std() > 0:
            signed = np.where(above, distance, -distance)
            return sampled(coords[near], values[near], signed[near], share, rng)


# Designs that were made up after the model was fixed.


def cooling_parks(data_dir, rng):
    """Nine discs of radius 12 remove 30% of the heat above the coolest cell of the map."""
    while True:
        coords, heat = around_a_cell(data_dir, "temperature", rng, (60, 60))
        if len(heat) > 12_000:
            signed = 12 - np.linalg.norm((coords + 20) % 40 - 20, axis=1)
            return sampled(coords, heat - heat.min(), signed, 0.3, rng)


def logged_squares(data_dir, rng):
    """Every other square, 40 cells wide, loses 40% of its tree cover."""
    while True:
        coords, cover = around_a_cell(data_dir, "treecover", rng, (80, 80))
        if len(cover) > 20_000 and cover.std() > 0:
            square, within = np.divmod(coords + 20, 40)
            sign = np.where(square.sum(axis=1) % 2, 1, -1)
            return sampled(coords, cover, sign * np.minimum(within, 40 - within).min(1), 0.4, rng)


def brighter_lights(data_dir, rng):
    """Every cell within 10 of a straight border, 150 cells long. The policy adds half."""
    while True:
        coords, lights = around_a_cell(data_dir, "nightlights", rng, (75, 10))
        if len(lights) > 2900:
            return sampled(coords, lights, coords[:, 1], -0.5, rng, len(lights))


def weighted_towns(rng):
    """Means of towns whose sizes differ a hundredfold. The effect grows with the size."""
    coords, sizes = along_a_line(rng, 3000, 20)[0], np.exp(rng.normal(0, 1.2, 3000))
    effect = 0.5 * sizes / (2 + sizes)
    noise = 0.5 * maps.field(coords, rng) + rng.normal(0, 0.7, 3000) / sizes**0.5
    y, truth = effect * (coords[:, 1] > 0) + noise, np.average(effect, weights=sizes)
    return Case(coords, y, coords[:, 1], None, truth, weights=sizes)


def policed_zones(rng, count=100):
    """Small discs whose levels of crime differ widely. The policy prevents 40% of it."""
    case, levels = maps.zones(count, np.zeros_like, rng, 4000), 2 * np.exp(rng.normal(size=count))
    y = counts(rng, levels[np.arange(4000) % count] * (1 - 0.4 * (case.signed > 0)))
    return case._replace(y=1.0 * y, truth=-0.4 * levels.mean())


def town_on_a_ring(rng):
    """A third of the units crowd in one town, where the level is fivefold. The effect fades."""
    in_town, b = rng.random(4000) < 1 / 3, rng.uniform(-1, 1, 4000)
    angle = np.where(in_town, rng.normal(0, 0.15, 4000), rng.uniform(-np.pi, np.pi, 4000))
    coords = (6 - b)[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])
    level = 1 + 4 * np.exp(-(angle**2) / 0.1)
    y = gamma(rng, level * (1 - 0.4 * np.exp(-abs(b) / 0.6) * (b > 0)))
    return Case(coords, y, b, None, -0.4 * level.mean())


FRESH = {
    "weighted towns": weighted_towns,
    "policed zones": policed_zones,
    "town on a ring": town_on_a_ring,
}
SIMULATED = {
    "skewed": partial(share_removed, lognormal(1), gamma, 0.3),
    "mild": partial(share_removed, lognormal(0.5), gamma, 0.3),
    "rare": partial(share_removed, lognormal(1, 0.04), yes_or_no, 0.5, n=16_000),
    "noisy half": noisy_half,
    "hot counts": partial(share_removed, hot_spot(3, 20, 1), counts, 0.5, length=10),
    "hot loss": partial(share_removed, hot_spot(5 / 3, 0.6, 0.01), yes_or_no, 0.8, length=10),
    "crowded": crowded,
}


def on_real_data(sets, data_dir):
    """From `no_jump.real_sets` and the rasters: those for choosing the model, and fresh ones."""
    fresh = {
        "cooling parks": partial(cooling_parks, data_dir),
        "logged squares": partial(logged_squares, data_dir),
        "brighter lights": partial(brighter_lights, data_dir),
    }
    return {
        "prices": partial(prices, sets["Lucas County"]),
        "night lights, halved": partial(winding, data_dir, "nightlights", 0.5),
        "forest loss, halved": partial(winding, data_dir, "forestloss", 0.5),
        "night lights, whole": partial(winding, data_dir, "nightlights", 0),
        "forest loss, whole": partial(winding, data_dir, "forestloss", 0),
        "tree cover, whole": partial(winding, data_dir, "treecover", 0),
    }, fresh
