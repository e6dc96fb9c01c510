import geopandas as gpd
import jax
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

from georddjax import svp
from tests.support import svp_numpy
from tests.support.cases import assert_close, assert_gradient, data_path

KEY = jax.random.key(0)
N = 693  # two tiles, and the size of the real data
COORDS = np.random.default_rng(0).random((N, 2))


@pytest.fixture(scope="module")
def basis():
    return svp.spatial_basis(COORDS)


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(1)
    controls, instruments, error = (
        rng.normal(size=(N, 2)),
        rng.normal(size=(N, 2)),
        rng.normal(size=N),
    )
    x = 1 + instruments.sum(axis=1) + controls[:, 0] + 0.5 * error
    return (1 + 0.4 * COORDS[:, 0]) * x + controls.sum(axis=1) + error, x, controls, instruments


@pytest.mark.parametrize("count", [2, 4], ids=["least squares", "two stages"])
def test_every_step_matches_the_dense_version(basis, data, count):
    dense = svp_numpy.basis(COORDS)
    assert_close([basis.eigenvalues, basis.c], [dense.values, dense.c], 1e-7)
    found = svp.estimate(KEY, basis, *data[:count])
    peer = svp_numpy.estimate(np.random.default_rng(0), dense, *data[:count], draws=100_000)
    exact = [peer.beta, peer.statistic, peer.path(float(found.kappa))]
    assert_close([found.beta, found.statistic, found.path], exact, 1e-6)
    assert_close([found.p_value, found.simulated_p_value], [peer.p_value] * 2, 0, 0.005)
    assert_close([found.kappa_interval[0], found.kappa, found.kappa_interval[1]], peer.kappas, 0.02)


def test_commuting_zones():
    zones = pd.read_csv(data_path("chetty/commuting_zones.csv")).query("state not in ['AK', 'HI']")
    zones = zones.dropna(subset=["am", "fracsm"])
    basis = svp.spatial_basis(zones[["lon", "lat"]], lonlat=True)
    found = svp.estimate(KEY, basis, zones["am"], zones["fracsm"])
    assert_close([found.beta, basis.c, found.statistic], [-83.82084, 33.94133, 1965.7764], 1e-5)
    assert_close([found.kappa, *found.kappa_interval], [28.9, 9.7, 89.4], 0.05)
    assert_close([found.path.min(), found.path.max()], [-94.4, -69.4], 0.005)
    assert 1e-5 < found.p_value < 1e-4


def test_instrumenting_x_with_itself_is_least_squares(basis, data):
    y, x, controls, _ = data
    assert_close(
        svp.estimate(KEY, basis, y, x, controls, x), svp.estimate(KEY, basis, y, x, controls), 1e-6
    )


def test_rescaling_rotating_and_reordering_change_nothing(basis, data):
    order, turn = np.random.default_rng(0).permutation(N), np.array([[0.6, 0.8], [-0.8, 0.6]])
    moved = svp.spatial_basis(1e4 * COORDS[order] @ turn + 1e6)
    found = svp.estimate(KEY, moved, data[0][order], data[1][order])
    assert_close(
        found.replace(path=found.path[np.argsort(order)]), svp.estimate(KEY, basis, *data[:2]), 1e-6
    )


@pytest.mark.parametrize(("distinct", "copies"), [(16, 1), (50, 1), (90, 7)])
def test_few_or_repeated_locations(distinct, copies):
    coords = np.repeat(COORDS[:distinct], copies, axis=0)
    assert_close(svp.spatial_basis(coords).eigenvalues, svp_numpy.basis(coords).values, 1e-7)


@pytest.mark.slow
def test_size_and_coverage(basis):
    rng, d = np.random.default_rng(2), cdist(COORDS, COORDS) / basis.diameter
    noise, error, z = rng.normal(size=(3, 1000, N))
    run = jax.jit(jax.vmap(lambda y, x, z: svp.estimate(KEY, basis, y, x, instruments=z, draws=1)))
    assert 0.03 <= np.mean(run(z + error, z, z).p_value < 0.05) <= 0.08
    confounded = z + 0.7 * error + 0.7 * noise
    assert 0.03 <= np.mean(run(confounded + error, confounded, z).p_value < 0.05) <= 0.08

    levy = noise @ np.linalg.cholesky((d[:, :1] + d[:1] - d) / 2 + 1e-12 * np.eye(N)).T
    lower, upper = run((1 + 0.5 * levy) * z + error, z, z).kappa_interval.T
    assert np.mean((lower <= 0.5) & (upper >= 0.5)) >= 0.9


@pytest.mark.slow
def test_gradient(basis, data):
    def total(y):
        found = svp.estimate(KEY, basis, y, data[1])
        return found.p_value + found.kappa + found.path[0]

    assert_gradient(total, data[0], rtol=1e-3, step=1e-4)


def test_from_a_geodataframe(basis, data):
    y, x, _, _ = data
    table = gpd.GeoDataFrame(
        {"y": y, "$x$": x}, geometry=gpd.points_from_xy(*(1e4 * COORDS).T), crs=32631
    )
    result = svp.analyze(table, "y", "$x$")
    assert_close(result.estimate, svp.estimate(KEY, basis, y, x), 1e-6)
    assert f"{result.estimate.kappa:.4g}" in result.summary()
    assert np.array_equal(
        result.plot().axes[0].collections[0].get_array(), result.path["coefficient"]
    )
    on_the_sphere = svp.analyze(table.to_crs(4326), "y", "$x$")
    assert_close(on_the_sphere.estimate.kappa, result.estimate.kappa, 0.01)
    with pytest.raises(ValueError, match="missing values in 1 row"):
        svp.analyze(table.assign(y=[np.nan, *y[1:]]), "y", "$x$")


def test_bad_locations():
    with pytest.raises(ValueError, match="at least 16 distinct locations, but there are 15"):
        svp.spatial_basis(np.tile(COORDS[:15], (3, 1)))
    with pytest.raises(ValueError, match="cannot be reached.*same location"):
        svp.spatial_basis(np.tile(COORDS[:20], (30, 1)))
    with pytest.raises(ValueError, match="Latitudes must lie within"):
        svp.spatial_basis(COORDS * 120, lonlat=True)


def test_bad_regressions(basis, data):
    y, x, controls, _ = data
    for arguments, message in [
        ((y, np.ones(N)), "x is constant"),
        ((y, x, 2 * x + 1), "collinear with the controls"),
        ((y, x, controls[:, [0, 0]]), "Control 1"),
        ((2 * x, x), "exact function"),
        ((np.append(y[1:], np.nan), x), "y has missing"),
        ((y[1:], x), r"y must have shape \(693,\)"),
        ((y, x, None, np.zeros((N, 0))), "Too few instruments"),
        ((y, x, controls, controls[:, 0]), "Too few instruments"),
    ]:
        with pytest.raises(ValueError, match=message):
            svp.estimate(KEY, basis, *arguments)


@pytest.mark.extended
def test_a_regressor_and_errors_that_are_both_correlated_get_a_warning():
    rng = np.random.default_rng(0)
    coords = rng.random((400, 2))
    root = np.linalg.cholesky(np.exp(-cdist(coords, coords) / 0.07))

    def is_warned(x, errors):
        points = gpd.GeoDataFrame({"y": x + errors, "x": x}, geometry=gpd.points_from_xy(*coords.T))
        return any(
            "both alike" in note for note in svp.analyze(points, "y", "x", planar=True).notes
        )

    x, errors = rng.normal(size=(2, 400))
    assert is_warned(root @ x, root @ errors)
    assert not is_warned(x, root @ errors)
    assert not is_warned(root @ x, errors)
