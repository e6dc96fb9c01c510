"""The 15 steps of Müller and Watson (2024, appendix) with dense matrices in NumPy."""

from types import SimpleNamespace

import numpy as np
from scipy import linalg, optimize
from scipy.spatial.distance import cdist


def basis(coords, q=15, rho_bar=0.015):
    n, d = len(coords), cdist(coords, coords)
    d /= d.max()
    levy = (d[:, :1] + d[:1] - d) / 2
    levy += levy.mean() - levy.mean(axis=0) - levy.mean(axis=1, keepdims=True)
    values, vectors = linalg.eigh(levy, subset_by_index=[n - q, n - 1])
    pairs = d[np.triu_indices(n, 1)]
    c = np.exp(
        optimize.brentq(lambda u: np.exp(-np.exp(u) * pairs).mean() - rho_bar, 0, 8, xtol=1e-9)
    )
    return SimpleNamespace(
        values=values[::-1], r=vectors[:, ::-1] * n**0.5, c=c, kernel=np.exp(-c * d), levy=levy
    )


def estimate(rng, basis, y, x, controls=None, instruments=None, draws=10_000):
    n, q = basis.r.shape
    z = np.column_stack([np.ones(n), *([] if controls is None else [controls])])
    w = w_hat = np.column_stack([x, z])
    if instruments is not None:
        everything = np.column_stack([instruments, z])
        w_hat = everything @ np.linalg.lstsq(everything, w)[0]
    delta = np.linalg.lstsq(w_hat, y)[0]
    e, rx = y - w @ delta, basis.r * w_hat[:, :1]
    loadings = rx - w_hat @ np.linalg.solve(w_hat.T @ w_hat, w.T @ rx)
    v, b = loadings * e[:, None], loadings * x[:, None]
    sigma_ly = basis.levy @ b / n
    v0, v1 = v.T @ (basis.kernel @ v) / n, b.T @ sigma_ly / n
    scores = e @ rx / n**0.5
    statistic = basis.values @ scores**2

    y0, y1 = (rng.normal(size=(draws, q)) @ np.linalg.cholesky(cov).T for cov in (v0, v1))

    def below(kappa):
        return np.mean((y0 + n**0.5 * kappa * y1) ** 2 @ basis.values <= statistic)

    top = 100 * np.sqrt(statistic / (n * np.diag(v1) @ basis.values))
    lower, kappa, upper = (
        optimize.brentq(lambda k, p=p: below(k) - p, 0, top, rtol=1e-4) if below(0) > p else 0.0
        for p in (0.975, 0.5, 0.025)
    )

    def path(kappa):
        shrunk = np.linalg.solve(v0 + n * kappa**2 * v1, scores)
        return delta[0] + n**0.5 * kappa**2 * sigma_ly @ shrunk

    return SimpleNamespace(
        beta=delta[0],
        statistic=statistic,
        p_value=1 - below(0),
        kappas=[lower, kappa, upper],
        path=path,
    )
