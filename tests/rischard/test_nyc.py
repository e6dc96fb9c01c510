"""Dense evaluations of the formulas on the sales of districts 19 and 27."""

import geopandas as gpd
import numpy as np
import pytest

import georddjax as gx
from tests.support.cases import assert_close, data_path, nyc_case

TABLE = {
    False: {
        "likelihood": -1752.97755,
        "sharp": (5.62187, 0.291, -4.72520, 0.113),
        "inverse_variance": (-0.09638134, 0.06932312, 0.07625449, 0.2062504),
        "uniform": (-0.13091305, 0.09636709, 0.09700914),
    },
    True: {
        "likelihood": -1471.01517,
        "sharp": (5.54283, 0.299, -4.44436, 0.083),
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
    chi2, ratio = gx.chi2_test(cliff), gx.likelihood_ratio_test(*c[:3])
    assert_close([chi2.statistic, ratio.statistic], expected["sharp"][::2], 1e-5)
    assert_close([chi2.p_value, ratio.p_value], expected["sharp"][1::2], 0, 0.01)


def test_the_border():
    districts = gpd.read_file(data_path("nyc/school_districts.geojson")).to_crs(2263)
    border = gx.geometry.shared_border(*(districts[districts.SchoolDist == i] for i in (19, 27)))
    assert (round(border.length), len(border.geoms)) == (23_846, 6)
    assert_close(gx.geometry.sentinels(border, 100), nyc_case(False).sentinels, 0, 15)
