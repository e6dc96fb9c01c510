"""Compiling takes longer than computing in a typical analysis, so the study layer economises."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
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


@contextmanager
def compiling_meanwhile(calls: Iterable[Call]) -> Iterator[None]:
    """Compile `program(function)` for arguments like these, on a second thread."""

    def compile_one(function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        with jax.enable_x64(True):
            program(function).lower(*arguments).compile()

    # An error here would recur in the real call, and is reported there.
    pool = ThreadPoolExecutor(1)
    try:
        for call in calls:
            pool.submit(compile_one, *call)
        yield
        pool.shutdown()
    finally:
        pool.shutdown(cancel_futures=True)
