import json

import geopandas as gpd
import jax
import numpy as np
import pandas as pd
import pytest
import shapely

import georddjax as gx
from georddjax.files.city import TRUE_EFFECT, simulated_city
from tests.support import dense
from tests.support.cases import assert_close, run_python
from tests.support.towns import values_of

COVARIATES = ["floor_area", "kind"]


def run(sales, districts, **options):
    design = gx.Design.from_regions(sales, districts, "district", "north", "south")
    options = {"outcome": "log_price", "covariates": COVARIATES, "placebo": False} | options
    return gx.analyze(design, **options)


@pytest.fixture(scope="module")
def result():
    with jax.enable_x64(False):  # analyze must turn it on for itself
        return run(*simulated_city(n=200), placebo=True)


def test_effects_equal_the_dense_formulas_at_the_fitted_model(result):
    design, sales = result.design, result.design.points
    area = sales["floor_area"].to_numpy()
    columns = np.column_stack([(area - area.mean()) / area.std(), pd.get_dummies(sales["kind"])])
    y = (sales["log_price"] - sales["log_price"].mean()).to_numpy()
    sides = [
        gx.Units(design.coords[rows], y[rows], columns[rows])
        for rows in (design.is_treated, ~design.is_treated)
    ]
    cliff = dense.cliff(result.model, *sides, result.cliff.get_coordinates().to_numpy())[:3]
    for name, weights in {"uniform": np.ones(100), "inverse_variance": None}.items():
        row = result.effects.loc[name, ["mean", "sd", "null_sd", "p_value"]]
        assert_close(list(row), dense.late(*cliff, weights), 1e-5)
    assert_close(result.cliff["mean"].to_numpy(), cliff[0], 1e-6)
    assert_close(result.log_likelihood, dense.log_likelihood(result.model, sides))


def test_the_interval_covers_the_truth(result):
    row = result.effects.loc["inverse_variance"]
    assert row["lower"] < TRUE_EFFECT < row["upper"]
    assert row["upper"] - row["mean"] == pytest.approx(1.959964 * row["sd"])


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_dollars_or_millions(city, result, factor):
    sales, districts = city
    sales = sales.assign(
        log_price=sales["log_price"] * factor, floor_area=sales["floor_area"] * 1e4
    )
    scaled = run(sales, districts).effects
    assert_close(scaled["p_value"].to_numpy(), result.effects["p_value"].to_numpy(), 1e-6)
    assert_close(scaled["mean"].to_numpy() / factor, result.effects["mean"].to_numpy(), 1e-6)


@pytest.mark.parametrize("crs", [4326, "+proj=utm +zone=31 +datum=WGS84 +units=ft"])
def test_degrees_or_feet(city, result, crs):
    again = run(*(layer.to_crs(crs) for layer in city))
    assert_close(again.effects["mean"].to_numpy(), result.effects["mean"].to_numpy(), 1e-3)
    assert again.cliff.crs == crs


def test_summary_and_figure(result):
    assert f"{result.effects.loc['uniform', 'mean']:.3f}" in result.summary()
    assert result.placebo.groupby("side").size().to_dict() == {"treated": 90, "control": 90}
    axes = {ax.get_title(): ax for ax in result.plot().axes}
    assert axes["Units"].get_xlabel() == "x (km)"
    drawn = axes["The jump along the border (method of Rischard et al.)"].lines[0].get_ydata()
    assert np.array_equal(drawn, result.cliff["mean"])


def test_missing_rows_are_dropped_only_on_request_and_then_counted(city):
    sales, districts = city
    sales.loc[[3, 7], "log_price"] = np.nan
    sales["unused"] = np.nan
    with pytest.raises(ValueError, match="missing values in 2 rows, first in row 3"):
        run(sales, districts)
    dropped = run(sales, districts, drop_missing=True)
    assert "Left out 2 rows with 'log_price' missing. [rule: missing]" in dropped.notes
    assert "Left out 2 rows" in dropped.summary()
    assert_close(
        dropped.effects.to_numpy(), run(sales.drop([3, 7]), districts).effects.to_numpy(), 1e-3
    )


def test_a_level_in_one_row_is_noted(city):
    misspelt = city[0].assign(kind=["terracd", *city[0]["kind"][1:]])
    notes = [note.text for note in values_of(misspelt, "log_price", ("kind",)).notes]
    assert notes == ["Levels found in one row only, which may be misspelt: 'kind=terracd'."]


def test_progress_shows_only_when_asked_or_watched(city, capsys):
    run(*city)
    assert capsys.readouterr().err == ""
    run(*city, progress=True)
    assert "Fitting" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"log_price": 3.0}, {}, "is constant"),
        ({"log_price": [-np.inf, *range(199)]}, {}, "infinite values in 1 row"),
        ({"log_price": ["sold", *range(199)]}, {}, "text in 1 row, first in row 0: 'sold'"),
        ({"floor_area": ["big", *range(199)]}, {}, "mostly numbers.*'big'"),
        ({"kind": [f"id{i}" for i in range(200)]}, {}, "200 levels"),
        ({"kind": "flat"}, {}, "'kind' is constant"),
        ({"log_price": pd.date_range("2020", periods=200)}, {}, "holds dates"),
        ({"w": -1.0}, {"weights": "w"}, "zero or positive"),
        ({}, {"outcome": "logprice"}, "Did you mean 'log_price'"),
        ({}, {"covariates": ["log_price"]}, "named twice"),
        ({}, {"kernel": "matern"}, "Did you mean 'matern"),
        ({}, {"level": 95}, "between 0 and 1"),
    ],
)
def test_bad_input(city, columns, options, message):
    with pytest.raises(ValueError, match=message):
        run(city[0].assign(**columns), city[1], **options)


def test_a_covariate_that_is_the_treatment(city, design):
    with pytest.raises(ValueError, match="only tells the sides apart"):
        run(city[0].assign(kind=design.is_treated), city[1])


@pytest.mark.extended
def test_an_outcome_without_spatial_pattern_converges(city, design):
    noise = np.random.default_rng(2).normal(size=200) * design.is_treated
    found = run(city[0].assign(log_price=noise), city[1], covariates=None)
    assert found.effects["p_value"].min() > 0.01


@pytest.mark.extended
def test_the_default_code_generator_gives_the_same_analysis(result):
    script = """if True:
        import json, georddjax as gx
        design = gx.Design.from_regions(*gx.simulated_city(n=200), "district", "north", "south")
        print(json.dumps(gx.analyze(design, "log_price", ["floor_area", "kind"]).to_dict()))
    """
    found, expected = json.loads(run_python("-c", script).stdout), result.to_dict()
    assert_close(found["effects"], expected["effects"], 1e-6)
    assert_close(
        pd.DataFrame(found["placebo"])["p_value"].array, result.placebo["p_value"].array, 1e-5
    )


def test_the_robust_estimate_is_the_pure_one_and_leads_the_summary(result):
    design, sales = result.design, result.design.points
    columns = np.column_stack([sales["floor_area"], sales["kind"] == "detached"])
    far = abs(gx.geometry.signed_distance(design.border, design.coords, design.is_treated))
    masks = design.is_treated, ~design.is_treated
    sides = [gx.Units(design.coords[m], sales["log_price"][m], columns[m]) for m in masks]
    assert_close(list(result.robust), gx.robust_late(*sides, [far[m] for m in masks]), 1e-5)
    assert f"robust estimate of the jump is {result.robust['mean']:.3f} (" in result.summary()[:99]

    (drawn,) = (ax for ax in result.plot().axes if ax.get_title().startswith("The jump ("))
    jump = next(line for line in drawn.lines if line.get_label().startswith("Jump"))
    assert_close(-np.diff(jump.get_ydata())[0], result.robust["mean"])


def test_without_the_robust_estimate_the_papers_tables_are_the_same(city, result):
    found = run(*city, robust=False)
    assert found.robust is None
    assert found.effects.equals(result.effects)
    assert "robust estimate" not in found.summary()
    assert "robust_mean" not in found.donut([0])


def test_a_slope_across_the_border_sets_the_methods_apart(city, design):
    signed = gx.geometry.signed_distance(design.border, design.coords, design.is_treated)
    y = np.tanh(signed / 500) + np.random.default_rng(0).normal(0, 0.25, 200)
    found = run(city[0].assign(log_price=y), city[1])
    assert found.effects["p_value"]["inverse_variance"] < 0.05 < found.robust["p_value"]
    assert any("disagree" in note for note in found.notes)


def test_units_at_one_distance_still_get_the_papers_method(city):
    sales = city[0].assign(north=np.arange(200) % 2 == 0)
    at = gpd.points_from_xy(sales.geometry.x, 5e6 + np.where(sales["north"], 50, -50))
    line = shapely.LineString([(5e5, 5e6), (506_000, 5e6)])
    design = gx.Design.from_border(sales.set_geometry(at, crs=sales.crs), line, "north")
    found = gx.analyze(design, "log_price", COVARIATES, False)
    assert found.robust is None
    assert "no robust estimate. All treated units lie at one distance" in found.summary()
    assert len(found.plot().axes) > 2
