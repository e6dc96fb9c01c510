"""Data that used to mislead silently give the clean data's result, or a warning."""

import geopandas as gpd
import jax
import numpy as np
import pandas as pd
import pytest
import shapely

import georddjax as gx
from georddjax._support.messages import rounded
from georddjax.checks.outliers import suspects
from tests.support.cases import assert_close, case, data_path

LINE = shapely.LineString([(5e5, 5e6), (504_000, 5e6)])


def town(seed=0, n=200, surface=0.3):
    """Units along 4 km of border, with a jump of 0.5."""
    rng = np.random.default_rng(seed)
    a, b = rng.uniform([0, -2000], [4000, 2000], (n, 2)).T
    y = surface * (np.sin(a / 700) + np.cos(b / 900)) + 0.5 * (b > 0) + rng.normal(0, 0.2, n)
    at = gpd.points_from_xy(a + 5e5, b + 5e6, crs=32631)
    return gpd.GeoDataFrame({"y": y, "north": b > 0, "far": abs(b)}, geometry=at)


def run(points, line=LINE, **options):
    return gx.analyze(gx.Design.from_border(points, line, "north"), "y", placebo=False, **options)


def warnings_of(result):
    return [note for note in result.notes if note.startswith("Warning") and "cliff" not in note]


@pytest.fixture(scope="module")
def clean():
    return run(town())


@pytest.mark.parametrize(("rank", "robust"), [([0], True), ([0, 3, 4], False), ([150], True)])
def test_rows_that_steer_the_result_are_named_with_the_estimate_without_them(rank, robust):
    points = town()
    rows = points["far"].sort_values().index[rank]
    points.loc[rows, "y"] = -99
    (note,) = (note for note in run(points, robust=robust).notes if "steer" in note)
    without = run(points.drop(rows))
    assert all(f"row {row} (-99)" in note for row in rows)
    late = without.effects.loc["inverse_variance"]
    assert f"LATE is {rounded(late['mean'], late['sd'])} " in note
    assert (f"estimate is {rounded(*without.robust[['mean', 'sd']])} " in note) == robust


@pytest.mark.parametrize("kind", ["normal", "rare", "counts"])
def test_ordinary_outcomes_have_no_suspects(kind):
    rng, found = np.random.default_rng(0), 0
    for _ in range(50):
        coords = rng.uniform(-1, 1, (250, 2))
        y = {"normal": rng.normal(size=250), "rare": rng.random(250) < 0.04}.get(kind)
        units = gx.Units(
            coords, 1.0 * (rng.poisson(0.7, 250) if y is None else y), None, np.ones(250)
        )
        found += suspects(units, abs(coords[:, 1]), coords[:, 1] > 0).any()
    assert found <= 1


def test_every_row_twice_gives_the_clean_result(clean):
    twice = run(pd.concat([town(), town()], ignore_index=True))
    assert_close(twice.effects.to_numpy(), clean.effects.to_numpy(), 1e-6)
    assert any("200 rows that repeat" in note for note in twice.notes)


def test_a_patch_of_codes_and_a_code_among_rare_events_are_found_and_nothing_else():
    points = town()
    coords, north = points.get_coordinates().to_numpy(), points["north"].to_numpy()
    patch = np.argsort(np.where(north, points.distance(LINE.centroid), np.inf))[:12]
    for y, rows in (
        (points["y"].to_numpy().copy(), patch),
        (1.0 * (np.arange(200) < 3), patch[:1]),
    ):
        y[rows] = -99
        found = suspects(gx.Units(coords, y, None, np.ones(200)), points["far"].to_numpy(), north)
        assert set(np.flatnonzero(found)) == set(rows)


@pytest.mark.slow
@pytest.mark.parametrize("role", ["fuzzy", "covariates"])
def test_a_code_in_the_uptake_or_a_covariate_is_named(role):
    points = town()
    z = points["north"] + np.random.default_rng(0).normal(0, 0.3, 200)
    points, row = points.assign(y=points["y"] + 3 * z, z=z), points["far"].idxmin()
    points.loc[row, "z"] = -999
    assert any(f"row {row} (-999)" in note for note in warnings_of(run(points, **{role: "z"})))


def test_the_absence_of_a_rare_event_counts_in_the_estimates_and_not_in_the_fit():
    houses = town(n=180)
    houses["y"] = np.where(np.random.default_rng(0).random(180) < 0.2, houses["y"], 0)
    flats = houses[houses["y"] == 0].iloc[np.repeat(range(5), 4)]
    found, once = run(pd.concat([houses, flats], ignore_index=True)), run(houses)
    assert sum(found.to_dict()["units"].values()) == 200
    assert found.model.sigma_noise == pytest.approx(once.model.sigma_noise, rel=0.01)
    assert any("fitted without 20 rows" in note for note in found.notes)


@pytest.mark.slow
def test_equal_deaths_at_one_place_do_not_collapse_the_fit_in_soho():
    houses = pd.read_csv(data_path("soho/houses.csv")).dropna(subset="deaths")
    houses = houses.query("inconsistent_distance == 0")
    houses = gpd.GeoDataFrame(houses, geometry=gpd.points_from_xy(houses.x, houses.y, crs=27700))
    line = gpd.read_file(data_path("soho/catchment.geojson")).boundary
    found = gx.analyze(gx.Design.from_border(houses, line, "inside"), "deaths", placebo=False)
    assert found.model.kernel.lengthscale == pytest.approx(18, rel=0.2)  # one row a place, dense
    assert found.robust["lower"] < 0.3 < found.robust["upper"] < 0.7
    assert any("disagree" in note for note in found.notes)


def test_empty_border_costs_no_precision(clean):
    found = run(town(), shapely.LineString([(3e5, 5e6), (7e5, 5e6)]))
    assert_close(
        found.effects[["mean", "sd"]].to_numpy(), clean.effects[["mean", "sd"]].to_numpy(), 0.03
    )
    assert any("have units beside them" in note for note in found.notes)


def test_two_towns_far_apart_each_get_their_sentinels():
    far = town(1, 100)
    points = pd.concat([town(0, 100), far.set_geometry(far.translate(1e5))], ignore_index=True)
    x = run(points, shapely.LineString([(3e5, 5e6), (7e5, 5e6)])).cliff.geometry.x
    assert np.all(x.between(5e5, 504_000) | x.between(6e5, 604_000))
    assert 45 <= np.sum(x < 55e4) <= 55


def test_a_fit_that_ends_at_an_edge_is_noted(clean):
    points = town()
    exact = run(points.assign(y=np.sin(points.geometry.x / 700) + points["north"]))
    assert any("the noise vanished" in note for note in warnings_of(exact))
    held = run(points, kernel=gx.kernels.Matern12(0.0, 1000.0))
    assert any("kernel.sigma starts at 0" in note for note in warnings_of(held))
    assert clean.notes == []


def test_the_pure_fit_warns_of_a_scale_held_at_0():
    c = case()
    with pytest.warns(UserWarning, match="sigma_noise starts at 0"):
        gx.fit(c.model.replace(sigma_noise=0.0), c.sides)


def test_a_mesh_that_is_also_the_ambient_one(clean):
    mesh = jax.make_mesh((1,), ("d",))
    with jax.set_mesh(mesh):
        assert_close(run(town(), mesh=mesh).effects.to_numpy(), clean.effects.to_numpy(), 1e-6)


@pytest.mark.slow
def test_the_warnings_are_silent_on_clean_data():
    warned = [warnings_of(run(town(seed, surface=seed % 2 * 0.3))) for seed in range(100)]
    assert sum(map(bool, warned)) <= 5
