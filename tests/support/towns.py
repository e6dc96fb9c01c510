"""Small tables with a known jump, which all share one compiled program."""

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

import georddjax as gx
from georddjax._support.messages import Notes
from georddjax.design.layout import Layout
from georddjax.design.maps import Plane
from georddjax.options import Options
from georddjax.sample.choosing import placed, read

CRS, ORIGIN = 32618, np.array([500_000, 4_000_000])
NORTH, SOUTH = (0, 0, 1000, 500), (0, -500, 1000, 0)


def regions(**shapes):
    shapes = shapes or {"north": shapely.box(*NORTH), "south": shapely.box(*SOUTH)}
    layer = gpd.GeoDataFrame({"name": [*shapes]}, geometry=[*shapes.values()], crs=CRS)
    return layer.set_geometry(layer.translate(*ORIGIN))


def located(table):
    places = gpd.points_from_xy(*(table[["a", "b"]].to_numpy() + ORIGIN).T, crs=CRS)
    return gpd.GeoDataFrame(table, geometry=places)


def town(seed=0, n=200, jump=1.0, noise=0.1):
    """Half of the units lie north of b = 0, and are treated."""
    rng, north = np.random.default_rng(seed), np.arange(n) % 2
    a, b = rng.uniform(1, 999, n), rng.uniform(1, 499, n) * (2 * north - 1)
    table = pd.DataFrame({"id": np.arange(n), "a": a, "b": b, "north": north})
    table["y"] = np.sin(a / 300) + b / 1000 + jump * north + rng.normal(0, noise, n)
    table["size"], table["age"] = rng.uniform(1, 4, n), rng.normal(size=n)
    table["took"] = 1.0 * (rng.random(n) < 0.1 + 0.8 * north)
    return located(table)


def years(seed=0, effect=1.0, periods=(2001, 2002, 2003, 2004), start=2003):
    """The same units in each period, with a lasting jump of 2 and a general trend."""
    rng, first = np.random.default_rng(seed), town(seed, jump=2.0)
    table = pd.concat([first.assign(year=year) for year in periods], ignore_index=True)
    table["y"] += effect * table["north"] * (table["year"] >= start) + (table["year"] - start) ** 2
    return table.assign(y=table["y"] + rng.normal(0, 0.05, len(table)))


PANEL = {"period": "year", "start": 2003, "unit_id": "id"}


def design(table, shapes=None):
    shapes = regions() if shapes is None else shapes
    return gx.Design.from_regions(table, shapes, "name", "north", "south")


def estimate(table, *covariates, shapes=None, **options):
    return gx.estimate(design(table, shapes), "y", covariates, **options)


def values_of(table, *roles, **options):
    """A table's columns as numbers, with no geography."""
    size = len(table)
    layout = Layout(table, Plane(None), np.zeros((size, 2)), np.arange(size) % 2, Notes())
    return read(placed(layout, None, Options(*roles, **options)))
