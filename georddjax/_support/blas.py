"""One BLAS thread for small factorisations, which gain nothing from more.

Idle OpenBLAS threads spin, so two processes that each have several run four times slower.
"""

import ctypes
import threading
from collections.abc import Callable
from functools import cache
from typing import TypeVar

import jax
from scipy.linalg import cython_lapack

Result = TypeVar("Result")
_restorer = threading.Lock()  # held by the one call that will put the user's count back


@cache
def _thread_controls() -> tuple[Callable[[], int], Callable[[int], None]] | None:
    """OpenBLAS's getter and setter, if that is the library whose LAPACK JAX borrows from SciPy."""
    try:
        library = ctypes.CDLL(cython_lapack.__file__)
    except OSError:
        return None
    for prefix in ("scipy_openblas", "openblas"):
        if hasattr(library, f"{prefix}_set_num_threads"):
            return library[f"{prefix}_get_num_threads"], library[f"{prefix}_set_num_threads"]
    return None


def on_one_thread(function: Callable[..., Result], *arguments: object) -> Result:
    """`function(*arguments)`, run to its end with one BLAS thread. The setting is then restored."""
    if (controls := _thread_controls()) is None or not _restorer.acquire(blocking=False):
        return function(*arguments)
    get_count, set_count = controls
    count = get_count()
    try:
        set_count(1)
        return jax.block_until_ready(function(*arguments))
    finally:
        set_count(count)
        _restorer.release()
