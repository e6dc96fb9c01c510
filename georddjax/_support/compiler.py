"""The one compile policy. In a typical analysis, compiling takes longer than computing."""

import gc
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from functools import cache, lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

# During `compiled_together`, what a program hands its lowered form to in place of running.
_rehearsal: ContextVar[Callable[..., None] | None] = ContextVar("rehearsal", default=None)


@cache
def _quick_options() -> dict[str, Any]:
    """jaxlib 0.10 has a second code generator, which compiles twice as fast and runs as fast."""
    options = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda x: x, compiler_options=options).lower(0).compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return options


@lru_cache(512)
def program(function: Callable[..., Any], small: bool = False, **static: Any) -> Callable[..., Any]:
    """`jax.jit` of `function` with the `static` arguments, compiled as quickly as JAX allows.

    `small` skips optimisation, for work that takes less time than optimising it. Only an outermost
    `jit` may have options, so within a transformation this is a plain one.
    """
    bound = partial(function, **static)
    nested, level = jax.jit(bound), {"xla_backend_optimization_level": 0} if small else {}
    outermost = cache(lambda: jax.jit(bound, compiler_options=_quick_options() | level))

    def call(*arguments: Any) -> Any:
        # Under `jit` the arguments may all be constants, but a new array is always traced.
        leaves = jax.tree.leaves((arguments, jnp.zeros(())))
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            return nested(*arguments)
        if (submit := _rehearsal.get()) is None:
            return outermost()(*arguments)
        lowered = outermost().lower(*arguments)
        submit((bound, jax.tree.structure(arguments), *map(jax.typeof, leaves)), lowered)
        return jax.tree.map(lambda out: np.ones(out.shape, out.dtype), lowered.out_info)

    return call


def compiled_together(step: Callable[[], Any], *later: Callable[[], Any]) -> Any:
    """`step()`, once its programs and those of `later` steps are compiled, several at a time.

    Each step is first rehearsed: its programs start to compile and return arrays of ones. So it
    must have no side effects. Nothing runs meanwhile, as BLAS is slow when it shares its cores.
    """
    if is_rehearsal():
        return step()
    started: dict[Any, Any] = {}
    collecting = gc.isenabled()
    with ThreadPoolExecutor(2) as pool:

        def submit(key: Any, lowered: Any) -> None:
            if key not in started:
                started[key] = pool.submit(lowered.compile)

        token = _rehearsal.set(submit)
        gc.disable()  # tracing makes many objects that live on, and scanning them takes a fifth
        try:
            for rehearsed in (step, *later):
                rehearsed()
        finally:
            _rehearsal.reset(token)
            if collecting:
                gc.enable()
    for compilation in started.values():
        compilation.result()
    return step()


def is_rehearsal() -> bool:
    """Whether the caller runs within `compiled_together`."""
    return _rehearsal.get() is not None
