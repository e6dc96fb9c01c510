"""`estimate`, and `analyze` on top of it."""

import json

import numpy as np
import pandas as pd
import pytest

import georddjax as gx
from georddjax._support.messages import length, rounded
from georddjax.cli.main import main
from georddjax.methods.rischard import fitting, sample
from tests.support.cases import HOSTILE, assert_close

SALES, DISTRICTS = gx.simulated_city(n=200)
RNG, NORTH = np.random.default_rng(0), SALES.within(DISTRICTS.geometry[0])
SALES = SALES.assign(
    north=NORTH,
    took=RNG.random(200) < 0.1 + 0.8 * NORTH,
    sold=RNG.random(200) < 0.3 + 0.3 * NORTH,
    agent=RNG.integers(0, 12, 200),
    rooms=RNG.integers(1, 5, 200),
    home=np.arange(200),
)
YEARS = pd.concat([SALES.assign(year=year) for year in (1, 2, 3)], ignore_index=True)
YEARS["log_price"] += RNG.normal(0, 0.1, 600) + 0.2 * YEARS["north"] * (YEARS["year"] == 3)


def design_of(table=SALES):
    return gx.Design.from_regions(table, DISTRICTS, "district", "north", "south")


def pure(design, y, rows=True):
    signed = gx.geometry.signed_distance(design.border, design.coords, design.is_treated)
    masks = [rows & side for side in (design.is_treated, ~design.is_treated)]
    sides = [gx.Units(design.coords[x], y.to_numpy()[x]) for x in masks]
    return list(vars(gx.robust_late(*sides, [abs(signed[x]) for x in masks])).values())


DESIGNS = {
    "plain": (SALES, "log_price", {}),
    "window": (SALES, "log_price", {"window": 1800, "weights": "rooms"}),
    "fuzzy": (SALES, "log_price", {"fuzzy": "took", "cluster": "agent"}),
    "binomial": (SALES, "sold", {"family": "binomial"}),
    "panel": (YEARS, "log_price", {"period": "year", "start": 3, "unit_id": "home"}),
}


@pytest.mark.parametrize(
    "name", [x if x == "plain" else pytest.param(x, marks=pytest.mark.extended) for x in DESIGNS]
)
def test_analyze_holds_the_same_estimate(name):
    table, outcome, options = DESIGNS[name]
    found = gx.estimate(design_of(table), outcome, **options)
    whole = gx.analyze(design_of(table), outcome, placebo=False, **options)
    assert whole.robust.equals(found.robust)
    assert whole.estimate.to_dict() == found.to_dict()


def test_a_window_is_the_pure_function_on_the_near_units_whatever_the_others_hold():
    design = design_of()
    near = abs(gx.geometry.signed_distance(design.border, design.coords, design.is_treated)) < 1500
    holed = SALES.assign(log_price=SALES["log_price"].where(near))
    found = gx.estimate(design_of(holed), "log_price", window=1500)
    assert_close(list(found.robust), pure(design, SALES["log_price"], near), 1e-6)
    told = f"{sum(near & NORTH)} treated and {sum(near & ~NORTH)} control units within 1,500 m"
    assert told in found.summary()


@pytest.mark.parametrize(
    ("window", "message"), [(20, "a window of 20 m holds .* Widen window"), (-1, "positive")]
)
def test_a_bad_window(window, message):
    with pytest.raises(ValueError, match=message):
        gx.estimate(design_of(), "log_price", window=window)


def test_the_checks_are_estimates_on_other_rows_or_outcomes():
    found, design = gx.estimate(design_of(), "log_price"), design_of()
    far = abs(gx.geometry.signed_distance(design.border, design.coords, design.is_treated)) >= 200
    without = gx.estimate(design_of(SALES[far]), "log_price").robust
    assert_close(list(found.donut([200]).iloc[0]), [*without, sum(~far)], 1e-6)
    area = gx.estimate(design, "floor_area").robust
    assert_close(list(found.balance(["floor_area"]).iloc[0, :5]), list(area), 1e-6)
    assert found.shifted_borders([800])["p_value"].min() > 0.01


@pytest.mark.extended
@pytest.mark.every_python
def test_the_headline_outlives_a_failed_fit(monkeypatch, tmp_path):
    def fail(*_):
        raise RuntimeError("The fit did not converge.")

    monkeypatch.setattr(fitting, "search", fail)
    whole = gx.analyze(design_of(), "log_price")
    assert whole.robust.equals(gx.estimate(design_of(), "log_price").robust)
    for read in (lambda: whole.effects, lambda: whole.model, whole.sensitivity):
        with pytest.raises(RuntimeError, match="missing. The fit did not converge") as error:
            read()
        assert any(str(error.value) in note for note in whole.notes)
    whole.save(tmp_path)
    assert json.loads((tmp_path / "results.json").read_text())["effects"] is None
    assert "did not converge" in (tmp_path / "report.html").read_text()
    with pytest.raises(RuntimeError, match="did not converge"):
        gx.analyze(design_of(), "log_price", robust=False)


def test_only_the_papers_method_limits_the_clusters(monkeypatch):
    monkeypatch.setattr(sample, "_MOST_CLUSTERS", 10)
    whole = gx.analyze(design_of(), "log_price", cluster="agent")
    assert whole.robust["lower"] < 0.25 < whole.robust["upper"]
    assert any("12 clusters" in note for note in whole.notes)


@pytest.mark.extended
@pytest.mark.every_python
def test_the_command_and_its_report(tmp_path, capsys):
    SALES.rename(columns={"log_price": HOSTILE}).to_parquet(points := tmp_path / "sales.parquet")
    DISTRICTS.to_file(regions := tmp_path / "districts.gpkg")
    words = f"estimate {points} {regions} --region-id district --treated north --control south"
    words += f" --window 1800 --no-cache --json --out {tmp_path}"
    assert main([*words.split(), "--outcome", HOSTILE]) == 0
    found = gx.estimate(design_of(), "log_price", window=1800)
    assert_close(json.loads(capsys.readouterr().out)["robust"], found.robust.to_dict(), 1e-8)
    assert_close(pd.read_csv(tmp_path / "donut.csv")["mean"].array, found.donut()["mean"].array)
    page = (tmp_path / "report.html").read_text()
    assert "<script" not in page
    assert "<h2>Shifted borders" in page
    assert not (tmp_path / "model.json").exists()


def test_legends_lie_outside_the_panels():
    figure = gx.estimate(design_of(), "log_price").plot()
    figure.draw_without_rendering()
    legends = [ax.get_legend().get_window_extent() for ax in figure.axes if ax.get_legend()]
    assert len(legends) >= 2
    assert not any(box.overlaps(ax.get_window_extent()) for box in legends for ax in figure.axes)


@pytest.mark.parametrize(
    ("value", "error", "shown"),
    [
        (0.123456, 0.0456, "0.123"),
        (12345.6, 789, "12,350"),
        (-0.0001, 0.2, "0.00"),
        (1.23456, 0.0996, "1.23"),
        (1.23456e-9, 2e-11, "1.235e-09"),
    ],
)
def test_digits_follow_the_error(value, error, shown):
    assert rounded(value, error) == shown


def test_long_distances():
    told = [length(*x) for x in ((350, "m"), (7160, "m"), (23_846, "ft"))]
    assert told == ["350 m", "7.16 km", "4.52 miles"]
