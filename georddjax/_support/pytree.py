"""The base class of every model, input and result: a frozen dataclass that JAX can traverse."""

import dataclasses
import json
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import Any, Self, dataclass_transform

import jax


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(dataclasses.field,))
class Pytree:
    """Makes each subclass a frozen dataclass and registers it with JAX.

    A field declared with `dataclasses.field(metadata={"static": True})` is part of the tree's
    structure. Every other field is a child. A static field that a release lacked comes last, and
    its metadata give the value that it had "formerly", for programs which that release exported.
    """

    def __init_subclass__(cls) -> None:
        record: Any = dataclasses.dataclass(frozen=True, eq=False)(cls)
        fields = dataclasses.fields(record)
        static = [field.name for field in fields if field.metadata.get("static")]
        dynamic = [field.name for field in fields if field.name not in static]
        keys = [*map(jax.tree_util.GetAttrKey, dynamic)]

        def flatten(tree: Any) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
            children = [*zip(keys, tree._children(dynamic), strict=True)]
            return children, tuple(getattr(tree, name) for name in static)

        def built(structure: tuple[Any, ...], children: Iterable[Any]) -> Any:
            # JAX fills trees with gradients and placeholders, which no constructor should check.
            tree = object.__new__(cls)
            tree._set(**dict(zip(static, structure, strict=True)))
            tree._adopt(dynamic, [*children])
            return tree

        def unflatten(structure: tuple[Any, ...], children: Iterable[Any]) -> Any:
            return built(tuple(x.value if type(x) is _Unsaid else x for x in structure), children)

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
        formerly = [field.metadata.get("formerly") for field in fields if field.name in static]
        _register_for_export(cls, built, formerly)

    def replace(self, **changes: object) -> Self:
        """Return a copy with the named fields changed."""
        record: Any = self
        return dataclasses.replace(record, **changes)

    def _set(self, **fields: Any) -> None:
        """Assign fields while the instance is still being built."""
        self.__dict__.update(fields)

    def _children(self, names: Sequence[str]) -> list[object]:
        return [getattr(self, name) for name in names]

    def _adopt(self, names: Sequence[str], children: list[object]) -> None:
        self._set(**dict(zip(names, children, strict=True)))


@dataclasses.dataclass(frozen=True, eq=False)
class _Unsaid:
    """A static field that a stored program lacks: it takes any value, and returns this one."""

    value: object

    def __eq__(self, other: object) -> bool:
        return True

    def __hash__(self) -> int:
        return hash(self.value)


def _register_for_export(cls: type, built: Callable[..., object], formerly: list[object]) -> None:
    """Let `jax.export` serialise it, under a name that stays the same when its file moves."""

    def frozen(value: object) -> object:
        return tuple(map(frozen, value)) if isinstance(value, list) else value

    def stored(structure: tuple) -> bytes:
        return json.dumps([x for x in structure if not isinstance(x, _Unsaid)]).encode()

    def loaded(saved: bytes) -> object:
        structure = json.loads(saved)
        return frozen([*structure, *map(_Unsaid, formerly[len(structure) :])])

    with suppress(ValueError):  # the name is taken if a notebook defines a kernel twice
        jax.export.register_pytree_node_serialization(
            cls,
            serialized_name=f"{cls.__module__.partition('.')[0]}.{cls.__qualname__}",
            serialize_auxdata=stored,
            deserialize_auxdata=loaded,
            from_children=built,
        )
