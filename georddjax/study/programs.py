"""Compiling takes longer than computing in a typical analysis, so the study layer economises."""

import gc
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any

import jax

from georddjax._compiler import quick_options

Call = tuple[Any, tuple[Any, ...]]  # a program, and its arguments


@cache
def program(function: Callable[..., Any]) -> Any:
    """`jax.jit(function)`, compiled as quickly as this jaxlib can."""
    return jax.jit(function, compiler_options=quick_options())


@cache
def small_program(function: Callable[..., Any]) -> Any:
    """`program` without optimisation, for work that takes far less time than optimising it."""
    return jax.jit(
        function, compiler_options=quick_options() | {"xla_backend_optimization_level": 0}
    )


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Tracing makes many objects that live on. Scanning them for garbage takes a fifth of it."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def compile_together(calls: Iterable[Call]) -> None:
    """Compile programs for arguments like these, tracing one while another compiles.

    Nothing runs meanwhile: BLAS slows down badly when another thread wants its cores.
    """
    with _collector_paused(), ThreadPoolExecutor(2) as pool:
        started = [pool.submit(jitted.lower(*given).compile) for jitted, given in calls]
    for compilation in started:
        compilation.result()
