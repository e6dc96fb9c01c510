"""A graph with ids is matched to the data by them, or refused."""

import jax
import numpy as np
import pandas as pd
import pytest
from libpysal.graph import Graph
from libpysal.weights import W

from georddjax import spillover
from georddjax.spillover.graph import aligned

N = 40
SMOOTH = np.sin(np.arange(N) / 8)
CHAIN = np.eye(N, k=1) + np.eye(N, k=-1)
NUMBERS = np.random.default_rng(0).permutation(N).tolist()
TEXTS = [f"unit {number}" for number in NUMBERS]


def links(ids):
    return {ids[i]: [ids[j] for j in np.flatnonzero(row)] for i, row in enumerate(CHAIN)}


def moran(values, adjacency):
    return float(spillover.morans_i(values, spillover.prepare_graph(adjacency)).statistic)


@pytest.fixture(scope="module")
def right():
    return pytest.approx(moran(SMOOTH, CHAIN))


@pytest.mark.parametrize("ids", [TEXTS, NUMBERS], ids=["text", "numbers"])
def test_data_with_an_index_are_aligned(right, ids):
    assert moran(pd.Series(SMOOTH, ids), W(links(ids))) == right


def test_other_graphs_with_ids(right):
    frame = pd.DataFrame(CHAIN, TEXTS, TEXTS).sort_index(axis=1)
    for adjacency in (Graph.from_W(W(links(TEXTS))), Graph.from_dicts(links(TEXTS)), frame):
        assert moran(pd.Series(SMOOTH, TEXTS).sort_values(), adjacency) == right


def test_data_without_ids_need_a_known_order(right):
    for values in (SMOOTH, pd.Series(SMOOTH)):
        with pytest.raises(ValueError, match="sorted the graph's ids.*id_order"):
            moran(values, W(links(TEXTS)))
        assert moran(values, W(links(TEXTS), id_order=TEXTS)) == right
        assert moran(values, Graph.from_dicts(links(TEXTS))) == right


def test_unclear_matches_are_refused(right):
    by_position = W(links(range(N)))
    with pytest.raises(ValueError, match="mere row numbers"):
        moran(pd.Series(SMOOTH, NUMBERS), by_position)
    assert moran(pd.Series(SMOOTH, 2 * np.arange(N)), by_position) == right
    graph, y = spillover.prepare_graph(W(links(TEXTS))), pd.Series(SMOOTH, TEXTS)
    with pytest.raises(ValueError, match="lacks the graph's ids 'unit 0'"):
        spillover.morans_i(y.rename(str.upper), graph)
    with pytest.raises(ValueError, match="y and running have their rows in different orders"):
        spillover.sample(jax.random.key(0), y, y.sort_values(), graph)


def test_a_traced_graph_is_aligned(right):
    graph, y = spillover.prepare_graph(W(links(TEXTS))), pd.Series(SMOOTH, TEXTS)
    assert float(jax.jit(lambda graph: spillover.morans_i(y, graph).statistic)(graph)) == right
    assert np.all(np.diff(aligned(graph, N, {"y": y}).rows) >= 0)
