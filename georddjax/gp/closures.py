"""Kernels that depend on more than their leaves: closures, partials and objects that change.

Our derivative rules see only leaves, and a compiled program is found again by a tree's structure.
So a user's kernel is traced at each call. What it computes joins the structure, and any traced
value that it closes over becomes a leaf.
"""

import dataclasses
from collections.abc import Callable, Hashable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr

from georddjax._support.inputs import cast
from georddjax._support.pytree import Parametric, Role, Setting, Tree, is_numeric, roles
from georddjax.kernels import Covariance, Kernel

SEALED = "_unsealed"  # the field that the name of a leaf leaves out


@dataclasses.dataclass(frozen=True)
class _Formula:
    """What a kernel computes for one pair of points."""

    text: str
    constants: tuple[Hashable, ...]  # None for each captured value
    program: Jaxpr = dataclasses.field(compare=False)

    def __call__(self, captured: list[Array], *arguments: Array) -> Array:
        traced = iter(captured)
        constants = [x.value if isinstance(x, Setting) else next(traced) for x in self.constants]
        variables = *self.program.constvars, *self.program.invars
        given = [
            jnp.asarray(x, getattr(variable.aval, "dtype", None)) if is_numeric(x) else x
            for x, variable in zip((*constants, *arguments), variables, strict=True)
        ]
        count = len(constants)
        return jax.core.eval_jaxpr(self.program, given[:count], *given[count:])[0]


class _Sealed(Kernel):
    """A user's kernel, with all that it depends on."""

    _unsealed: Covariance
    captured: list[Array]
    formula: _Formula = dataclasses.field(metadata={"static": True})

    def _role(self, field: str) -> Role | None:
        return Role.GIVEN if field == "captured" else None

    def __call__(self, a: Array, b: Array) -> Array:
        if not self.captured:
            return self._unsealed(a, b)

        def between(x: Array, y: Array) -> Array:
            return self.formula(self.captured, *jax.tree.leaves(self)[: -len(self.captured)], x, y)

        every = jax.vmap(jax.vmap(between, (None, 0)), (0, None))(a[:, None], b[:, None])
        return every[..., 0, 0].astype(a.dtype)


def sealed(model: Tree, dimension: int, dtype: np.dtype) -> Tree:
    """The model in `dtype`, with each of a user's kernels sealed for points of this dimension."""

    def seal(node: object) -> object:
        if not callable(node) or isinstance(node, _Sealed) or _is_built_in(node):
            return node
        return _seal(node, dimension, dtype)

    return cast(_map_kernels(seal, model), dtype)


def unsealed(result: Tree, like: Parametric) -> Tree:
    """The result, with each model in it rebuilt from the kernels of the one that the user gave."""
    count, structure = len(jax.tree.leaves(like)), jax.tree.structure(like)

    def rebuilt(node: object) -> object:
        if not isinstance(node, Parametric):
            return node
        if len(leaves := jax.tree.leaves(node)) > count:
            leaves = [x for x, role in zip(leaves, roles(node), strict=True) if role != Role.GIVEN]
        return jax.tree.unflatten(structure, leaves)

    return jax.tree.map(rebuilt, result, is_leaf=lambda x: isinstance(x, Parametric))


def opened(model: Tree) -> Tree:
    """`unsealed`, for a model that captured nothing, as in a workflow."""
    return _map_kernels(lambda x: x._children([SEALED])[0] if type(x) is _Sealed else x, model)


def _map_kernels(function: Callable[[object], object], model: Tree) -> Tree:
    def visit(node: object) -> object:
        if isinstance(node, Setting):
            return function(node.value)
        if isinstance(node, Parametric) and not callable(node):
            return _map_kernels(function, node)
        return function(node)

    return jax.tree.map(visit, model, is_leaf=lambda x: x is not model and x is not None)


def _is_built_in(kernel: object) -> bool:
    parts = filter(callable, vars(kernel).values()) if isinstance(kernel, Kernel) else ()
    return type(kernel).__module__ == Kernel.__module__ and all(map(_is_built_in, parts))


def _seal(kernel: Covariance, dimension: int, dtype: np.dtype) -> _Sealed:
    traced = _traced(kernel, dimension, dtype)
    if any(map(_is_captured, traced.consts)):
        traced = _traced(kernel, dimension, dtype, (1, 1))
    constants = tuple(
        # A copy, since the user's array may change in place.
        None if _is_captured(x) else Setting(np.array(x) if is_numeric(x) else x)
        for x in traced.consts
    )
    captured = [jnp.asarray(x, dtype) for x in traced.consts if _is_captured(x)]
    result = _Sealed(kernel, captured, _Formula(str(traced), constants, traced.jaxpr))
    if not captured:
        return result
    # The formula stands in for the functions. Each new closure would otherwise compile again.
    return jax.tree.map(
        lambda x: None if isinstance(x, Setting) else x,
        result,
        is_leaf=lambda x: isinstance(x, Setting),
    )


def _traced(
    kernel: Covariance, dimension: int, dtype: np.dtype, counts: tuple[int, int] = (11, 13)
) -> ClosedJaxpr:
    """Its program, as a function of its leaves and of so many points. It must give a matrix."""
    leaves, structure = jax.tree.flatten(_Sealed(kernel, [], None))  # type: ignore[arg-type]
    shapes = [jax.ShapeDtypeStruct(np.shape(x), dtype) for x in leaves]
    a, b = (jax.ShapeDtypeStruct((count, dimension), dtype) for count in counts)
    try:
        traced = jax.make_jaxpr(lambda x, *ab: jax.tree.unflatten(structure, x)(*ab))(shapes, a, b)
        if (given_shapes := [x.shape for x in traced.out_avals]) != [counts]:
            raise ValueError(f"The kernel gave the shapes {given_shapes}, and not {counts}.")
    except (TypeError, ValueError, IndexError) as error:
        error.add_note(
            f"The kernel was tried on points of shapes {a.shape} and {b.shape}. It must be written "
            "in jax.numpy, and give the covariance of each pair. If it is written for one pair of "
            "points, wrap it in two calls of jax.vmap."
        )
        raise
    return traced


def _is_captured(value: object) -> bool:
    return isinstance(value, jax.core.Tracer) and is_numeric(value)
