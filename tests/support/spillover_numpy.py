"""The paper's Gibbs sampler, step by step in NumPy with flat priors. Shares only the grids."""

import numpy as np
from scipy import sparse, spatial


def ik_bandwidth(y, x):
    n, right = len(x), x >= 0
    h1 = 1.84 * x.std(ddof=1) * n**-0.2
    density = np.sum(np.abs(x) <= h1) / (2 * n * h1)
    m3 = 6 * np.linalg.lstsq(np.column_stack([np.ones(n), right, x, x * x, x * x * x]), y)[0][-1]
    variances, curvatures, penalties = [], [], []
    for side in (~right, right):
        variances.append(y[side & (np.abs(x) <= h1)].var(ddof=1))
        h2 = (7200 * variances[-1] / (density * m3**2 * side.sum())) ** (1 / 7)
        near = side & (np.abs(x) <= h2)
        curvatures.append(2 * np.linalg.lstsq(np.vander(x[near], 3), y[near])[0][0])
        penalties.append(2160 * variances[-1] / (near.sum() * h2**4))
    bias = (curvatures[1] - curvatures[0]) ** 2 + sum(penalties)
    return (480 * sum(variances) / (density * n * bias)) ** 0.2


def height(rng, residuals, x, bandwidth):
    near = np.abs(x) < bandwidth
    w, z, e = 1 - np.abs(x[near]) / bandwidth, np.vander(x[near], 2, True), residuals[near]
    cov = np.linalg.inv(z.T @ (w[:, None] * z))
    line = cov @ (z.T @ (w * e))
    variance = w @ (e - z @ line) ** 2 / rng.chisquare(w.sum() - 2)
    return rng.normal(line[0], np.sqrt(variance * cov[0, 0]))


def sample(rng, y, x, weights, graph, covariates, draws):
    """Columns: γ, ρ and the total effect."""
    design = np.column_stack([np.ones(len(y)), covariates, weights @ covariates])
    lagged, inverse = weights @ y, np.linalg.inv(design.T @ design)
    root = np.linalg.cholesky(inverse)

    def durbin(response, rho, variance):
        beta = inverse @ (design.T @ (response - rho * lagged))
        beta += np.sqrt(variance) * root @ rng.normal(size=len(beta))
        rest = response - design @ beta
        variance = np.sum((rest - rho * lagged) ** 2) / rng.chisquare(len(y))
        squares = graph.rho**2 * (lagged @ lagged) - 2 * graph.rho * (rest @ lagged)
        log_density = graph.log_det - squares / (2 * variance)
        cumulative = np.cumsum(np.exp(log_density - log_density.max()))
        rho = graph.rho[np.searchsorted(cumulative, rng.random() * cumulative[-1])]
        return rho, variance, rest - rho * lagged

    first, third, right, kept = (0.0, 1.0), (0.0, 1.0), x >= 0, []
    for _ in range(draws):
        *first, residuals = durbin(y, *first)
        bandwidth = ik_bandwidth(residuals, x)
        low, high = (height(rng, residuals[s], x[s], bandwidth) for s in (~right, right))
        *third, _ = durbin(y - (high - low) * right, *third)
        total = (high - low) * np.interp(third[0], graph.rho, graph.total)
        kept.append((high - low, third[0], total))
    return np.array(kept)


def simulate(n, rho, gamma, seed=0):
    """y, the running variable, the row-standardised weights and four covariates."""
    rng = np.random.default_rng(seed)
    starts, neighbours = spatial.Delaunay(rng.random((n, 2))).vertex_neighbor_vertices
    weights = sparse.csr_array(
        (np.repeat(1 / np.diff(starts), np.diff(starts)), neighbours, starts)
    )
    covariates, x = rng.normal(size=(n, 4)), rng.normal(-1, 4, n)
    y = shock = covariates.sum(axis=1) + gamma * (x >= 0) + rng.normal(size=n)
    for _ in range(100):
        y = shock + rho * weights @ y
    return y, x, weights, covariates
