"""Independent steps on several cores. A robust program keeps only one busy."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax

from georddjax._support.blas import on_one_thread
from georddjax._support.devices import own_settings

Item = TypeVar("Item")
Result = TypeVar("Result")
_MOST_THREADS = 4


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
