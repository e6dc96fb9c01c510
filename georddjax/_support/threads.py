"""Threads: one for BLAS, whose idle ones spin and slow other processes fourfold, and the others
for independent steps. Small factorisations gain nothing from more, and a robust program uses one.
"""

import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

import jax
import scipy.linalg  # noqa: F401  (JAX borrows its LAPACK, which must be loaded to be found)
from threadpoolctl import ThreadpoolController

from georddjax._support.devices import own_settings

Result = TypeVar("Result")
_restorer = threading.Lock()  # held by the one call that will put the user's count back
_controller = cache(ThreadpoolController)  # finding the libraries takes milliseconds
Item = TypeVar("Item")
_MOST_THREADS = 4


def on_one_thread(function: Callable[..., Result], *arguments: object) -> Result:
    """`function(*arguments)`, run to its end with one BLAS thread. The setting is then restored."""
    if not _restorer.acquire(blocking=False):
        return function(*arguments)
    try:
        with _controller().limit(limits=1, user_api="blas"):
            return jax.block_until_ready(function(*arguments))
    finally:
        _restorer.release()


def side_by_side(step: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """`step` of each item, a few at a time. After an error or Ctrl-C no further one starts."""
    device = jax.config.jax_default_device

    def run() -> list[Result]:
        pool = ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS))
        try:
            return [*pool.map(own_step, items)]
        finally:
            pool.shutdown(cancel_futures=True)

    def own_step(item: Item) -> Result:
        with own_settings(), jax.default_device(device):  # JAX's settings belong to a thread
            return step(item)

    return on_one_thread(run)
