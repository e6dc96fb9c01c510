"""Which row of the data each unit of a graph is."""

import dataclasses
from typing import Any, Protocol

import numpy as np

from georddjax._support.messages import listed

_BY_POSITION = "If the rows are already in the graph's order, pass arrays, with .to_numpy()."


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
    found = {name: _rows(labels, index, name) for name, index in indexes.items()}
    by_id = {name: rows for name, rows in found.items() if rows is not None}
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
