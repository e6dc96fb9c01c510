"""The pure functions of fuzzy, clustered and pooled designs."""

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import georddjax as gx
from georddjax.robust import grid, terms
from tests.support import dense, dense_robust
from tests.support.cases import assert_close, assert_gradient, case

C = case(sizes=(24, 24))
FAR = [abs(units.coords[:, 1]) for units in C.sides]
RNG = np.random.default_rng(1)
UPTAKE = [RNG.normal(2, 0.1, 24), RNG.normal(0, 0.1, 24)]
MEMBERS = [np.eye(6)[RNG.integers(0, 6, 24)] for _ in range(2)]  # which span both sides
GROUPED = [units.replace(clusters=m) for units, m in zip(C.sides, MEMBERS, strict=True)]


def test_with_full_compliance_fuzzy_is_sharp():
    fuzzy = gx.robust_late(*C.sides, FAR, uptake=[np.ones(24), np.zeros(24)])
    assert_close(fuzzy, gx.robust_late(*C.sides, FAR), 1e-6)


def test_at_the_ends_of_a_fuzzy_interval_the_net_outcome_just_jumps(monkeypatch):
    found = gx.robust_late(*C.sides, FAR, uptake=UPTAKE)
    assert found.lower < found.mean < found.upper
    precisions, seen = dense_robust.precisions, []

    def of_the_outcome_itself(*arguments):
        seen.append(precisions(*arguments))
        return seen[0]

    monkeypatch.setattr(dense_robust, "precisions", of_the_outcome_itself)
    for effect, p_value in ((0, found.p_value), (found.lower, 0.05), (found.upper, 0.05)):
        net = [u.replace(y=u.y - float(effect) * d) for u, d in zip(C.sides, UPTAKE, strict=True)]
        assert_close(dense_robust.robust_late(net, FAR)[-1], p_value, 5e-3)


def test_without_a_first_stage_the_interval_is_unbounded():
    found = gx.robust_late(*C.sides, FAR, uptake=[UPTAKE[0] - 2, UPTAKE[1]])
    assert (found.lower, found.upper) == (-np.inf, np.inf)
    with pytest.raises(ValueError, match="uptake is constant"):
        gx.robust_late(*C.sides, FAR, uptake=np.ones((2, 24)))


@pytest.mark.slow
def test_gradients_with_uptake_and_clusters():
    def ends(y, uptake):
        found = gx.robust_late(GROUPED[0].replace(y=y), GROUPED[1], FAR, uptake=[uptake, UPTAKE[1]])
        return found.lower + 2 * found.upper + found.mean

    assert_gradient(lambda x: ends(*x), (C.treated.y, UPTAKE[0]), 1e-4, 1e-5)


def test_shocks_are_a_term_of_the_covariance():
    model, members = C.model.replace(sigma_cluster=0.7), np.vstack(MEMBERS)
    cov = dense.covariance(C.model, C.sides) + 0.49 * members @ members.T
    expected = dense.log_density(dense.outcomes(C.sides), cov)
    assert_close(gx.log_marginal_likelihood(model, GROUPED), expected)

    scaled = [0.7 / model.sigma_covariates * m for m in MEMBERS]
    as_covariates = [
        u.replace(covariates=np.hstack([u.covariates, m]))
        for u, m in zip(C.sides, scaled, strict=True)
    ]
    expected = dense.cliff(C.model, *as_covariates, C.sentinels)[:3]
    assert_close(gx.cliff(model, *GROUPED, C.sentinels), expected, 1e-6)
    with pytest.raises(ValueError, match="no sigma_cluster"):
        gx.cliff(C.model, *GROUPED, C.sentinels)


def test_residualize_leaves_the_shocks_in():
    model, members = C.model.replace(sigma_cluster=0.7), np.vstack(MEMBERS)
    cov = dense.covariance(C.model, C.sides) + 0.49 * members @ members.T
    x, y = np.vstack([units.covariates for units in C.sides]), dense.outcomes(C.sides)
    expected = y - model.sigma_covariates**2 * x @ x.T @ np.linalg.solve(cov, y)
    assert_close(dense.outcomes(gx.residualize(model, GROUPED)), expected)


def test_the_robust_estimate_sums_over_the_shocks_variance():
    members = np.vstack(MEMBERS)
    extra = [(variance * members @ members.T, 1.0) for variance in grid.SHOCKS]
    expected = dense_robust.robust_late(C.sides, FAR, extra)
    assert_close(gx.robust_late(*GROUPED, FAR), expected, 1e-3, 1e-4)


PAIRS = np.array([(a, b) for a in range(9) for b in (a + 1, a + 3) if b < 9])
DOSE, SDS = np.array([0, 0, 1, 2.5, 1, 1, 0, 3, 2]), RNG.uniform(0.1, 0.3, len(PAIRS))
ENDS = np.eye(9)[PAIRS[:, 0]] - np.eye(9)[PAIRS[:, 1]]
JUMPS = ENDS @ (0.4 * DOSE + RNG.normal(0, 0.3, 9)) + RNG.normal(0, SDS)


@pytest.mark.extended
def test_the_pooled_effect_equals_the_dense_mixture():
    gaps, scale, rows = ENDS @ DOSE, stats.gmean(SDS), []
    for region in np.geomspace(0.05, 3000, 60):
        for border in np.geomspace(0.05, 3000, 60):
            cov = (
                np.diag(SDS**2 + (0.1 * scale * border) ** 2)
                + (0.3 * scale * region) ** 2 * ENDS @ ENDS.T
            )
            solved = np.linalg.solve(cov, gaps)
            misfit = JUMPS - gaps * (solved @ JUMPS) / (solved @ gaps)
            log = dense.log_density(misfit, cov) - np.log(solved @ gaps) / 2
            log += np.log(region / (1 + region**2) * border / (1 + border**2))
            rows.append([log, solved @ JUMPS / (solved @ gaps), solved @ gaps])
    logs, slopes, precisions = np.array(rows).T
    shares, laws = jax.nn.softmax(logs), stats.norm(slopes, precisions**-0.5)
    lower = optimize.brentq(lambda x: shares @ laws.cdf(x) - 0.025, -9, 9)
    found = gx.pooled_late(JUMPS, SDS, PAIRS, DOSE)
    expected = [shares @ slopes, lower, 2 * shares @ laws.cdf(0)]
    assert_close([found.mean, found.lower, found.p_value], expected, 1e-5)
    assert_gradient(lambda x: gx.pooled_late(*x, PAIRS, DOSE).upper, (JUMPS, SDS), 1e-4, 1e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((JUMPS, SDS, PAIRS, np.ones(9)), "same on both sides of every border"),
        ((JUMPS, SDS, PAIRS + 1, DOSE), "positions in treatment"),
        ((JUMPS, 0 * SDS, PAIRS, DOSE), "must be positive"),
    ],
)
def test_bad_pooling(arguments, message):
    with pytest.raises(ValueError, match=message):
        gx.pooled_late(*arguments)


@pytest.mark.parametrize("count", [5, 70])
@pytest.mark.extended
@pytest.mark.every_python
def test_cluster_ids_give_what_their_columns_do(count, monkeypatch):
    """With 70, there are more clusters than cells, and they are summed in several blocks."""
    monkeypatch.setattr(terms, "_BLOCK", 32)
    rng, far = np.random.default_rng(0), [abs(units.coords[:, 1]) for units in C.sides]
    ids = [rng.integers(0, count, len(units.y)) for units in C.sides]
    columns = [u.replace(clusters=np.eye(count)[x]) for u, x in zip(C.sides, ids, strict=True)]
    named = [u.replace(clusters=7 * x - 3) for u, x in zip(C.sides, ids, strict=True)]
    late = gx.robust_late if count == 5 else jax.jit(gx.robust_late)
    assert_close(late(*named, far), gx.robust_late(*columns, far), 1e-6)
