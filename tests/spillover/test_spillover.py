import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import georddjax as gx
from georddjax import spillover
from georddjax.spillover.results import effective_size
from tests.support import spillover_numpy as reference
from tests.support.cases import assert_close, data_path

KEY = jax.random.key(0)
N = 600


@pytest.fixture(scope="module")
def problem():
    y, x, weights, covariates = reference.simulate(N, 0.5, 2.0)
    return {
        "y": y,
        "running": x,
        "graph": spillover.prepare_graph(weights),
        "covariates": covariates,
    }


@pytest.fixture(scope="module")
def weights():
    return reference.simulate(N, 0, 0)[2]


@pytest.fixture(scope="module")
def draws(problem):
    return spillover.sample(KEY, **problem)


@pytest.fixture
def quiet():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def test_lee():
    races = pd.read_csv(data_path("lee/house.csv"))
    assert_close(spillover.ik_bandwidth(races["y"], races["x"]), 0.29385987, 1e-7)
    assert_close(spillover.local_linear(races["y"], races["x"]).estimate, 0.0799246, 1e-6)


def test_bandwidth_and_local_lines_match_least_squares(problem):
    y, x = problem["y"], problem["running"]
    assert_close(spillover.ik_bandwidth(y, x + 70, 70), reference.ik_bandwidth(y, x))
    left, right = (
        np.polyfit(x[side], y[side], 1, w=np.sqrt(np.maximum(0, 1 - abs(x[side]) / h)))[1]
        for side, h in ((x < 0, 2), (x >= 0, 3))
    )
    assert_close(spillover.local_linear(y, x, bandwidth=(2, 3)).estimate, right - left)


@pytest.mark.parametrize("normalize", [True, False])
def test_grids_of_a_directed_graph_with_islands_and_blocks(normalize):
    rng = np.random.default_rng(0)
    links = np.kron(np.eye(2), rng.random((20, 20)) * (rng.random((20, 20)) < 0.2))
    links[[3, 30]] = 0
    np.fill_diagonal(links, 0)
    graph = spillover.prepare_graph(links, normalize=normalize)
    g = links / np.maximum(links.sum(axis=1, keepdims=True), 1e-99) if normalize else links
    assert graph.rho[-1] * np.abs(np.linalg.eigvals(g)).max() < 1
    for i in (0, 250, 700, 990):
        inverse = np.linalg.inv(np.eye(40) - graph.rho[i] * g)
        expected = [-np.linalg.slogdet(inverse)[1], np.trace(inverse) / 40, inverse.sum() / 40]
        assert_close([graph.log_det[i], graph.direct[i], graph.total[i]], expected, 1e-4)


def test_a_graph_too_entangled_to_factor_uses_series(weights, problem, monkeypatch):
    monkeypatch.setattr("georddjax.spillover.graph._LARGEST_ENVELOPE", 0)
    series, exact = spillover.prepare_graph(weights), problem["graph"]
    assert (series.exact, exact.exact) == (False, True)
    assert_close(series.log_det[100:900], exact.log_det[100:900], 0.03, 1e-4)
    assert_close([series.direct[100:900], series.total], [exact.direct[100:900], exact.total], 0.01)


def test_libpysal_graphs_and_morans_i(weights, problem, quiet):
    import libpysal

    old = libpysal.weights.W.from_sparse(sparse.csr_matrix(weights))
    for source in (old, libpysal.graph.Graph.from_W(old), weights.toarray()):
        graph = spillover.prepare_graph(source)
        assert_close(graph.log_det, problem["graph"].log_det)
        assert_close(
            graph.lag(problem["y"]), weights @ problem["y"]
        )  # which any reordering changes
    z = problem["y"] - problem["y"].mean()
    assert_close(spillover.morans_i(z, problem["graph"]).statistic, z @ weights @ z / (z @ z))
    noise = np.random.default_rng(0).normal(size=(4000, N))
    p_values = jax.vmap(spillover.morans_i, [0, None])(noise, problem["graph"]).p_value
    assert np.mean(p_values < 0.05) == pytest.approx(0.05, abs=0.012)


def test_without_an_effect_the_posterior_agrees_with_spreg(problem, weights, quiet):
    import libpysal
    import spreg

    y, _, _, x = reference.simulate(N, 0.5, 0.0)
    w = libpysal.weights.W.from_sparse(sparse.csr_matrix(weights))
    peer = spreg.ML_Lag(y[:, None], np.hstack([x, weights @ x]), w)
    found = spillover.sample(KEY, **problem | {"y": y})
    first = np.column_stack([found.first_coefficients, found.first_rho])
    assert np.all(np.abs(first.mean(axis=0) - peer.betas[:, 0]) < 0.2 * peer.std_err)
    assert_close(first.std(axis=0), peer.std_err, 0.1)
    assert abs(found.rho.mean() - peer.rho) < 0.3 * peer.std_err[-1]


def test_draws_agree_with_the_papers_gibbs_steps(problem, weights, draws):
    arguments = (problem["y"], problem["running"], weights, problem["graph"], problem["covariates"])
    peer = reference.sample(np.random.default_rng(0), *arguments, 4000)[200:]
    ours = np.column_stack([draws.gamma, draws.rho, draws.total])
    assert np.all(np.abs(ours.mean(axis=0) - peer.mean(axis=0)) < 0.25 * peer.std(axis=0))
    assert_close(ours.std(axis=0), peer.std(axis=0), 0.12)


def test_effects_follow_from_gamma_and_rho(draws, weights):
    inverse = np.linalg.inv(np.eye(N) - draws.rho[0] * weights)
    assert_close(draws.direct[0], draws.gamma[0] * np.trace(inverse) / N, 1e-5)
    assert_close([draws.total, draws.direct + draws.indirect], [draws.gamma / (1 - draws.rho)] * 2)
    assert draws.moran_before.p_value < 1e-6
    assert abs(draws.moran_after.statistic) < 0.03
    assert np.ptp(draws.bandwidth) > 0


def test_the_default_priors_suit_any_scale(problem, draws):
    scaled = {"y": 1e6 * (problem["y"] + 50), "running": problem["running"] / 1e3}
    again = spillover.sample(KEY, **problem | scaled | {"covariates": problem["covariates"] * 1e-4})
    assert_close([again.gamma / 1e6, again.rho], [draws.gamma, draws.rho], 1e-5)


def test_strong_priors_win(problem):
    priors = spillover.Priors(
        coefficient_mean=np.arange(9.0),
        coefficient_precision=1e12,
        noise_shape=1e8,
        noise_scale=4e8,
        rho_beta=(6e6, 4e6),
        line_mean=[[1, 0], [8, 0]],
        line_precision=1e12,
    )
    found = spillover.sample(KEY, **problem, priors=priors, bandwidth=(2, 3), draws=50)
    means = [
        found.coefficients.mean(axis=0),
        found.sigma.mean(),
        found.rho.mean(),
        found.gamma.mean(),
    ]
    assert_close(means, [np.arange(9.0), 2, 0.2, 7], 0, 0.01)
    assert np.all(found.bandwidth == np.array([2, 3]))
    assert "bandwidth_left" not in spillover.summary(found).index


def test_chains_under_jit_and_arviz(problem, quiet):
    import arviz

    found = jax.jit(lambda given: spillover.sample(KEY, **given, draws=500, chains=3))(problem)
    assert found.gamma.shape == (3, 500)
    posterior = found.to_dict()
    old = arviz.__version__.startswith("0.")
    data = (
        arviz.from_dict(posterior=posterior) if old else arviz.from_dict({"posterior": posterior})
    )
    row = spillover.summary(found).loc["total"]
    assert_close(row["r_hat"], float(arviz.rhat(data)["total"]), 1e-6)
    assert np.mean((row["lower"] <= found.total) & (found.total <= row["upper"])) == pytest.approx(
        0.95, abs=2e-3
    )

    sticky = np.cumsum(np.random.default_rng(0).normal(size=(4, 5010)), axis=1)
    sticky = sticky[:, 10:] - sticky[:, :-10]
    assert_close(effective_size(sticky), float(arviz.ess(sticky)), 0.02)


def test_plot(problem):
    ax = spillover.plot(problem["y"], pd.Series(problem["running"], name="margin"), bins=8).axes[0]
    left, right = (ax.lines[i].get_ydata()[0] for i in (1, 3))
    assert_close(right - left, spillover.local_linear(problem["y"], problem["running"]).estimate)
    assert (ax.get_xlabel(), len(ax.lines[0].get_xdata())) == ("margin", 8)


@pytest.mark.parametrize(
    ("links", "message"),
    [
        (np.ones((2, 3)), "must be square"),
        (np.ones((3, 3)), "3 self-links"),
        ([[0, -1], [1, 0]], "1 negative weights"),
        ([[0, np.nan], [1, 0]], "missing or infinite"),
        (np.zeros((3, 3)), "no links"),
    ],
)
def test_bad_graphs(links, message):
    with pytest.raises(ValueError, match=message):
        spillover.prepare_graph(links)


def test_bad_data(problem):
    y, x, covariates = problem["y"], problem["running"], problem["covariates"]
    for change, message in [
        ({"y": y[1:], "running": x[1:]}, "graph has 600 units, but the data have 599"),
        ({"y": np.append(y[1:], np.nan)}, "y has missing"),
        ({"covariates": covariates[:, [0, 1, 0]]}, "Covariate 2 is constant, or collinear"),
        ({"covariates": np.ones((N, 1))}, "Covariate 0 is constant"),
        ({"unlagged": (x >= 0)[:, None]}, "collinear with the treatment"),
        ({"cutoff": np.sort(x)[-2]}, "Too few units: 2 are at or above"),
        ({"bandwidth": 1e-3}, "within the bandwidth"),
        ({"bandwidth": "best"}, "bandwidth must be"),
        ({"priors": spillover.Priors(coefficient_mean=[1, 2])}, r"shape \(\) or \(9,\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            spillover.sample(KEY, **problem | change)


@pytest.mark.extended
def test_the_rule_of_calonico_cattaneo_and_titiunik_is_that_of_compare(problem):
    table = pd.DataFrame({"y": problem["y"], "x": problem["running"]})
    found = gx.compare(gx.Design.from_distance(table, "x"), "y", methods=["local_linear"]).table
    lines = spillover.local_linear(problem["y"], problem["running"], bandwidth="cct")
    expected = [found["mean"].item(), np.full(2, found["bandwidth"].item())]
    assert_close([lines.estimate, lines.bandwidth], expected, 1e-6)
    draws = spillover.sample(KEY, **problem | {"bandwidth": "cct", "draws": 50})
    assert abs(np.mean(draws.gamma) - 2) < 0.7
