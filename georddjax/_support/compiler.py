"""The one compile policy. In a typical analysis, compiling takes longer than computing."""

import os
from collections.abc import Callable, Mapping
from functools import cache, lru_cache, partial, wraps
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from georddjax._support.devices import on_any_mesh
from georddjax._support.precision import in_full_precision

Result = TypeVar("Result")


# jaxlib 0.10 has a second code generator, which compiles twice as fast and runs as fast.
_QUICK = {"xla_cpu_use_fusion_emitters": False}
# For programs of hundreds of small loops, which gain more from wide vectors than from optimising.
_LOOPS = {"xla_backend_optimization_level": 1, "xla_cpu_prefer_vector_width": 512}
_SMALL = {"xla_backend_optimization_level": 0}


@cache
def _is_accepted(name: str, value: int) -> bool:
    """Options come and go with releases of jaxlib, and one that has gone must cost only speed."""
    try:
        jax.jit(lambda x: x, compiler_options={name: value}).lower(0).compile()
    except (jax.errors.JaxRuntimeError, ValueError, TypeError):
        return False
    return True


def _usable(options: Mapping[str, int]) -> dict[str, int]:
    flags = os.environ.get("XLA_FLAGS", "")
    return {name: x for name, x in options.items() if name not in flags and _is_accepted(name, x)}


def jit(
    function: Callable[..., Result], static_argnums: int | tuple[int, ...] = ()
) -> Callable[..., Result]:
    """`jax.jit`, for a program that the user may spread over devices. Keywords must be static."""
    compiled = jax.jit(function, static_argnums=static_argnums)
    static = static_argnums if isinstance(static_argnums, tuple) else (static_argnums,)

    @wraps(function)
    @in_full_precision
    def call(*arguments: object, **options: object) -> Result:
        def whole(arrays: dict[int, object]) -> Result:
            return compiled(*(arrays.get(*x) for x in enumerate(arguments)), **options)

        arrays = {index: x for index, x in enumerate(arguments) if index not in static}
        return on_any_mesh(whole, arrays)

    return call


@lru_cache(512)
def program(
    function: Callable[..., Any], small: bool = False, loops: bool = False, **static: Any
) -> Callable[..., Any]:
    """`jax.jit` of `function` with the `static` arguments, compiled as quickly as JAX allows.

    `small` skips optimisation, for work that takes less time than optimising it. Only an outermost
    `jit` may have options, so within a transformation this is a plain one. XLA_FLAGS come first.
    """
    bound = partial(function, **static)
    options = _QUICK | (_SMALL if small else _LOOPS if loops else {})
    nested = jax.jit(bound)
    outermost = cache(lambda: jax.jit(bound, compiler_options=_usable(options)))

    @in_full_precision
    def call(*arguments: Any) -> Any:
        # Under `jit` the arguments may all be constants, but a new array is always traced.
        leaves = jax.tree.leaves((arguments, jnp.zeros(())))
        traced = any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
        return on_any_mesh(nested if traced else outermost(), *arguments)

    return call
