"""Yes-or-no and count outcomes, periods and the density test, from frames and from files."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit

import georddjax as gx
from georddjax.cli.main import main
from georddjax.gp.fitting import Fit
from georddjax.methods.rischard import routes
from georddjax.options import Options
from georddjax.sample.choosing import choose
from tests.studies import outcome_study
from tests.support.cases import HOSTILE, assert_close, data_path

SALES, DISTRICTS = gx.simulated_city(n=200)
RNG = np.random.default_rng(0)
NORTH = SALES.within(DISTRICTS.geometry[0]).to_numpy()
SALES["base"] = RNG.integers(20, 200, 200)
FAR = (
    np.clip(SALES.distance(DISTRICTS.geometry[0].intersection(DISTRICTS.geometry[1])) / 2500, 0, 1)
    ** 2
)
RATES = 0.1 * 2.0**NORTH * np.exp(FAR * np.sin(SALES.geometry.x / 900))
SALES["cases"] = RNG.poisson(SALES["base"] * RATES * RNG.lognormal(-0.02, 0.2, 200))
SALES["votes"] = RNG.binomial(SALES["base"], expit(NORTH - 0.5 + FAR))
SALES["voted"] = np.where(RNG.random(200) < 0.2 + 0.6 * NORTH, "yes", "no")
SALES["house"] = np.arange(200)
# The jump of 0.25 lasts, and grows by 0.3 from 2003 on.
YEARS = pd.concat([SALES.assign(year=year) for year in range(2000, 2005)], ignore_index=True)
YEARS["log_price"] += 0.3 * np.tile(NORTH, 5) * (YEARS["year"] >= 2003) + 0.1 * YEARS["year"]
YEARS["log_price"] += RNG.normal(0, 0.1, 1000)
PANEL = {"period": "year", "start": 2003, "unit_id": "house"}
POISSON = {"family": "poisson", "exposure": "base"}


def run(outcome, sales=SALES, covariates=("floor_area", "kind"), placebo=False, **options):
    design = gx.Design.from_regions(sales, DISTRICTS, "district", "north", "south")
    return gx.analyze(design, outcome, covariates, placebo, **options)


def covers(row, truth, prefix=""):
    return (row[f"{prefix}lower"] < truth) & (truth < row[f"{prefix}upper"])


@pytest.fixture(scope="module")
def counted():
    return run("cases", placebo=True, n_angles=2, **POISSON)


@pytest.fixture(scope="module")
def changed():
    return run("log_price", YEARS, **PANEL)


@pytest.mark.extended
@pytest.mark.every_python
def test_counts_give_differences_in_rate_and_rate_ratios(counted):
    assert covers(counted.robust, 0.1)
    assert counted.robust["p_value"] < 1e-3
    assert covers(counted.ratio, 2)
    assert covers(counted.effects, 0.1).all()
    assert covers(counted.effects, 2, "ratio_").all()
    assert counted.effects["sd"].max() < 0.04
    assert covers(counted.cliff, 0.1, "band_").all()
    assert counted.model.sigma_noise == pytest.approx(0.2, abs=0.07)
    assert counted.placebo["sd"].between(0.002, 0.05).all()
    assert "cases per base" in counted.summary()
    assert "As a rate ratio" in counted.summary()


@pytest.mark.extended
def test_a_family_fit_that_does_not_converge_says_what_to_try(monkeypatch):
    def stalled(regions, start, *_):
        return Fit(start, 0.0, converged=False, steps=200)

    monkeypatch.setattr("georddjax.methods.rischard.fitting.search", stalled)
    with pytest.raises(RuntimeError, match="did not converge in 200 steps"):
        run("cases", robust=False, **POISSON)


@pytest.mark.extended
def test_a_fitted_family_model_can_be_reused_in_other_units_of_exposure(counted):
    per_hundred = SALES.assign(base=SALES["base"] / 100)
    again = run("cases", per_hundred, model=counted.model, **POISSON)
    assert_close(again.log_likelihood, counted.log_likelihood, 1e-6)
    assert_close(again.effects["mean"].array, 100 * counted.effects["mean"].array, 1e-3)
    assert_close(again.ratio.array, counted.ratio.array, 1e-5)


@pytest.mark.extended
def test_the_fit_in_turns_is_the_pure_fit(counted):
    x = np.column_stack([SALES["floor_area"], pd.get_dummies(SALES["kind"])]).astype(float)
    x[:, 0] /= x[:, 0].std()
    columns = (counted.design.coords, SALES["cases"] / SALES["base"], x - x.mean(0), SALES["base"])
    sides = [gx.Units(*(np.asarray(c)[rows] for c in columns)) for rows in (NORTH, ~NORTH)]
    fitted = gx.fit(counted.model, sides, family="poisson")
    assert fitted.log_likelihood == pytest.approx(counted.log_likelihood, abs=0.05)


@pytest.mark.extended
def test_binomial_outcomes_with_and_without_trials():
    shares = run("votes", family="binomial", trials="base")
    assert covers(shares.robust, expit(0.5) - expit(-0.5))
    assert covers(shares.ratio, np.e)
    assert covers(shares.effects, np.e, "ratio_").all()
    single = run("voted", covariates=None, family="binomial")
    assert covers(single.effects, 0.6).all()
    assert single.model.sigma_noise == 0
    assert not any("starts at 0" in note for note in single.notes)
    offsets = single.design.coords - single.design.coords.mean(axis=0)
    columns = (
        offsets,
        1.0 * (SALES["voted"] == "yes").to_numpy(),
        SALES.distance(single.design.border),
    )
    treated, control = ([np.asarray(x)[rows] for x in columns] for rows in (NORTH, ~NORTH))
    sides = gx.Units(*treated[:2]), gx.Units(*control[:2]), (treated[2], control[2])
    pure = gx.robust_late(*sides, family="binomial")
    assert_close(single.robust.array, np.array(jax.tree.leaves(pure)), 1e-3)


@pytest.mark.extended
def test_a_side_without_events_has_a_difference_and_no_ratio():
    found = run("cases", SALES.assign(cases=SALES["cases"] * NORTH), **POISSON)
    assert covers(found.robust, 0.2)
    assert covers(found.effects.loc["uniform"], 0.2)
    assert found.ratio is None
    assert "the control side has no events" in " ".join(found.notes)


@pytest.mark.extended
def test_a_balanced_panel_is_the_analysis_of_each_units_change(changed):
    means = YEARS.groupby(["house", YEARS["year"] >= 2003])["log_price"].mean().unstack()
    plain = run("change", SALES.assign(change=means[True] - means[False]))
    assert_close(changed.robust.array, plain.robust.array, 1e-5)
    assert_close(changed.effects.to_numpy(), plain.effects.to_numpy(), 1e-3, 1e-6)
    assert covers(changed.robust, 0.3)
    assert "the change in the jump" in changed.summary()


@pytest.mark.extended
def test_the_jump_in_each_period(changed):
    periods = changed.periods
    assert list(periods.index) == list(range(2000, 2005))
    assert covers(periods, 0.3 * periods["after"], "change_").all()
    one_year = run("log_price", YEARS[YEARS["year"] == 2001], model=changed.model)
    assert_close(periods.loc[2001, one_year.robust.index].array, one_year.robust.array, 1e-5)
    assert changed.pretrend_p_value > 0.05
    drawn = changed.plot_periods().axes[1].lines[1].get_ydata()
    assert_close(drawn, periods["change_mean"][periods["after"]].to_numpy())


@pytest.mark.extended
def test_a_jump_that_moves_before_the_start_is_seen():
    found = run("log_price", YEARS, **PANEL | {"start": 2004})
    assert "already changing before the start" in " ".join(found.notes)
    steeper = YEARS["log_price"] + 0.1 * np.tile(NORTH, 5) * (YEARS["year"] >= 2003)
    again = run("log_price", YEARS.assign(log_price=steeper), **PANEL | {"start": 2004})
    assert again.pretrend_p_value < min(1e-3, found.pretrend_p_value)


@pytest.mark.extended
def test_unbalanced_panels_and_cross_sections_with_dates():
    rng = np.random.default_rng(1)
    # Treated houses drop out of the dear last year, which must not read as a fall.
    late = np.tile(NORTH, 5) & (YEARS["year"] == 2004)
    gappy = YEARS[rng.random(1000) < np.where(late, 0.2, 0.8)]
    gappy = gappy.assign(log_price=gappy["log_price"] + 2.0 * (gappy["year"] == 2004))
    assert covers(run("log_price", gappy, **PANEL).robust, 0.3)
    sales = gx.simulated_city(n=800)[0]
    sales["sold"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 700, 800), "D")
    sales["log_price"] += 0.6 * sales.within(DISTRICTS.geometry[0]) * (sales["sold"] >= "2021")
    found = run("log_price", sales, period="sold", start="2021-01-01")
    assert covers(found.robust, 0.6)
    assert found.robust["sd"] < 0.15
    assert len(found.periods) == 24
    assert "Pooled 800 rows" in " ".join(found.notes)
    json.dumps(found.to_dict(), allow_nan=False)


@pytest.mark.extended
def test_the_density_test_finds_sorting_and_not_a_park():
    sales = gx.simulated_city(n=3000)[0]
    design = gx.Design.from_regions(sales, DISTRICTS, "district", "north", "south")
    near = design.is_treated & (sales.distance(design.border) < 600)
    park = sales[~(near & (sales.geometry.x < 504_000))]
    thinned = sales[design.is_treated | (np.arange(3000) % 2 == 0)]
    options = {
        "covariates": None,
        "robust": False,
        "model": gx.Model(gx.kernels.Matern12(1, 900), 1),
    }
    assert covers(run("log_price", park, **options).density_test(), 0)
    found = run("log_price", thinned, **options).density_test()
    assert covers(found, np.log(2))
    assert found["p_value"] < 0.05


@pytest.mark.slow
def test_families_in_every_check_with_other_options_and_on_the_approximate_route(
    counted, monkeypatch
):
    late = counted.effects.loc["inverse_variance"]
    assert counted.donut([0])["mean"].iloc[0] == pytest.approx(late["mean"], rel=0.05)
    assert counted.sensitivity().profile["mean"].between(0.05, 0.15).all()
    assert counted.shifted_borders([700])["sd"].between(0.002, 0.05).all()
    assert counted.residuals()["z"].std() == pytest.approx(1, abs=0.2)
    assert counted.power([0, late["null_sd"] * 1.96])["inverse_variance"].array == pytest.approx(
        [0.05, 0.5], abs=0.08
    )
    sales = SALES.assign(village=np.arange(200) % 9, took=RNG.random(200) < 0.05 + 0.9 * NORTH)
    shared = run("cases", sales, cluster="village", surfaces="constant_effect", **POISSON)
    assert covers(shared.effects, 2, "ratio_").all()
    assert covers(run("cases", sales, fuzzy="took", **POISSON).robust, 0.1 / 0.9)
    years = YEARS.assign(
        village=YEARS["house"] % 9, took=np.tile(sales["took"], 5) * (YEARS["year"] > 2002)
    )
    assert covers(
        run("log_price", years, fuzzy="took", cluster="village", **PANEL).robust, 0.3 / 0.9
    )
    monkeypatch.setattr(routes, "LARGEST_EXACT", 50)
    found = run("cases", placebo=True, n_angles=2, **POISSON)
    assert found.settings["method"] == "approximate"
    assert_close(*(x.effects[["mean", "sd"]].to_numpy() for x in (found, counted)), 0.05)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["even", "rare", "counts", "panel", "count-panel"])
def test_robust_intervals_cover(name):
    assert outcome_study.study(name, 300, 3)["covered"] >= 0.92


@pytest.mark.slow
@pytest.mark.parametrize("city", ["nyc", "lucas"])
@pytest.mark.parametrize(("test", "most"), [("median", 0.08), ("start", 0.08), ("density", 0.1)])
def test_size_on_fake_borders(test, most, city):
    data_path("")
    assert outcome_study.study(f"{test}-{city}", 300, 3)["rejected"] <= most


@pytest.mark.extended
@pytest.mark.parametrize(("control", "treated", "shift"), [(0.3, 0.5, 0.6), (0.5, 0.2, 0.85)])
def test_a_lasting_odds_ratio_is_no_change(control, treated, shift):
    odds = np.where(np.tile(NORTH, 5), logit(treated), logit(control)) + shift * (
        YEARS["year"] > 2002
    )
    table = YEARS.assign(y=np.round(1e6 * expit(odds)) + RNG.integers(-9, 9, 1000), n=10**6)
    changes = sample_of(table, family="binomial", trials="n", **PANEL).y
    assert abs(changes[NORTH].mean() - changes[~NORTH].mean()) < 1e-4


def sample_of(table, **options):
    design = gx.Design.from_regions(table, DISTRICTS, "district", "north", "south")
    return choose(design, Options("y", **options))


NEW_YEARS = pd.to_datetime(YEARS["year"].astype(str))


@pytest.mark.extended
@pytest.mark.parametrize(
    ("periods", "start"),
    [
        (NEW_YEARS.dt.tz_localize("Europe/Berlin"), "2003-01-01"),
        (NEW_YEARS.dt.tz_localize("Europe/Berlin"), "2002-12-31T23:00:00Z"),
        (NEW_YEARS.dt.strftime("%Y-%m-%dT00:00:00+01:00"), "2003-01-01"),
        (NEW_YEARS.dt.to_period("Y"), 2003),
        (NEW_YEARS.dt.strftime("%Y-%m"), "2002-07"),
        ((YEARS["year"] + 0.1).astype("float32").astype(float), 2003.1),
        (YEARS["year"].astype("category"), "2003"),
    ],
)
def test_the_start_is_the_first_period_after(periods, start):
    table = YEARS.assign(y=YEARS["log_price"], year=periods)
    assert sample_of(table, **PANEL | {"start": start}).start == 3


@pytest.mark.extended
def test_reused_ids_and_clusters_of_one_unit_are_noted():
    table = YEARS.assign(y=YEARS["log_price"])
    sample = sample_of(table, cluster="house", **PANEL)
    assert sample.clusters is None
    assert len(sample.notes) == 1
    table["house"] = (
        table.sample(frac=1, random_state=0)
        .groupby(["year", table["house"].map(dict(enumerate(NORTH)))])
        .cumcount()
    )
    table["house"] += 1000 * np.tile(NORTH, 5)
    assert "lie far apart" in sample_of(table, **PANEL).notes[0].text


def spoilt(table, name, value, row=7):
    return table.assign(**{name: table[name].mask(table.index == row, value)})


@pytest.mark.extended
@pytest.mark.parametrize(
    ("outcome", "table", "options", "message"),
    [
        ("cases", SALES, {"family": "binomial"}, r"neither 0 nor 1 in \d+ rows: row 0 .*trials"),
        ("cases", spoilt(SALES, "cases", -2), POISSON, r"negative in 1 row: row 7 \(-2\)"),
        (
            "votes",
            spoilt(SALES, "votes", 0.5),
            {"family": "binomial", "trials": "base"},
            "not a whole number in 1 row: row 7",
        ),
        (
            "cases",
            spoilt(SALES, "base", 0, 2),
            POISSON,
            "positive where 'base' is 0 in 1 row: row 2",
        ),
        ("cases", spoilt(SALES, "base", -1), POISSON, "'base' is negative in 1 row: row 7"),
        (
            "votes",
            spoilt(SALES, "votes", 999),
            {"family": "binomial", "trials": "base"},
            "exceeds its trials, 'base', in 1 row: row 7",
        ),
        ("cases", SALES, {"exposure": "base"}, 'exposure goes with family="poisson"'),
        ("cases", SALES, {"family": "poison"}, "Did you mean 'poisson'"),
        ("cases", YEARS, PANEL | {"start": 2000}, "No period is before .* 2000 in row 0 to 2004"),
        ("cases", YEARS, PANEL | {"start": 2005}, "No period is at or after the start"),
        ("cases", YEARS, PANEL | {"start": "2003-01-01"}, "must be a number like those in 'year'"),
        ("cases", YEARS.assign(year="long ago"), PANEL, "'year' is not a time in 1,000 rows"),
        ("log_price", YEARS, PANEL | {"fuzzy": "voted"}, "change in voted is the same everywhere"),
        ("cases", YEARS, {"period": "year"}, "period needs start"),
        ("cases", YEARS, {"unit_id": "house"}, "unit_id needs period"),
        ("cases", YEARS, PANEL, "change in cases is the same everywhere"),
        (
            "log_price",
            spoilt(YEARS, "year", 2001),
            PANEL,
            "more than once .* 2 rows: row 7 .*row 207",
        ),
        (
            "log_price",
            spoilt(YEARS, "geometry", SALES.geometry[NORTH[7] != NORTH].iloc[0]),
            PANEL,
            "changes side, in 5 rows: row 7",
        ),
    ],
)
def test_bad_input(outcome, table, options, message):
    with pytest.raises(ValueError, match=message):
        run(outcome, table, **options)


@pytest.mark.extended
def test_the_command_takes_every_option_and_reports_it(capsys, tmp_path):
    rate = 0.1 * 2.0 ** np.tile(NORTH, 5) * np.where(YEARS["year"] > 2002, 1.5, 1)
    table = YEARS.assign(
        cases=RNG.poisson(YEARS["base"] * rate), day=YEARS["year"].map("{}-06-30".format)
    )
    table.rename(columns={"cases": HOSTILE}).to_file(tmp_path / "points.geojson")
    DISTRICTS.to_file(tmp_path / "regions.gpkg")
    flags = "--region-id district --treated north --control south --family poisson --exposure base "
    flags += "--period day --start 2003-01-01 --unit-id house --density-test --no-placebo "
    flags += "--no-sensitivity --no-cache --json"
    files = [str(tmp_path / name) for name in ("points.geojson", "regions.gpkg")]
    main(["analyze", *files, "--outcome", HOSTILE, *flags.split(), "--out", str(tmp_path / "out")])
    printed = json.loads(capsys.readouterr().out)
    # The lasting ratio of 2 makes the difference grow with the rates, which is no effect.
    assert covers(printed["robust"], 0)
    assert printed["robust"]["upper"] < 0.05
    assert covers(printed["ratio"], 1)
    assert covers(printed["density_test"], 0)
    assert [row["period"] for row in printed["periods"]][:2] == ["2000-06-30", "2001-06-30"]
    report = (tmp_path / "out" / "report.html").read_text()
    assert "Sorting" in report
    assert "<script>" not in report
    assert all(
        (tmp_path / "out" / name).exists() for name in ("periods.png", "periods.csv", "ratio.csv")
    )
