"""The network over which effects spread, and which row of the data each of its units is."""

import dataclasses
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import Chebyshev, chebyshev, polynomial
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from georddjax._support.compiler import jit
from georddjax._support.inputs import Converted, cast, checked, working_dtype
from georddjax._support.messages import listed
from georddjax._support.numerics import two_sided_p_value
from georddjax._support.pytree import Pytree

_BY_POSITION = "If the rows are already in the graph's order, pass arrays, with .to_numpy()."
_GRID_POINTS = 1000
_LARGEST_ENVELOPE = 3e8


@dataclasses.dataclass(frozen=True)
class Labels:
    """The ids of a graph's units, in its order."""

    ids: tuple[Any, ...]
    sorted_by_libpysal: bool = False  # so that their order says nothing of the data's

    @property
    def are_positions(self) -> bool:
        """Whether the ids are 0, 1, 2, ..., which may be no more than row numbers."""
        return self.ids == tuple(range(len(self.ids)))


class PysalGraph(Protocol):
    """A libpysal `W` or `Graph`, named without importing libpysal."""

    @property
    def sparse(self) -> object: ...


def split_labels(adjacency: Any) -> tuple[Any, Labels | None]:
    """The matrix of a libpysal graph, a DataFrame or any other, and its ids if it has any."""
    if any(kind.__module__.startswith("libpysal") for kind in type(adjacency).__mro__):
        if hasattr(adjacency, "unique_ids"):
            return adjacency.sparse, Labels(tuple(adjacency.unique_ids))
        ids = tuple(adjacency.id_order or range(adjacency.n))
        chosen = getattr(adjacency, "id_order_set", True)
        return adjacency.sparse, Labels(ids, not chosen and ids != tuple(adjacency.neighbors))
    index = _index(adjacency)
    if (
        index is not None
        and index.is_unique
        and set(index) == set(getattr(adjacency, "columns", ()))
    ):
        return adjacency[list(index)], Labels(tuple(index))
    return adjacency, None


def data_rows(labels: Labels, data: dict[str, Any]) -> np.ndarray | None:
    """For each unit of the graph, its row in the named `data`. None if the order is the same."""
    indexes = {name: index for name, x in data.items() if (index := _index(x)) is not None}
    matched = {name: _rows(labels, index, name) for name, index in indexes.items()}
    by_id = {name: rows for name, rows in matched.items() if rows is not None}
    if not by_id:
        if labels.sorted_by_libpysal and not labels.are_positions:
            raise ValueError(
                f"libpysal sorted the graph's ids ({listed(labels.ids, 3)}), and the data have "
                "none to match. Pass pandas objects indexed by those ids, or build the graph in "
                "the order of your rows, with W(neighbors, id_order=list(ids))."
            )
        return None
    (first, rows), *others = by_id.items()
    for name, other in others:
        if not np.array_equal(rows, other):
            raise ValueError(
                f"{first} and {name} have their rows in different orders. Pass "
                f"{name}.loc[{first}.index]."
            )
    return None if np.array_equal(rows, np.arange(len(rows))) else rows


def _index(values: Any) -> Any:
    return values.index if hasattr(values, "iloc") else None


def _rows(labels: Labels, index: Any, name: str) -> np.ndarray | None:
    """None if the index holds no ids."""
    is_default = list(index) == list(range(len(index)))
    rows = index.get_indexer(list(labels.ids)) if index.is_unique else np.array([-1])
    if rows.min() < 0:
        if is_default or labels.are_positions:
            return None
        absent = [id_ for id_ in labels.ids if id_ not in index]
        raise ValueError(
            f"The index of {name} lacks the graph's ids {listed(absent, 3)}. Index the data by "
            f"those ids, in the same type. {_BY_POSITION}"
        )
    if is_default != labels.are_positions and not labels.sorted_by_libpysal:
        raise ValueError(
            f"The index of {name} and the graph's ids are the numbers 0 to {len(index) - 1} in "
            "different orders, and either may be mere row numbers. If both are ids, put the data "
            "in the graph's order, with .loc[w.id_order] for a W or .loc[w.unique_ids] for a "
            f"Graph. {_BY_POSITION}"
        )
    return rows


class Graph(Pytree):
    """A sparse weight matrix G, with all that the sampler needs of it on a grid of ρ.

    Attributes:
        rows: (edges,) the unit that is affected.
        columns: (edges,) the unit that affects it.
        weights: (edges,) the entries of G.
        rho: The grid, evenly spaced.
        log_det: log |I − ρG| on the grid.
        direct: tr((I − ρG)⁻¹)/n on the grid.
        total: 1'(I − ρG)⁻¹1/n on the grid.
        moran_variance: The variance of Moran's I for independent normal values.
        n: The number of units.
        exact: False if the graph was too entangled to factor, and the traces are estimates.
    """

    rows: Converted[ArrayLike, Array]
    columns: Converted[ArrayLike, Array]
    weights: Converted[ArrayLike, Array]
    rho: Converted[ArrayLike, Array]
    log_det: Converted[ArrayLike, Array]
    direct: Converted[ArrayLike, Array]
    total: Converted[ArrayLike, Array]
    moran_variance: Converted[ArrayLike, Array]
    n: int = dataclasses.field(metadata={"static": True})
    exact: bool = dataclasses.field(metadata={"static": True})
    _labels: Labels | None = dataclasses.field(default=None, repr=False, metadata={"static": True})

    def lag(self, values: Array) -> Array:
        """G @ values, for a vector or columns."""
        weights = self.weights.reshape(-1, *[1] * (values.ndim - 1)).astype(values.dtype)
        return jax.ops.segment_sum(weights * values[self.columns], self.rows, self.n, True)


def prepare_graph(
    adjacency: ArrayLike | sparse.sparray | sparse.spmatrix | PysalGraph, *, normalize: bool = True
) -> Graph:
    """Check a graph and compute its log-determinants and traces, once.

    The graph may be directed, and may have islands and separate blocks.

    Args:
        adjacency: (n, n) as a SciPy sparse matrix, an array, or a libpysal `W` or `Graph`. Entry
            (i, j) is the weight of unit j among the neighbours of unit i. If it has ids, pandas
            data are later matched to it by their index.
        normalize: Whether to scale each row to sum to 1, so that −1 < ρ < 1. If False the weights
            stay as they are, and |ρ| is below one over the spectral radius.
    """
    adjacency, labels = split_labels(adjacency)
    matrix = _as_matrix(adjacency)
    if normalize:
        sums = matrix.sum(axis=1)
        matrix = sparse.csr_array(sparse.diags_array(1 / np.where(sums > 0, sums, 1)) @ matrix)
    radius = 1.0 if normalize else _spectral_bound(matrix)
    exact = can_factor(matrix)
    rho = np.linspace(-1, 1, _GRID_POINTS + 1)[:-1] + 1 / _GRID_POINTS
    method = by_factoring if exact else by_series
    log_det, direct, total = method(matrix / radius, rho)
    edges, n = matrix.tocoo(), matrix.shape[0]
    on_grid, variance = (rho / radius, log_det, direct, total), _moran_variance(matrix)
    return Graph(edges.row, edges.col, edges.data, *on_grid, variance, n, exact, labels)


def _as_matrix(adjacency: Any) -> sparse.csr_array:
    if not sparse.issparse(adjacency):
        adjacency = np.asarray(adjacency, float)
    if adjacency.ndim != 2 or adjacency.shape[0] != adjacency.shape[1]:
        raise ValueError(f"The adjacency matrix must be square, but has shape {adjacency.shape}.")
    matrix = sparse.csr_array(adjacency, dtype=float, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if not np.isfinite(matrix.data).all():
        raise ValueError("The graph has missing or infinite weights. Use 0 where there is no link.")
    if np.any(matrix.data < 0):
        raise ValueError(f"The graph has {np.sum(matrix.data < 0)} negative weights. Remove them.")
    loops = np.flatnonzero(matrix.diagonal())
    if len(loops):
        raise ValueError(
            f"The graph has {len(loops)} self-links, first at unit {loops[0]}. A unit cannot be "
            "its own neighbour: set the diagonal to 0."
        )
    if matrix.nnz == 0:
        raise ValueError("The graph has no links, so nothing can spill over. Use local_linear.")
    return matrix


def _spectral_bound(matrix: sparse.csr_array) -> float:
    """An upper bound on the spectral radius: max (Gv)ᵢ/vᵢ is one for any positive v."""
    vector, shift = np.ones(matrix.shape[0]), matrix.sum(axis=1).max()
    for _ in range(300):
        vector = (matrix @ vector + shift * vector) / (2 * shift)
    return float(np.max(matrix @ vector / vector))


def _moran_variance(matrix: sparse.csr_array) -> float:
    """Var I = (n²S₁ − nS₂ + 3S₀²) / ((n² − 1)S₀²) − 1/(n − 1)², for independent normal values."""
    n, both = matrix.shape[0], matrix + matrix.T
    s0, s1, s2 = matrix.sum(), both.multiply(both).sum() / 2, np.sum(both.sum(axis=1) ** 2)
    return float((n**2 * s1 - n * s2 + 3 * s0**2) / ((n**2 - 1) * s0**2) - 1 / (n - 1) ** 2)


def aligned(graph: Graph, n: int, data: dict[str, Any]) -> Graph:
    """A prepared graph of n units, renumbered to the order of the rows of the named `data`."""
    if not isinstance(graph, Graph):
        raise TypeError("graph must come from georddjax.spillover.prepare_graph.")
    if graph.n != n:
        raise ValueError(
            f"The graph has {graph.n} units, but the data have {n}. Its size and order must match "
            "the rows of the data."
        )
    if graph._labels is None:
        return graph
    position = data_rows(graph._labels, data)
    graph = graph.replace(_labels=None)  # so that graphs with other ids share compiled programs
    if position is None:
        return graph
    xp: Any = jnp if isinstance(graph.rows, Array) else np
    rows, columns = (xp.take(position.astype(np.int32), x) for x in (graph.rows, graph.columns))
    order = xp.argsort(rows, stable=True)  # as `lag` needs
    return graph.replace(rows=rows[order], columns=columns[order], weights=graph.weights[order])


class Moran(Pytree):
    """Spatial autocorrelation.

    Attributes:
        statistic: Moran's I, which is about 0 for independent values.
        p_value: Two-sided, by the normal approximation for independent normal values.
    """

    statistic: Array
    p_value: Array


def morans_i(values: ArrayLike, graph: Graph) -> Moran:
    """Moran's I of `values` (n,) over the graph."""
    array = checked(values, "values", "n")
    graph = aligned(graph, len(array), {"values": values})
    return _morans_i(cast(array, working_dtype(array)), graph)


@jit
def _morans_i(values: Array, graph: Graph) -> Moran:
    """I = (n / S₀) z'Gz / z'z, for centred values z and the total weight S₀."""
    z = values - values.mean()
    statistic = z @ graph.lag(z) / (z @ z) * graph.n / graph.weights.astype(z.dtype).sum()
    sd = jnp.sqrt(graph.moran_variance).astype(z.dtype)
    return Moran(statistic, two_sided_p_value(statistic + 1 / (graph.n - 1), sd))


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
