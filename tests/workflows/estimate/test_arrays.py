"""`found.arrays()` and `prior=` join the call that takes frames to the pure functions."""

import json

import geopandas as gpd
import jax
import numpy as np
import pandas as pd
import pytest

import georddjax as gx
from georddjax.cli.main import main
from tests.support import nyc_data
from tests.support.cases import assert_close, data_path

PRIOR = gx.RobustPrior(roughness=0.5, bend=3)


def assert_reproduced(found, rtol=1e-8):
    again = vars(gx.robust_late(**found.arrays()))
    assert_close([*again.values()], [*found.robust[[*again]]], rtol, 0)


@pytest.fixture
def panel(city):
    """Two years of counts with an exposure, in villages."""
    rng, (sales, districts) = np.random.default_rng(0), city
    sales = sales.assign(id=range(200), people=rng.uniform(1, 9, 200), village=np.arange(200) % 9)
    years = pd.concat([sales.assign(year=year) for year in (1, 2)], ignore_index=True)
    years["cases"] = rng.poisson(4 * years["people"])
    return gx.Design.from_regions(years, districts, "district", "north", "south")


def test_the_arrays_are_the_used_rows_in_the_users_units(city, design):
    found = gx.estimate(design, "log_price", window=2000)
    arrays, rows = found.arrays(), found.rows[found.rows["used"]]
    assert [*arrays] == ["treated", "control", "distances"]
    for side, distances in zip(("treated", "control"), arrays["distances"], strict=True):
        own = rows[rows["side"] == side]
        assert_close(arrays[side].y, city[0].loc[own.index, "log_price"].to_numpy())
        assert_close(distances, own["distance"].to_numpy(float))
    arrays["treated"].y[:] = 0  # the user's own copy
    assert found.arrays()["treated"].y.all()


def test_a_prior_and_a_level_are_among_the_arrays(design):
    found = gx.estimate(design, "log_price", prior=PRIOR, level=0.8)
    assert_reproduced(found)
    assert abs(found.robust["sd"] / gx.estimate(design, "log_price").robust["sd"] - 1) > 0.01
    assert "roughness times 0.5, bend times 3" in found.summary()
    assert found.settings["prior_bend"] == 3


@pytest.mark.extended
def test_changes_in_a_rate_with_clusters(panel):
    options = {"period": "year", "start": 2, "unit_id": "id", "cluster": "village", "prior": PRIOR}
    found = gx.estimate(panel, "cases", family="poisson", exposure="people", **options)
    assert found.arrays()["treated"].y.min() < 0
    assert_reproduced(found)


def test_the_prior_reaches_the_siblings_and_the_checks(city, design):
    found = gx.estimate(design, "log_price", prior=PRIOR)
    expected = found.robust["sd"]
    compared = gx.compare(design, "log_price", methods=["robust"], prior=PRIOR)
    every = gx.estimate_borders(*city, "district", "log_price", prior=PRIOR)
    assert "bend times 3" in compared.to_latex()
    assert "bend times 3" in every.summary()
    table, borders = compared.table, every.effects
    assert_close(
        [table["sd"][0], borders["sd"].iloc[0], found.donut([0])["sd"].iloc[0]],
        3 * [expected],
        1e-6,
    )
    with pytest.raises(ValueError, match="prior belongs to the method 'robust'"):
        gx.compare(design, "log_price", methods=["polynomial"], prior=PRIOR)
    with pytest.raises(TypeError, match=r"estimate\(...\).arrays\(\)"):
        jax.grad(lambda x: gx.estimate(design, "log_price", prior=gx.RobustPrior(x)))(1.0)


def test_the_prior_on_the_command_line(city, design, tmp_path, capsys):
    for name, layer in zip(("sales", "districts"), city, strict=True):
        layer.to_file(tmp_path / f"{name}.gpkg")
    words = ["estimate", str(tmp_path / "sales.gpkg"), str(tmp_path / "districts.gpkg"), "--json"]
    words += ["--outcome=log_price", "--region-id=district", "--treated=north", "--control=south"]
    words += ["--no-cache"]
    assert main([*words, "--prior", "roughness=0.5", "bend=3"]) == 0
    expected = gx.estimate(design, "log_price", prior=PRIOR).robust["sd"]
    assert_close(json.loads(capsys.readouterr().out)["robust"]["sd"], expected)
    assert main([*words, "--prior", "bends=3"]) != 0
    assert "Did you mean 'bend'" in capsys.readouterr().err


def points(name, crs, x="x", y="y", **options):
    table = pd.read_csv(data_path(name), **options)
    return gpd.GeoDataFrame(table, geometry=gpd.points_from_xy(table[x], table[y], crs=crs))


def nyc(**options):
    design = gx.Design.from_regions(*nyc_data.load(data_path("nyc")), "SchoolDist", 19, 27)
    return gx.estimate(design, "log_price", nyc_data.COVARIATES, **options)


def soho(**options):
    houses = points("soho/houses.csv", 27700).query("inconsistent_distance == 0")
    catchment = gpd.read_file(data_path("soho/catchment.geojson")).assign(name="in")
    design = gx.Design.from_regions(houses, catchment, "name", "in")
    return gx.estimate(
        design, "deaths", family="poisson", cluster="block", drop_missing=True, **options
    )


def swiss(**options):
    border = gpd.read_file(data_path("swiss/border.geojson"))
    design = gx.Design.from_border(points("swiss/units.csv", 2056), border, "vaud")
    outcome, uptake = "preference_for_leisure", "share_protestant"
    return gx.estimate(design, outcome, fuzzy=uptake, drop_missing=True, **options)


def iowa_illinois(**options):
    days = points("iowa_illinois/cases.csv", 4326, "longitude", "latitude", parse_dates=["date"])
    days = days[~days["date"].between("2020-03-22", "2020-04-15")]
    days = days.assign(illinois=days["state"] == "Illinois")
    border = gpd.read_file(data_path("iowa_illinois/border.geojson"))
    options |= {"period": "date", "start": "2020-03-22", "unit_id": "fips", "family": "poisson"}
    design = gx.Design.from_border(days, border, "illinois")
    return gx.estimate(design, "cumulative_cases", exposure="population", **options)


def portland(**options):
    zones = gpd.read_file(data_path("portland/zones.geojson"))
    design = gx.Design.from_regions(points("portland/pixels.csv", 5070), zones, "grade", "C", "B")
    return gx.estimate(design, "canopy", **options)


STUDIES = [nyc, soho, swiss, iowa_illinois, portland]


@pytest.mark.slow
@pytest.mark.parametrize("study", STUDIES)
def test_real_data_are_reproduced(study):
    assert_reproduced(study())


@pytest.mark.parametrize(
    "study",
    [
        pytest.param(x, marks=pytest.mark.extended if x is iowa_illinois else pytest.mark.slow)
        for x in STUDIES
    ],
)
def test_the_gradient_by_the_prior_is_the_slope_of_estimate(study):
    arrays, step = study().arrays(), 1e-4
    gradient = jax.grad(lambda prior: gx.robust_late(**arrays, prior=prior).mean)(gx.RobustPrior())
    for name, slope in vars(gradient).items():
        up, down = (study(prior=gx.RobustPrior(**{name: 1 + x})).robust for x in (step, -step))
        assert_close(slope, (up["mean"] - down["mean"]) / (2 * step), 1e-3, 1e-5 * up["sd"])
