"""Long computations as a few compiled stages, which plain Python joins together.

A *step* is a function that calls stages. Given known arrays it runs on the host, and each stage is
compiled once for all the steps that call it. Under `jit`, `grad` or `vmap` the same step is traced.
Between its stages a step therefore uses only `array_module`, `each` and `scan`, which work in both
ways.
"""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextvars import ContextVar
from functools import lru_cache, wraps
from types import ModuleType
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from georddjax._support import loops
from georddjax._support.compiler import Arguments, Program, Result, is_traced, program
from georddjax._support.loops import in_full_precision
from georddjax._support.machine import side_by_side, thread_pool
from georddjax._support.numerics import unless_idle

Row = TypeVar("Row")
State = TypeVar("State")
# While `compiler_of` traces a step: what to do with each stage that it meets.
_on_meeting: ContextVar[Callable[[Program, tuple], None] | None] = ContextVar("", default=None)
_FEW = 8192
_one_at_a_time = threading.Lock()  # since `compiler_of` changes a global setting for a while
_WORTH_KEEPING = "jax_persistent_cache_min_compile_time_secs"


def array_module() -> ModuleType:
    """NumPy, which compiles nothing, unless this is being traced."""
    return jnp if is_traced() else np


def stage(function: Callable[Arguments, Result], few: int = _FEW) -> Callable[Arguments, Result]:
    """A compiled program, whose keywords are static. Known results are NumPy arrays.

    If its arguments have `few` rows, optimising it would take longer than it saves.
    """

    @wraps(function)
    def call(*arguments: Arguments.args, **static: Arguments.kwargs) -> Result:
        rows = max((len(x) for x in jax.tree.leaves(arguments) if np.ndim(x)), default=0)
        compiled = program(function, small=rows < few, loops=True, **cast(dict, static))
        if not is_traced(arguments):
            return jax.tree.map(np.asarray, compiled(*arguments))
        met, outer = _on_meeting.get(), _on_meeting.set(None)  # a stage within it is part of it
        try:
            if met is not None:
                met(compiled, arguments)
            return compiled(*arguments)
        finally:
            _on_meeting.reset(outer)

    return call


def costly_stage(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """A `stage` that has enough work to be optimised at any size."""
    return stage(function, few=0)


def on_device(results: Result) -> Result:
    """A step's results as JAX arrays. In JAX 0.10, moving traced ones can break a gradient."""
    return jax.tree.map(lambda x: x if isinstance(x, Array) else jax.device_put(x), results)


def each(
    function: Callable[[Row], Result],
    rows: Row,
    used: Array | np.ndarray | None = None,
    threads: bool = False,
) -> Result:
    """`function` of each row, stacked. A row that is not `used` gives zeros, and takes no time."""
    if is_traced():
        return lax.map(lambda row: unless_idle(row[0], function, row[1]), (used, rows))

    def at(index: int) -> Result:
        return function(jax.tree.map(lambda x: x[index], rows))

    def stacked(*values: np.ndarray) -> np.ndarray:
        whole = np.zeros((count, *values[0].shape), values[0].dtype)
        for index, value in zip(wanted, values, strict=False):
            whole[index] = value
        return whole

    count = len(jax.tree.leaves(rows)[0])
    wanted = [index for index in range(count) if used is None or used[index]]
    return jax.tree.map(stacked, *(side_by_side if threads else map)(at, wanted or [0]))


def scan(step: Callable[[State, Row], tuple[State, Result]], state: State, rows: Row) -> Result:
    """The last result of `lax.scan`."""
    if is_traced():
        return jax.tree.map(lambda x: x[-1], loops.scan(step, state, rows)[1])
    for index in range(len(jax.tree.leaves(rows)[0])):
        state, result = step(state, jax.tree.map(lambda x, index=index: x[index], rows))
    return result


@lru_cache(512)
def compiler_of(step: Callable[..., object], /, **static: object) -> Callable[..., object]:
    """A function of the step's arguments that compiles all its stages side by side.

    It traces the step to find them, and so does nothing for shapes that it has seen.
    """

    def rehearse(*arguments: object) -> None:
        jobs: dict[object, Future] = {}

        def submit(compiled: Program, arguments: tuple) -> None:
            shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), arguments)
            key = compiled, jax.tree.structure(shapes), *jax.tree.leaves(shapes)
            if key not in jobs:
                jobs[key] = start(in_full_precision(compiled.outermost.lower(*shapes).compile))

        with _one_at_a_time, thread_pool() as start:
            outer, usual = _on_meeting.set(submit), getattr(jax.config, _WORTH_KEEPING)
            jax.config.update(_WORTH_KEEPING, 0)  # or JAX's cache on disk would pass most over
            try:
                step(*arguments, **static)
                for job in jobs.values():
                    job.result()
            finally:
                jax.config.update(_WORTH_KEEPING, usual)
                _on_meeting.reset(outer)

    return in_full_precision(jax.jit(rehearse).eval_shape)
