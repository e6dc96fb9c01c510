"""Gaps that pass for values, ids that are spelt in two ways, and rows that repeat on purpose."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import georddjax as gx
from georddjax.options import Options
from georddjax.sample.choosing import choose
from tests.support.cases import assert_close, data_path
from tests.support.towns import PANEL, design, located, town, years


def warned(table, **options):
    notes = choose(design(table), Options("y", **options)).notes
    return " ".join(note.text for note in notes if note.severity == "warning")


@pytest.mark.parametrize(
    ("gap", "value", "extent"),
    [
        ("north == 0", 0, "exactly 0 on the whole control side"),
        ("a < 400 and b > 0", 0, "exactly 0 over a block of about 2"),
        ("0 < b < 45", 0, "exactly 0 over a block of about"),
        ("a < 250 and b > 380", 0, "exactly 0 over a block of about 3%"),
        ("a > 750", 255, "exactly 255 over a block of about 2"),
        ("(a - 500) ** 2 + b**2 > 480**2", -1, "exactly −1 over a block"),
    ],
)
def test_a_constant_block_among_varied_values(gap, value, extent):
    table = town(n=2000).eval("y = y + 5")
    assert not warned(table)
    assert extent in warned(table.assign(y=table["y"].mask(table.eval(gap), value))).replace(
        "-", "−"
    )


def test_a_block_in_one_period_of_a_panel():
    table = years()
    table["y"] = table["y"].mask(table.eval("year == 2004 and north == 1"), 0)
    assert "exactly 0 on the whole treated side in period 2004" in warned(table, **PANEL)


@pytest.mark.parametrize("seed", range(4))
def test_censored_and_sparse_outcomes_are_ordinary(seed):
    table, rng = town(seed, n=2000, jump=0), np.random.default_rng(seed)
    rate = np.exp(8 * table["y"] - 6)
    sparse = rng.poisson(rate), 1 * (rng.random(2000) < rate)
    for y in (table["y"].clip(0.5), table["y"].round(), *sparse):
        assert "exactly" not in warned(table.assign(y=y))


@pytest.mark.parametrize("name", ["forestloss", "nightlights", "temperature", "treecover"])
def test_real_rasters_get_no_warning_of_gaps_or_classes(name):
    rasterio = pytest.importorskip("rasterio", reason="needs the extra `rasters`")
    with rasterio.open(path := data_path(f"rasters/{name}.tif")) as file:
        grid, crs, size = file.transform, file.crs, np.array(file.shape[::-1])
    rng = np.random.default_rng(0)
    for half in rng.integers(6, 40, 25):
        x, y = rng.integers(half, size - half)
        edges = [(x - half, y - half, x + half, y), (x - half, y, x + half, y + half)]
        boxes = [shapely.box(*grid @ box[:2], *grid @ box[2:]) for box in edges]
        regions = gpd.GeoDataFrame({"id": [1, 0]}, geometry=boxes, crs=crs)
        try:
            cells = gx.raster_units({"y": (path, 1)}, regions)
            at = gx.Design.from_regions(cells, regions, "id", 1, 0)
            notes = choose(at, Options("y")).notes
        except ValueError:  # all sea, or all dark
            continue
        assert not [x.text for x in notes if "exactly" in x.text or "classes" in x.text]


@pytest.mark.parametrize(
    "spellings",
    [("Köln", "Koln"), ("Łódź", "Lodz"), ("01001", "1001"), ("San Jose", "SAN  JOSÉ"), ("007", 7)],
)
@pytest.mark.parametrize("role", ["cluster", "absorb", "covariates"])
def test_ids_that_may_be_one(spellings, role):
    names = np.array([*spellings, *"abcdefghi"], object)
    table = town().assign(town=names[np.arange(200) % 11])
    options = {role: "town" if role == "cluster" else ("town",)}
    assert all(repr(str(x)).split()[0] in warned(table, **options) for x in spellings)
    assert "spell" not in warned(table[table["town"] != spellings[0]], **options)


def pairs(reach, periods=(2003,)):
    """Each northern county has a row for each of `reach` southern ones, as those have for it."""
    rng, north = np.random.default_rng(0), np.repeat([1, 0], 40)
    a, b = 10 + 24 * np.tile(np.arange(40), 2), (2 * north - 1) * rng.uniform(20, 400, 80)
    counties = pd.DataFrame({"id": np.arange(80), "a": a, "b": b, "north": north})
    ends = [(i, 40 + i + step) for i in range(40) for step in range(reach) if i + step < 40]
    tables = [
        counties.assign(year=year, y=0.5 * north * (year > 2002) + a / 300 + rng.normal(0, 0.2, 80))
        .iloc[np.ravel(ends)]
        .assign(pair=np.repeat(range(len(ends)), 2))
        for year in periods
    ]
    return located(pd.concat(tables, ignore_index=True))


def polynomial(table, **options):
    return gx.compare(design(table), "y", methods="polynomial", degree=0, **options)


@pytest.mark.extended
@pytest.mark.parametrize("reach", [2, 3])
def test_county_pairs_give_the_mean_difference_within_pairs(reach):
    table = pairs(reach)
    expected = table.pivot(index="pair", columns="north", values="y").diff(axis=1)[1].mean()
    found = polynomial(table, absorb="pair", cluster=["id", "pair"])
    assert found.rows["used"].all()
    assert_close(found.table["mean"][0], expected)
    assert "too narrow unless" in " ".join(polynomial(table, absorb="pair").notes)


@pytest.mark.extended
def test_a_panel_of_county_pairs_gives_the_mean_change_within_pairs():
    table = pairs(2, (2001, 2002, 2003, 2004)).eval("pair_year = 10_000 * pair + year")
    signed = table.eval("y * (2 * north - 1) * (2 * (year > 2002) - 1)")
    found = polynomial(table, absorb="pair_year", cluster="id", **PANEL).table
    assert_close(found["mean"][0], 4 * signed.mean())


@pytest.mark.extended
def test_the_bootstrap_of_a_panel_takes_its_units_as_clusters():
    table = years(effect=0.02)
    usual, drawn = (
        polynomial(table, cluster="id", bootstrap=x, **PANEL).table for x in (None, 999)
    )
    ends = [x.loc[0, ["lower", "upper"]].to_numpy(float) for x in (usual, drawn)]
    assert_close(*ends, 0, 0.3 * usual["sd"][0])
