"""The base classes of every model, input and result: frozen dataclasses that JAX can traverse."""

import dataclasses
import json
import re
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import suppress
from enum import Enum, auto
from typing import Any, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

Tree = TypeVar("Tree")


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


class Role(Enum):
    """What a leaf is. The class that holds it says so, and its name never does."""

    OWN = auto()  # a user's parameter, of which nothing is known
    SIGNED = auto()  # one that may take either sign
    SCALE = auto()  # a kernel's standard deviation or length
    NOISE = auto()
    PRIOR = auto()  # the prior sd of a linear term
    WIDE_PRIOR = auto()  # one that stands in for a flat prior
    GIVEN = auto()  # no parameter, though derivatives pass through it


class Parametric(Pytree):
    """The base of kernels and models.

    A field may hold any pytree, such as an equinox module. Its functions, strings and whole
    numbers are part of the structure, except a whole number in a field that is declared a float.
    """

    def _role(self, field: str) -> Role | None:
        """That of the field's leaves, unless a class within it says otherwise."""
        return None

    def _children(self, names: Sequence[str]) -> list[object]:
        # JAX fills trees with placeholders such as 0, which must stay leaves.
        if "_adopted" in vars(self):
            return vars(self)["_adopted"]
        declared = _declared(self)
        return [_with_settings(getattr(self, name), declared[name]) for name in names]

    def _adopt(self, names: Sequence[str], children: list[object]) -> None:
        super()._adopt(names, [*map(_without_settings, children)])
        self._set(_adopted=children)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Setting:
    """A value that is no parameter, as a node without leaves."""

    value: object

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Setting) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def _key(self) -> Hashable:
        if is_numeric(value := self.value) and not isinstance(value, jax.core.Tracer):
            array = np.asarray(value)
            return array.dtype, array.shape, array.tobytes()
        return value if isinstance(value, Hashable) and not hasattr(value, "dtype") else id(value)


jax.export.register_pytree_node_serialization(
    Setting,
    serialized_name="georddjax.Setting",
    serialize_auxdata=lambda setting: json.dumps(setting.value).encode(),
    deserialize_auxdata=lambda saved: Setting(json.loads(saved)),
)


def is_numeric(value: Any) -> bool:
    """Whether it is an array of real or whole numbers, or of booleans."""
    return isinstance(getattr(value, "dtype", None), np.dtype) and value.dtype.kind in "biuf"


def roles(tree: object, outer: Role = Role.OWN) -> Iterator[Role]:
    """The role of each leaf."""
    if jax.tree_util.all_leaves([tree]):
        yield outer
        return
    for name, child in _one_level(tree)[0]:
        yield from roles(child, (isinstance(tree, Parametric) and tree._role(name)) or outer)


def _one_level(node: object) -> tuple[list[tuple[str, object]], jax.tree_util.PyTreeDef]:
    pairs, structure = jax.tree.flatten_with_path(node, is_leaf=lambda x: x is not node)
    return [(getattr(key, "name", ""), child) for (key,), child in pairs], structure


def _declared(node: object) -> dict[str, object]:
    is_record = dataclasses.is_dataclass(node)
    return {x.name: x.type for x in dataclasses.fields(node)} if is_record else {}  # type: ignore[arg-type]


def _with_settings(value: Any, annotation: object) -> object:
    if isinstance(value, float | Parametric | Setting | None):
        return value
    if jax.tree_util.all_leaves([value]):
        return value if _is_parameter(value, annotation) else Setting(value)
    (children, structure), declared = _one_level(value), _declared(value)
    return structure.unflatten(
        [_with_settings(child, declared.get(name, annotation)) for name, child in children]
    )


def _is_parameter(value: Any, annotation: object) -> bool:
    declared = "" if "Callable" in str(annotation) else str(annotation)  # not of its arguments
    if type(value) is int:  # as in `sigma=1`
        return bool(re.search("[Ff]loat|Scale|Array|ndarray", declared))
    if not isinstance(getattr(value, "dtype", None), np.dtype):
        return False
    is_whole, real = jnp.issubdtype(value.dtype, jnp.integer), "[Ff]loat|Scale|ArrayLike"
    return jnp.issubdtype(value.dtype, jnp.floating) or (
        is_whole and bool(re.search(real, declared))
    )


def _without_settings(value: object) -> object:
    leaves, structure = jax.tree.flatten(value, lambda x: isinstance(x, Parametric | Setting))
    if not any(isinstance(x, Setting) for x in leaves):
        return value
    return jax.tree.unflatten(structure, [x.value if type(x) is Setting else x for x in leaves])
