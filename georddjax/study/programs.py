"""Compiling takes longer than computing in a typical analysis, so the study layer economises."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import jax

Call = tuple[Callable[..., Any], tuple[Any, ...]]


@cache
def _quick_options() -> dict[str, Any]:
    """jaxlib 0.10 has a second code generator, which compiles twice as fast and runs as fast."""
    options = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda x: x, compiler_options=options).lower(0).compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return options


@cache
def program(function: Callable[..., Any]) -> Any:
    """`jax.jit(function)`, compiled as quickly as this jaxlib can."""
    return jax.jit(function, compiler_options=_quick_options())


@cache
def small_program(function: Callable[..., Any]) -> Any:
    """`program` without optimisation, for work that takes far less time than optimising it."""
    return jax.jit(
        function, compiler_options=_quick_options() | {"xla_backend_optimization_level": 0}
    )


def compile_together(calls: Iterable[Call]) -> None:
    """Compile `program(function)` for arguments like these, tracing one while another compiles.

    Nothing runs meanwhile: BLAS slows down badly when another thread wants its cores.
    """
    with ThreadPoolExecutor(2) as pool:
        started = [
            pool.submit(program(function).lower(*given).compile) for function, given in calls
        ]
    for compilation in started:
        compilation.result()
