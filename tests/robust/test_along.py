"""The robust cliff, placebo sweep, sensitivity and power."""

import jax
import numpy as np
import pytest

import georddjax as gx
from georddjax.checks.falsification import usual_rejections
from tests.support.cases import assert_close, assert_gradient, case
from tests.support.towns import PANEL, estimate, town, years

SIDES = case(sizes=(24, 24)).sides
FAR = [abs(units.coords[:, 1]) for units in SIDES]
LINE = np.column_stack([np.linspace(0, 2, 9), np.zeros(9)])


def humped():
    table = town(jump=0)
    return table.assign(y=table["y"] + table["north"] * np.exp(-(((table["a"] - 500) / 200) ** 2)))


def test_the_band_holds_a_hump_and_the_test_finds_it():
    found = estimate(humped())
    cliff = found.cliff()
    truth = np.exp(-(((cliff.geometry.x - 500_500) / 200) ** 2))
    assert ((cliff["band_lower"] < truth) & (truth < cliff["band_upper"])).all()
    assert (cliff["band_lower"] < cliff["lower"]).all()
    assert np.corrcoef(truth, cliff["mean"])[0, 1] > 0.95
    assert found.homogeneity_test()["p_value"] < 0.01 < estimate(town()).homogeneity_test().item()


def test_averages_are_weighted_means_of_the_cliff():
    found = estimate(humped())
    cliff = found.cliff()
    table = found.averages({"west": lambda x: x["distance"] < 500, "one": np.eye(100)[30]})
    assert len(table) == 8
    expected = [cliff["mean"].mean(), cliff["mean"][:50].mean(), cliff["mean"][30], cliff["sd"][30]]
    assert_close([*table["mean"][["uniform", "west", "one"]], table["sd"]["one"]], expected, 1e-6)
    assert table["sd"].idxmin() == "inverse_variance"


@pytest.mark.extended
@pytest.mark.every_python
def test_each_placebo_is_close_to_its_own_estimate():
    table = town(jump=0)
    units = gx.Units(table[["a", "b"]].to_numpy(), table["y"].to_numpy())
    splits = gx.geometry.placebo_splits(units.coords, [0, 50, 120], 2)
    swept = gx.robust_placebo(units, splits)
    for index, (rows, (start, end)) in enumerate(
        zip(splits.treated, splits.sentinels, strict=True)
    ):
        across = np.array([[0, -1], [1, 0]]) @ (end - start) / np.linalg.norm(end - start)
        sides = [gx.Units(units.coords[x], units.y[x]) for x in (rows, ~rows)]
        alone = gx.robust_late(*sides, [abs((x.coords - start) @ across) for x in sides])
        assert abs(swept.mean[index] - alone.mean) < 0.25 * alone.sd
        assert swept.sd[index] == pytest.approx(float(alone.sd), rel=0.15)


@pytest.mark.parametrize("agreement", [0.0, 0.9])
def test_the_usual_rejections_are_those_of_a_simulation(agreement):
    rng, lags = np.random.default_rng(0), np.abs(np.subtract.outer(*2 * [np.arange(90)]))
    z = rng.multivariate_normal(np.zeros(90), agreement ** np.minimum(lags, 90 - lags), 2000)
    simulated = np.quantile(np.sum(abs(z) > 1.96, axis=1), 0.95)
    assert np.median([usual_rejections(x, 0.05) for x in z[:20]]) == pytest.approx(simulated, abs=2)


def test_the_default_prior_is_the_headline():
    assert_close(gx.robust_late(*SIDES, FAR, prior=gx.RobustPrior()), gx.robust_late(*SIDES, FAR))
    with pytest.raises(ValueError, match="prior.bend"):
        gx.robust_late(*SIDES, FAR, prior=gx.RobustPrior(bend=0))


SPLITS = gx.geometry.placebo_splits(SIDES[0].coords, [0, 90], 2)
BY_PRIOR = {
    "late": lambda prior: gx.robust_late(*SIDES, FAR, prior=prior).upper,
    "cliff": lambda prior: gx.robust_cliff(*SIDES, FAR, LINE, prior=prior).band_upper.sum(),
    "placebo": lambda prior: gx.robust_placebo(SIDES[0], SPLITS, prior=prior).p_value.sum(),
}


@pytest.mark.extended
@pytest.mark.parametrize("name", BY_PRIOR)
def test_gradients_by_the_prior(name):
    assert_gradient(BY_PRIOR[name], gx.RobustPrior(1.2, 0.8, 1.1, 0.9), 2e-3, 1e-5)


def test_influence_is_the_change_on_leaving_a_unit_out():
    table = town(noise=0.3)
    found = estimate(table)
    report = found.sensitivity()
    influence = report.influence["influence"]
    rows = influence.abs().nlargest(4).index
    changes = [found.robust["mean"] - estimate(table.drop(row)).robust["mean"] for row in rows]
    assert_close(influence[rows].to_numpy(), np.array(changes), 0.25, 0.03 * found.robust["sd"])
    window = report.windows.index[3]
    assert_close(
        report.windows["mean"][window], estimate(table, window=window).robust["mean"], 1e-5
    )
    assert report.verdict().startswith("The jump is significant at 0.05")


@pytest.mark.parametrize("n", [200, 700])
def test_the_profile_is_the_estimate_under_each_prior(n):
    table = town(n=n, noise=0.3)
    profile = estimate(table, prior=gx.RobustPrior(bend=2)).sensitivity().profile
    for name, factor, *row in profile.query("factor == 0.25").itertuples(index=False):
        prior = {"bend": 2} | {name: factor * (2 if name == "bend" else 1)}
        assert_close(np.array(row), estimate(table, prior=gx.RobustPrior(**prior)).robust.array)


@pytest.mark.slow
def test_power_is_that_of_a_simulation():
    table, rng = town(jump=0, noise=0), np.random.default_rng(1)
    runs = [estimate(table.assign(y=table["y"] + rng.normal(0, 0.3, 200))) for _ in range(200)]
    effects = [0.2, 0.35, 0.5]
    foretold = np.mean([found.power(effects)["power"] for found in runs], axis=0)
    # An effect moves an interval by its own size, as `test_robust.py` shows.
    lower, upper = np.array([found.robust[["lower", "upper"]] for found in runs]).T
    seen = [np.mean([lower + x > 0, upper - x < 0]) for x in effects]
    assert_close(foretold, np.array(seen), 0, 0.07)
    detectable = runs[0].power()["detectable_effect"].iloc[0]
    assert runs[0].power([detectable])["power"].item() == pytest.approx(0.8)


@pytest.mark.extended
def test_every_step_takes_a_family_clusters_periods_and_uptake_together():
    table, rng = years(), np.random.default_rng(0)
    table["took"] *= table["year"] >= 2003
    table["y"] = rng.poisson(20 * table["size"] * (1 + table["took"]))
    options = {"family": "poisson", "exposure": "size", "fuzzy": "took", "cluster": "agent"}
    found = estimate(table.assign(agent=table["id"] % 15), **options, **PANEL)
    jump = 20 * found.first_stage["mean"]
    cliff, placebos = found.cliff(), found.placebo(6)
    assert ((cliff["band_lower"] < jump) & (jump < cliff["band_upper"])).all()
    assert placebos["p_value"].min() > 0.005
    assert "not the effect of took" in placebos.attrs["notes"][-1]
    assert "not the effect of took" in found.sensitivity().summary()


@pytest.mark.extended
@pytest.mark.every_python
def test_mixed_precision_moves_no_z_and_falls_back_where_it_would():
    units = jax.tree.map(np.asarray, case(sizes=(200, 13)).treated.replace(covariates=None))
    splits = gx.geometry.placebo_splits(units.coords, [0, 40, 90], 20)
    for kernel, noise in ((gx.kernels.Matern12, 0.4), (gx.kernels.SquaredExponential, 1e-4)):
        model = gx.Model(kernel(1.0, 0.7), noise)
        exact, mixed = (gx.placebo(model, units, splits, **x) for x in ({}, {"precision": "mixed"}))
        assert_close(mixed.p_value, exact.p_value, 0, 1e-3)
        assert_close(mixed.mean, exact.mean, 0, 2e-3 * float(exact.sd.min()))


def test_the_binned_plots_curves_stop_where_the_data_do():
    table = town()
    table = table[(table["b"] < 0) | (table["b"] > 150)]
    ax = next(ax for ax in estimate(table).plot().axes if ax.get_title().startswith("The jump ("))
    curves = [line.get_xdata() for line in ax.lines if len(line.get_xdata()) == 60]
    assert 150 < curves[0].min() < curves[0].max() < table["b"].max()
    assert table["b"].min() < curves[1].min() < curves[1].max() == 0
