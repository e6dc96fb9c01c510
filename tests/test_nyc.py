"""Dense evaluations of the formulas on the sales of districts 19 and 27."""

import re

import geopandas as gpd
import numpy as np
import pytest
from cases import ROOT, assert_close, data_path, nyc_case, run_python

import georddjax as gx

TABLE = {
    False: {
        "likelihood": -1752.97755,
        "inverse_variance": (-0.09638134, 0.06932312, 0.07625449, 0.2062504),
        "uniform": (-0.13091305, 0.09636709, 0.09700914),
    },
    True: {
        "likelihood": -1471.01517,
        "inverse_variance": (-0.11009369, 0.06950874, 0.07644819, 0.1498367),
        "uniform": (-0.11488668, 0.09653419, 0.09715386),
    },
}


@pytest.mark.parametrize("covariates", TABLE)
def test_the_table(covariates):
    c, expected = nyc_case(covariates), TABLE[covariates]
    assert_close(gx.log_marginal_likelihood(c.model, c.sides), expected["likelihood"], 1e-5)
    cliff = gx.cliff(*c)
    assert_close(gx.late(cliff), expected["inverse_variance"], 1e-5)
    uniform = gx.late(cliff, np.ones(100))
    assert_close([uniform.mean, uniform.sd, uniform.null_sd], expected["uniform"], 1e-5)


def test_the_border():
    districts = gpd.read_file(data_path("nyc/school_districts.geojson")).to_crs(2263)
    border = gx.geometry.shared_border(*(districts[districts.SchoolDist == i] for i in (19, 27)))
    assert (round(border.length), len(border.geoms)) == (23_846, 6)
    assert_close(gx.geometry.sentinels(border, 100), nyc_case(False).sentinels, 0, 15)


def test_the_example_from_the_raw_files(tmp_path):
    script = ROOT / "examples" / "nyc_school_districts.py"
    printed = run_python(script, data_path("nyc"), cwd=tmp_path).stdout

    def after(label):
        return float(re.search(rf"{label}\s+(\S+)", printed)[1].replace(",", ""))

    assert after("inverse_variance") == pytest.approx(-0.1255, abs=1e-3)
    assert after("intercepts:") == pytest.approx(-1459.5671, abs=1e-3)
    fitted = {"sigma": 0.2196, "lengthscale": 18_650, "noise": 0.4269, "sigma_covariates": 0.1879}
    assert {name: after(name) for name in fitted} == pytest.approx(fitted, rel=5e-3)
    assert (tmp_path / "nyc_school_districts.png").exists()
