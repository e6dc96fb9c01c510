"""Functions of ρ that depend only on the graph: log |I − ρG| and the effect multipliers."""

import numpy as np
from numpy.polynomial import Chebyshev, chebyshev, polynomial
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

_LARGEST_ENVELOPE = 3e8


def can_factor(graph: sparse.csr_array) -> bool:
    """Whether sparse factors stay small, as they do for graphs on a map but not for random ones."""
    pattern = sparse.csr_array(graph + graph.T)
    position = np.argsort(reverse_cuthill_mckee(pattern, symmetric_mode=True))
    edges, first = pattern.tocoo(), np.arange(len(position))
    np.minimum.at(first, position[edges.row], position[edges.col])
    return bool(np.sum(np.arange(len(first)) - first) <= _LARGEST_ENVELOPE)


def by_factoring(graph: sparse.csr_array, rho: np.ndarray) -> tuple[np.ndarray, ...]:
    """log |I − ρG|, tr((I − ρG)⁻¹)/n and 1'(I − ρG)⁻¹1/n, for a G of spectral radius at most 1.

    All three are smooth in atanh ρ, so sparse LU factors at a few nodes give them everywhere. The
    trace follows from the slope: tr((I − ρG)⁻¹) = n − ρ d log |I − ρG| / dρ.
    """
    n, reach = graph.shape[0], np.arctanh(np.abs(rho).max()) + 0.3  # slopes are poor at the ends
    nodes = reach * chebyshev.chebpts1(100 if n <= 20_000 else 40)
    identity, columns = sparse.eye_array(n, format="csc"), graph.tocsc()
    log_dets, totals = [], []
    for value in np.tanh(nodes):
        factors = splu(
            identity - value * columns,
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0,  # the matrix is an H-matrix, which needs no pivoting
            options={"SymmetricMode": True},
        )
        log_dets.append(np.log(np.abs(factors.U.diagonal())).sum())
        totals.append((1 - value) * factors.solve(np.ones(n)).mean())
    log_det, total = (Chebyshev.fit(nodes, values, len(nodes) - 1) for values in (log_dets, totals))
    t = np.arctanh(rho)
    return log_det(t), 1 - rho * log_det.deriv()(t) / (1 - rho**2) / n, total(t) / (1 - rho)


def by_series(graph: sparse.csr_array, rho: np.ndarray) -> tuple[np.ndarray, ...]:
    """The same from power series, with tr(Gᵏ) estimated from fixed probes (Barry and Pace 1999)."""
    n, terms = graph.shape[0], 200
    probes = np.random.default_rng(0).choice([-1.0, 1.0], (n, 32))
    walked, traces, sums = np.column_stack([probes, np.ones(n)]), [float(n)], [1.0]
    for _ in range(terms):
        walked = graph @ walked
        traces.append(np.einsum("ij,ij", probes, walked[:, :-1]) / probes.shape[1])
        sums.append(walked[:, -1].mean())
    traces[1:3] = 0.0, graph.multiply(graph.T).sum()  # the largest terms are cheap to get exactly
    log_det = -polynomial.polyval(rho, [0, *(traces[1:] / np.arange(1, terms + 1))])
    remainder = sums[-1] * rho ** (terms + 1) / (1 - rho)
    return log_det, polynomial.polyval(rho, traces) / n, polynomial.polyval(rho, sums) + remainder
