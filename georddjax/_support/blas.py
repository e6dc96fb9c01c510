"""One BLAS thread for small factorisations, which gain nothing from more.

Idle OpenBLAS threads spin, so two processes that each have several run four times slower.
"""

import threading
from collections.abc import Callable
from functools import cache
from typing import TypeVar

import jax
import scipy.linalg  # noqa: F401  (JAX borrows its LAPACK, which must be loaded to be found)
from threadpoolctl import ThreadpoolController

Result = TypeVar("Result")
_restorer = threading.Lock()  # held by the one call that will put the user's count back
_controller = cache(ThreadpoolController)  # finding the libraries takes milliseconds


def on_one_thread(function: Callable[..., Result], *arguments: object) -> Result:
    """`function(*arguments)`, run to its end with one BLAS thread. The setting is then restored."""
    if not _restorer.acquire(blocking=False):
        return function(*arguments)
    try:
        with _controller().limit(limits=1, user_api="blas"):
            return jax.block_until_ready(function(*arguments))
    finally:
        _restorer.release()
