"""The base class of every model, input and result: a frozen dataclass that JAX can traverse."""

import dataclasses
import json
from collections.abc import Iterable
from contextlib import suppress
from typing import Any, Self, dataclass_transform

import jax


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(dataclasses.field,))
class Pytree:
    """Makes each subclass a frozen dataclass and registers it with JAX.

    A field declared with `dataclasses.field(metadata={"static": True})` is part of the tree's
    structure. Every other field is a child.
    """

    def __init_subclass__(cls) -> None:
        record: Any = dataclasses.dataclass(frozen=True, eq=False)(cls)
        fields = dataclasses.fields(record)
        static = [field.name for field in fields if field.metadata.get("static")]
        dynamic = [field.name for field in fields if field.name not in static]

        def flatten(tree: Any) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
            children = [(jax.tree_util.GetAttrKey(name), getattr(tree, name)) for name in dynamic]
            return children, tuple(getattr(tree, name) for name in static)

        def unflatten(structure: tuple[Any, ...], children: Iterable[Any]) -> Any:
            # JAX fills trees with gradients and placeholders, which no constructor should check.
            tree = object.__new__(cls)
            tree._set(**dict(zip(static + dynamic, (*structure, *children), strict=True)))
            return tree

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
        _register_for_export(cls)

    def replace(self, **changes: object) -> Self:
        """Return a copy with the named fields changed."""
        record: Any = self
        return dataclasses.replace(record, **changes)

    def _set(self, **fields: Any) -> None:
        """Assign fields while the instance is still being built."""
        self.__dict__.update(fields)


def _register_for_export(cls: type) -> None:
    """Let `jax.export` serialise it, under a name that stays the same when its file moves."""

    def frozen(value: object) -> object:
        return tuple(map(frozen, value)) if isinstance(value, list) else value

    with suppress(ValueError):  # the name is taken if a notebook defines a kernel twice
        jax.export.register_pytree_node_serialization(
            cls,
            serialized_name=f"{cls.__module__.partition('.')[0]}.{cls.__qualname__}",
            serialize_auxdata=lambda structure: json.dumps(structure).encode(),
            deserialize_auxdata=lambda saved: frozen(json.loads(saved)),
        )
