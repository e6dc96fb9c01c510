"""The examples and the studies run as a user would run them, and print what the docs say."""

import re

import numpy as np
import pytest

from tests.support.cases import ROOT, data_path, run_python

pytestmark = pytest.mark.examples


@pytest.fixture
def run(tmp_path):
    """Runs an example or a study, and returns a function for the numbers after a label."""

    def start(script, *arguments):
        words = (
            [ROOT / "examples" / script]
            if script.endswith(".py")
            else ["-m", f"tests.studies.{script}"]
        )
        printed = run_python(*words, *arguments, cwd=tmp_path).stdout

        def after(label):
            rest = re.search(rf"{label}(.*)", printed, re.MULTILINE)[1].replace(",", "")
            return [float(x) for x in re.findall(r"-?\d+\.?\d*(?:e-\d+)?", rest)]

        return after

    return start


def test_nyc_school_districts(run, tmp_path):
    after = run("nyc_school_districts.py", data_path("nyc"))
    assert after("inverse_variance")[0] == pytest.approx(-0.1255, abs=1e-3)
    assert after("intercepts:")[0] == pytest.approx(-1459.5671, abs=1e-3)
    fitted = {"sigma ": 0.2196, "lengthscale": 18_650, "noise": 0.4269, "sigma_covariates": 0.1879}
    assert {name: after(name)[0] for name in fitted} == pytest.approx(fitted, rel=5e-3)
    assert (tmp_path / "nyc_school_districts.png").exists()


def test_nyc_all_borders(run):
    assert run("nyc_all_borders.py", data_path("nyc"))("log_price at") == [56]  # of 57 pairs


def test_mississippi_power(run):
    after = run("mississippi_power.py", data_path("mississippi"))
    for test in ("^likelihood_ratio", "^chi2", "^uncalibrated", "^late"):
        size, published_size, power, published_power = after(test)
        assert [size, power] == pytest.approx([published_size, published_power], abs=0.03)
    assert after("two dimensions")[0] == pytest.approx(0.36, abs=0.01)
    assert after("one dimension")[0] == pytest.approx(0.60, abs=0.01)


def test_wiggly_border(run):
    after = run("wiggly_border.py")
    drift = np.subtract(after("^25 "), after("^0 "))
    assert np.all(drift[:2] < -0.3)
    assert np.all(np.abs(drift[2:]) < np.abs(drift[:2]).min() / 4)


def test_custom_kernel(run):
    mean, sd, truth = run("custom_kernel.py")("LATE")
    assert abs(mean - truth) < 3 * sd


def test_own_estimator(run):
    after = run("own_estimator.py")
    assert 0.03 < after("calibrated test:")[0] < 0.07 < after("usual test:")[0]


def test_deep_kernel(run):
    after = run("deep_kernel.py", data_path("nyc"), "--steps", 8)
    (plain, null_sd, *_), deep = after("plain: LATE"), after("deep: LATE")[0]
    assert abs(deep - plain) < null_sd


def test_sensitivity(run):
    assert run("sensitivity.py")("p reaches")[0] == 0.05


def test_placebo_sweep(run):
    assert run("placebo_sweep.py")("mean under the model")[0] == pytest.approx(0.05, abs=0.015)


def test_nuts_agrees_with_laplace(run):
    after = run("nuts.py")
    assert after("nuts") == pytest.approx(after("laplace"), abs=0.01)


def test_county_unemployment(run):
    treated, control, length = run("county_unemployment.py")(r"MS\n.*robust estimate.*\n.*\n")
    assert (treated, control) == (67, 82)
    assert length == pytest.approx(530, rel=0.1)  # km


@pytest.mark.slow
def test_calibration(run):
    assert max(run("calibration", 200)("known hyperparameters")) < 0.13


@pytest.mark.slow
def test_spillover_simulation(run):
    after = run("spillover_simulation")
    for rho in (-0.5, 0.0, 0.5):
        gamma, _, total, _, *covered, _ = after(f"^ ?{rho} ")
        assert gamma == pytest.approx(2, abs=0.1)
        assert total == pytest.approx(2 / (1 - rho), rel=0.06)
        assert all(0.91 <= share <= 0.99 for share in covered)


def test_house_elections(run):
    after = run("house_elections.py", data_path("house"))
    assert after("^gamma")[0] == pytest.approx(9.14, abs=0.3)
    assert 0.36 <= after("^rho")[0] <= 0.42
    assert after("^total")[0] == pytest.approx(14.8, abs=0.7)


def test_commuting_zones(run, tmp_path):
    assert run("commuting_zones.py", data_path("chetty"))("whole map:")[0] == pytest.approx(
        28.9, rel=0.05
    )
    assert (tmp_path / "commuting_zones.png").exists()


@pytest.mark.slow
def test_svp_simulation(run):
    assert run("svp_simulation", 200)("kappa 1.0")[0] == pytest.approx(0.93, abs=0.065)


def test_size_study(run):
    after = run(
        "size_study",
        data_path(""),
        "--runs",
        8,
        "--methods",
        "robust",
        "papers",
        "--cases",
        "US counties",
        "ramp",
    )
    assert after("ramp +robust")[1] < 0.3 < after("ramp +papers")[1]
    assert 0.5 < after("US counties +robust")[-1] < 1.3


@pytest.mark.slow
def test_projections(run):
    after = run("projections", data_path(""), "--angles", 2)
    assert after("estimates span")[0] < 0.2
    assert after("placebo's sd is")[1] < 1.25


def test_swiss_religion(run):
    after = run("swiss_religion.py", data_path("swiss"))
    assert after("share_protestant jumps by")[0] == pytest.approx(0.71, abs=0.02)
    _, _, lower, upper, _ = after("effect of share_protestant is")
    assert lower < -13.46 < upper < 0


@pytest.mark.slow
def test_design_study(run):
    assert run("design_study", "fuzzy", "--runs", 20)("first stage 0.7:")[0] >= 0.8
    assert run("design_study", "clusters", "--runs", 5)("sd 0.0:")[-1] < 1.15


def test_soho_cholera(run):
    after = run("outcomes/soho_cholera.py", data_path(""))
    _, _, lower, upper, _ = after("of the jump is")
    assert lower < 0.29 < upper  # the difference in deaths within 15 m of the border
    _, _, lower, upper, _ = after("change in the jump is")
    assert lower < -0.032 < upper  # the dense robust estimate, with even noise
    for year, published in {"1853  False": -0.0408, "1864   True": -0.1185}.items():
        assert after(year)[1] < published < after(year)[2]


def test_iowa_illinois(run, tmp_path):
    _, _, lower, upper, _ = run("outcomes/iowa_illinois.py", data_path(""))("change in the jump is")
    assert lower < -4.71 < upper
    assert (tmp_path / "iowa_illinois.png").exists()


def test_replications(run):
    after = run("replications.py", data_path(""))
    published = {"Afghanistan, all": -0.077, "southeast": -0.155, "northwest": 0.032}
    published |= {"rent_1853, all": -0.0408, "rent_1864, all": -0.1185}
    found = {name: after(f"{name}: polynomial")[0] for name in published}
    assert found == pytest.approx(published, abs=5.1e-4)
    assert after("rent_1864, all: polynomial")[1] == pytest.approx(0.0678, rel=0.01)
    assert after("Switzerland, all: polynomial")[:2] == pytest.approx([-9.03, 2.22], abs=0.05)
    assert after("Africa, all: polynomial") == [0.0166, 0.0115]


def test_mezzogiorno(run, tmp_path):
    after = run("mezzogiorno.py", data_path(""))
    assert after("All years, as published:") == [1.64, 0.44]
    assert after("2013, as published:") == [4.10, 1.13]
    assert after("every year: p =")[0] == 0.000016  # as `test_peers.py` checks
    sizes = [after(f"Size of {x}:")[0] for x in ("robust", "local_linear", "polynomial")]
    assert sizes[0] < 0.1 < min(sizes[1:])
    assert (tmp_path / "mezzogiorno.png").exists()


def test_portland_zones(run):
    after = run("portland_zones.py", data_path(""))
    for window, guide, error in ((400, -3.42, 0.71), (100, -2.22, 0.64)):
        mean, sd = after(f"{window} m, stacked:")
        assert abs(mean - guide) < error / 2
        assert sd == pytest.approx(error, rel=0.05)


def test_minimum_wage(run, tmp_path):
    _, _, lower, upper, _ = run("minimum_wage.py", data_path(""))("changes log_employment by")
    assert lower < -0.014 < upper
    assert (tmp_path / "minimum_wage.png").exists()


def test_own_program(run):
    after = run("own_program.py")
    assert after("east less west")[0] == pytest.approx(0.5, abs=0.2)
    assert after("placebos that reject")[0] <= 0.2


def test_two_processes_give_the_results_of_one(run):
    after = run("two_processes.py", "--runs", 8)
    assert after("one process:")[0] < 1e-8
    assert after("Coverage:")[0] >= 0.75


def test_a_learned_adjustment_shortens_the_interval(run):
    after = run("learned_adjustment.py")
    assert after("^learned:")[1] < 0.8 * after("^linear:")[1]
