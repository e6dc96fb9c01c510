"""Compiling quickly, which JAX allows only for the outermost `jit`."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp


@cache
def quick_options() -> dict[str, Any]:
    """jaxlib 0.10 has a second code generator, which compiles twice as fast and runs as fast."""
    options = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda x: x, compiler_options=options).lower(0).compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return options


def quick_jit(function: Callable[..., Any], **settings: Any) -> Callable[..., Any]:
    """`jax.jit`, with the quick options whenever no transformation encloses the call."""
    nested = jax.jit(function, **settings)
    outermost = cache(lambda: jax.jit(function, **settings, compiler_options=quick_options()))

    def call(*arguments: Any) -> Any:
        # Under `jit` the arguments may all be constants, but a new array is always traced.
        leaves = jax.tree.leaves((arguments, jnp.zeros(())))
        enclosed = any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
        return (nested if enclosed else outermost())(*arguments)

    return call
