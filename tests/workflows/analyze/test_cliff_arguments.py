"""`result.arrays()` gives the cliff of `analyze` to the pure functions, in every design."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import georddjax as gx
from georddjax.methods.rischard import routes
from tests.support.cases import assert_close

SALES, DISTRICTS = gx.simulated_city(n=200)
RNG = np.random.default_rng(0)
NORTH = SALES.within(DISTRICTS.geometry[0]).to_numpy()
SALES["base"], SALES["village"] = RNG.integers(20, 200, 200), RNG.integers(0, 12, 200)
SALES["took"] = np.clip(RNG.normal(0.15 + 0.7 * NORTH, 0.1), 0, 1)
SALES["cases"] = RNG.poisson(SALES["base"] * 0.1 * 2.0**NORTH * RNG.lognormal(0, 0.2, 200))
SALES["votes"] = RNG.binomial(SALES["base"], expit(NORTH + RNG.normal(-0.5, 0.3, 200)))
SALES["voted"], SALES["house"] = RNG.random(200) < 0.2 + 0.6 * NORTH, np.arange(200)
YEARS = pd.concat([SALES.assign(year=year) for year in (1, 2)], ignore_index=True)
YEARS["log_price"] += 0.3 * np.tile(NORTH, 2) * YEARS["year"] + RNG.normal(0, 0.1, 400)
CROWDED = SALES.set_geometry(SALES.geometry.array[RNG.integers(0, 50, 200)])

KERNEL = gx.kernels.Matern12(0.5, 1500.0)
MODEL = gx.Model(KERNEL, 0.3, 10.0, 0.0, 0.2)
SEPARATE = gx.SeparateSides(MODEL, gx.kernels.Matern12(0.3, 900.0), 0.15)
POISSON = {"outcome": "cases", "family": "poisson", "exposure": "base"}


def extended(**options):
    return pytest.param(options, marks=pytest.mark.extended)


def run(sales=SALES, outcome="log_price", model=MODEL, **options):
    design = gx.Design.from_regions(sales, DISTRICTS, "district", "north", "south")
    covariates = ["floor_area", "kind"]
    return gx.analyze(design, outcome, covariates, False, robust=False, model=model, **options)


def assert_gives_the_cliff(result):
    arrays = result.arrays()
    assert {(type(x), x.dtype.name) for x in jax.tree.leaves(arrays)} == {(np.ndarray, "float64")}
    cliff = gx.cliff(result.model, **arrays)
    assert_close(cliff.mean, result.cliff["mean"].to_numpy())
    assert_close(np.sqrt(np.diagonal(cliff.cov)), result.cliff["sd"].to_numpy())
    assert_close(gx.late(cliff).p_value, result.effects.loc["inverse_variance", "p_value"])
    return arrays


def test_the_arrays_are_copies_of_the_rows_in_the_users_units():
    result = run(model=None, weights="base")
    arrays = assert_gives_the_cliff(result)
    centred = SALES["log_price"] - SALES["log_price"].mean()
    assert_close(arrays["treated"].y, centred[NORTH].to_numpy())
    places = SALES.get_coordinates()
    assert_close(arrays["control"].coords, (places - places.mean())[~NORTH].to_numpy(), atol=1e-6)
    for array in jax.tree.leaves(arrays):
        array[...] = 0
    assert_gives_the_cliff(result)


@pytest.mark.parametrize(
    "options",
    [
        {"fuzzy": "took"},
        extended(sales=YEARS, period="year", start=2, unit_id="house"),
        extended(cluster="village", model=MODEL.replace(sigma_cluster=0.1)),
        extended(window=1500, n_sentinels=7, model=MODEL.replace(sigma_trend=1e-4)),
        extended(model=SEPARATE),
        extended(model=gx.SharedSurface(MODEL, 10.0)),
        extended(model=gx.SharedSurface(MODEL, 10.0, KERNEL)),
    ],
)
def test_every_normal_design(options):
    assert_gives_the_cliff(run(**options))


@pytest.mark.extended
def test_shared_places_are_merged_only_if_their_rows_are_costly(monkeypatch):
    result = run(CROWDED, weights="base")
    assert "units at each place merged" in result.summary()
    rows = assert_gives_the_cliff(result)
    assert len(rows["treated"].y) + len(rows["control"].y) == 200
    monkeypatch.setattr(routes, "_COSTLY", 0)
    assert len(assert_gives_the_cliff(result)["treated"].y) < 50


@pytest.mark.extended
def test_the_approximate_route_gives_its_cells(monkeypatch):
    monkeypatch.setattr(routes, "LARGEST_EXACT", 50)
    monkeypatch.setattr(routes, "CELLS", 32)
    result = run()
    assert "Vecchia" in result.summary()
    cells = assert_gives_the_cliff(result)["treated"]
    assert len(cells.y) <= 32
    assert cells.weights.min() > 0


def assert_gives_the_log_ratios(result):
    cliff = gx.cliff(result.model, **result.arrays())
    for name, weights in (("inverse_variance", None), ("uniform", np.ones(100))):
        found, row = gx.late(cliff, weights), result.effects.loc[name]
        assert_close([np.exp(found.mean), found.p_value], [row["ratio"], row["p_value"]])


@pytest.mark.parametrize(
    "options",
    [
        POISSON,
        extended(**POISSON, method="approximate"),
        extended(outcome="votes", family="binomial", trials="base", model=SEPARATE),
    ],
)
def test_a_family_gives_its_working_outcomes(options):
    assert_gives_the_log_ratios(run(**options))


@pytest.mark.extended
def test_single_trials_name_a_fix_that_works():
    result = run(outcome="voted", family="binomial", model=MODEL.replace(sigma_noise=0))
    with pytest.raises(ValueError, match=r"model=result.model.replace\(sigma_noise=1e-6\)"):
        result.arrays()
    again = run(outcome="voted", family="binomial", model=result.model.replace(sigma_noise=1e-6))
    assert_close(again.effects.to_numpy(), result.effects.to_numpy())
    assert_gives_the_log_ratios(again)
