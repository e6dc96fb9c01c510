"""The binned plot, the map and the cliff, each alone."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import shapely

import georddjax as gx
from tests.support.cases import assert_close
from tests.support.towns import ORIGIN, design, estimate, town

TOWN = town().assign(street=lambda x: x["id"] // 2 % 20)
FIGURES = ["plot_profile", "plot_map", "plot_cliff"]


@pytest.fixture(scope="module")
def found():
    return estimate(TOWN)


def bins_of(ax):
    return np.vstack([bars.lines[0].get_xydata() for bars in ax.containers]).astype(float)


def assert_only_vectors(ax, folder):
    ax.figure.savefig(folder / "figure.svg")
    assert "<image" not in (folder / "figure.svg").read_text()


@pytest.mark.parametrize("name", FIGURES)
def test_each_is_drawn_on_the_users_axes_as_vectors(found, name, tmp_path):
    _, (ax, other) = plt.subplots(1, 2)
    assert getattr(found, name)(ax) is ax
    assert ax.has_data()
    assert not other.has_data()
    assert len(plt.get_fignums()) == 1
    assert_only_vectors(ax, tmp_path)
    with pytest.raises(TypeError, match="one matplotlib Axes"):
        getattr(found, name)(ax.figure)


def test_a_map_without_polygons_is_vectors_too(tmp_path):
    line = shapely.LineString(ORIGIN + np.array([[0, 0], [1000, 0]]))
    found = gx.estimate(gx.Design.from_border(TOWN, line, "north"), "y")
    assert_only_vectors(found.plot_map(), tmp_path)
    without_a_line = gx.estimate(gx.Design.from_distance(TOWN, "b"), "y")
    assert_only_vectors(without_a_line.plot_map(), tmp_path)


def test_the_bins_are_the_users_within_the_window(found):
    near = TOWN[TOWN["b"].abs() <= 250]
    sides = [near[near["north"] == side].sort_values("b")[["b", "y"]] for side in (1, 0)]
    expected = [x.mean(axis=0) for side in sides for x in np.array_split(side.to_numpy(), 4)]
    assert_close(bins_of(found.plot_profile(bins=4, window=250)), np.array(expected), 1e-6)


def test_the_bins_are_net_of_covariates_and_fixed_effects():
    more = 5 * TOWN["age"] + 10 * np.sin(TOWN["street"])
    plain, shifted = (
        estimate(TOWN.assign(y=y), "age", absorb=["street"]).plot_profile(window=500)
        for y in (TOWN["y"], TOWN["y"] + more - more.mean())
    )
    assert_close(bins_of(shifted), bins_of(plain), 0, 1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bins": 0}, "bins must be a whole number"),
        ({"bins": 2.5}, "bins must be a whole number"),
        ({"bins": 500}, "Use fewer"),
        ({"window": -1}, "positive"),
        ({"window": [100, 200]}, "one distance"),
        ({"window": 2}, "Widen it"),
    ],
)
def test_bad_arguments_leave_no_figure(found, options, message):
    with pytest.raises(ValueError, match=message):
        found.plot_profile(**options)
    assert not plt.get_fignums()


def test_a_design_from_distances_has_only_the_binned_plot():
    found = gx.estimate(gx.Design.from_distance(TOWN[["b", "y"]], "b"), "y")
    for draw in (found.plot_map, found.plot_cliff):
        with pytest.raises(ValueError, match="from regions"):
            draw()
    assert not plt.get_fignums()
    assert found.plot_profile().has_data()


@pytest.mark.extended
@pytest.mark.parametrize("robust", [True, False])
def test_an_analysis_draws_them_too(robust):
    result = gx.analyze(design(TOWN), "y", placebo=False, robust=robust)
    *_, cliff = (getattr(result, name)() for name in FIGURES)
    assert_close(cliff.lines[0].get_ydata(), result.cliff["mean"].to_numpy())
