"""The classical methods against other packages, which are used only as black boxes."""

import warnings
from functools import cache

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import georddjax as gx
from tests.support.cases import assert_close, data_path

pytestmark = pytest.mark.extended


@cache
def table_of(name):
    """NYC is in miles, since rdhonest's rule of thumb loses its digits in feet."""
    if name == "lee":
        table = pd.read_csv(data_path("lee/house.csv"))
    else:
        sales = pd.read_csv(data_path("nyc/units_19_27.csv"))
        line = shapely.LineString(pd.read_csv(data_path("nyc/sentinels_19_27.csv")).to_numpy())
        far = shapely.distance(line, shapely.points(sales[["x_ft", "y_ft"]])) / 5280
        signed = np.where(sales["district"] == 19, far, -far)
        table = pd.DataFrame({"x": signed, "y": sales["log_price_per_sqft"]}).drop_duplicates()
    rng, n = np.random.default_rng(0), len(table)
    table = table.assign(w=rng.uniform(0.5, 2, n), z=table["y"] + rng.normal(0, 1, n))
    return table.assign(g=2 * rng.integers(0, 40, n) + (table["x"] >= 0), s=rng.integers(0, 9, n))


def ours(table, method, window, **options):
    design = gx.Design.from_distance(table, "x")
    row = gx.compare(design, "y", windows=[window], methods=[method], **options).table.iloc[0]
    assert row["n_treated"] > 0, row["reason"]
    return row


def peer(name):
    with warnings.catch_warnings(action="ignore"):
        return pytest.importorskip(name, reason="needs the extra `peers`")


OPTIONS = [({}, {}), ({"weights": "w", "covariates": ["z"]}, {"weights": "w", "covs": "z"})]
OPTIONS.append(({"cluster": "g"}, {"cluster": "g"}))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("options", "theirs"), OPTIONS)
@pytest.mark.parametrize("name", ["lee", "nyc"])
def test_local_linear_equals_rdrobust(name, options, theirs):
    table, rdrobust = table_of(name), peer("rdrobust").rdrobust
    theirs = {key: table[column] for key, column in theirs.items()}
    for window in (None, 0.5):
        row = ours(table, "local_linear", window, **options)
        chosen = rdrobust(table["y"], table["x"], h=window, **theirs).bws.iloc[:, 0]
        assert_close([row["bandwidth"], row["bias_bandwidth"]], list(chosen), 0.02)
        found = rdrobust(
            table["y"], table["x"], h=row["bandwidth"], b=row["bias_bandwidth"], **theirs
        )
        assert_close([row["mean"], row["corrected_mean"]], list(found.coef.iloc[:2, 0]), 0, 1e-6)
        assert_close(row["upper"] - row["lower"], np.ptp(found.ci.iloc[2]), 0.01)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("options", "theirs"), OPTIONS)
@pytest.mark.parametrize("always", [0, 0.2])
def test_the_fuzzy_bandwidth_is_rdrobusts_default(always, options, theirs):
    table, rng = table_of("lee"), np.random.default_rng(1)
    chance = np.where(table["x"] >= 0, 0.7, always) * (1 + 0.3 * np.sin(3 * table["x"]))
    table = table.assign(took=1.0 * (rng.random(len(table)) < chance))
    table["y"] += 0.3 * table["took"]
    theirs = {key: table[column] for key, column in theirs.items()}
    found = peer("rdrobust").rdrobust(table["y"], table["x"], fuzzy=table["took"], **theirs)
    row = ours(table, "local_linear", None, fuzzy="took", **options)
    assert_close([row["bandwidth"], row["bias_bandwidth"]], list(found.bws.iloc[:, 0]), 0.01)
    assert abs(row["mean"] - found.coef.iloc[0, 0]) < 0.05 * found.se.iloc[0, 0]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["lee", "nyc"])
def test_bias_aware_equals_rdhonest(name):
    table, rdhonest = table_of(name), peer("rdhonest")
    row = ours(table, "bias_aware", None)
    found = rdhonest.RDHonest(Y=table["y"].to_numpy(), X=table["x"].to_numpy()).coefficients.iloc[0]
    assert_close([row["bandwidth"], row["curvature"]], list(found[["bandwidth", "M"]]), 0.02)
    row = ours(table, "bias_aware", found["bandwidth"], curvature=found["M"])
    assert_close(row["mean"], found["estimate"], 0, 1e-6)
    assert_close(row["upper"] - row["lower"], found["conf.high"] - found["conf.low"], 0.01)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("cluster", [None, "g"])
@pytest.mark.parametrize("name", ["lee", "nyc"])
def test_polynomial_equals_statsmodels(name, cluster):
    table, formulas = table_of(name), peer("statsmodels.formula.api")
    options = {"weights": "w", "covariates": ["z"], "segments": "s", "degree": 2}
    row = ours(table, "polynomial", 0.6, cluster=cluster, **options)
    near = table[table["x"].abs() <= 0.6].assign(t=lambda x: 1.0 * (x["x"] >= 0))
    model = formulas.wls("y ~ t * (x + I(x**2)) + z + C(s)", near, weights=near["w"])
    errors = {"cov_type": "cluster", "cov_kwds": {"groups": near["g"]}}
    found = model.fit(**errors if cluster else {"cov_type": "HC1"})
    assert_close([row["mean"], row["sd"]], [found.params["t"], found.bse["t"]], 1e-8)


@pytest.mark.filterwarnings("ignore")
def test_with_the_rules_off_portland_equals_rdrobust_on_the_listed_distances():
    table, zones = (
        pd.read_csv(data_path("portland/pixels.csv")),
        gpd.read_file(data_path("portland/zones.geojson")),
    )
    pixels = gpd.GeoDataFrame(table, geometry=gpd.points_from_xy(table["x"], table["y"], crs=5070))
    design = gx.Design.from_regions(pixels, zones, "grade", "C", "B")
    found = gx.compare(design, "canopy", methods="local_linear", rules=False)
    rows, row = found.rows[found.rows["used"]], found.table.iloc[0]
    assert len(rows) == len(design.points)
    signed = np.where(rows["side"] == "treated", 1, -1) * rows["distance"].to_numpy(float)
    theirs = peer("rdrobust").rdrobust(table["canopy"][rows.index], signed)
    assert_close(row["bandwidth"], theirs.bws.iloc[0, 0], 0.02)
    expected = [theirs.coef.iloc[0, 0], *theirs.ci.iloc[2]]
    assert_close(list(row[["mean", "lower", "upper"]]), expected, 0, 0.02)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("cluster", ["pair", "town", "other"])
def test_singletons_nested_effects_and_few_clusters_count_as_in_pyfixest(cluster):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.uniform(-1, 1, 150), "pair": rng.integers(60, size=150)})
    table = table.assign(t=1 * (table["x"] > 0), town=table["pair"] // 5, other=np.arange(150) % 11)
    table["y"] = 0.3 * table["t"] + rng.normal(size=150)
    row = ours(table, "polynomial", None, segments="pair", cluster=cluster)
    fit = peer("pyfixest").feols(
        "y ~ t + x + t:x | pair", table, {"CRV1": cluster}, fixef_rm="singleton"
    )
    expected = [fit.coef()["t"], fit.se()["t"], *fit.confint().loc["t"], fit.pvalue()["t"]]
    assert_close(list(row[["mean", "sd", "lower", "upper", "p_value"]]), expected, 1e-6)


@pytest.mark.extended
def test_equal_jumps_at_seven_italian_elections_are_tested_as_in_one_clustered_regression():
    pyfixest = pytest.importorskip("pyfixest")
    table = pd.read_csv(data_path("mezzogiorno/municipalities.csv")).query("abs(km) <= 47")
    design = gx.Design.from_distance(table, "km", "casmez")
    options = {"absorb": ["segm3", "codprov_istat"], "by": "year", "cluster": "codistat"}
    ours = gx.compare(design, "index_stateint", methods="polynomial", **options).differences
    years = sorted(table["year"].unique())
    terms = {"jump": table["casmez"], "km": table["km"], "both": table["casmez"] * table["km"]}
    columns = {f"{x}{t}": terms[x] * (table["year"] == t) for x in terms for t in years}
    formula = f"index_stateint ~ {' + '.join(columns)} | segm3^year + codprov_istat^year"
    fit = pyfixest.feols(formula, table.assign(**columns), vcov={"CRV1": "codistat"})
    contrasts = np.diff(np.eye(7, len(columns)), axis=0)
    theirs = fit.wald_test(contrasts, distribution="chi2")
    assert ours["statistic"].iloc[0] == pytest.approx(theirs["statistic"], rel=0.03)
