"""What this process may use: memory, one thread for BLAS, and the cores for independent steps.

Idle BLAS threads spin, and slow other processes fourfold. Small factorisations gain nothing from
more than one, and a robust program keeps only one core busy.
"""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from pathlib import Path, PurePosixPath
from typing import TypeVar

import jax
import scipy.linalg  # noqa: F401  (JAX borrows its LAPACK, which must be loaded to be found)
from threadpoolctl import ThreadpoolController

from georddjax._support.compiler import Result, own_settings

_restorer = threading.Lock()  # held by the one call that will put the user's count back
_controller = cache(ThreadpoolController)  # finding the libraries takes milliseconds
Item = TypeVar("Item")
_MOST_THREADS = 4


def memory_limit(root: Path = Path("/")) -> float:
    """In bytes: the machine's memory, or that of the container or cluster job if it is less."""
    limits = [float("inf")]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    limits += [int(text) for text in map(_read, _limit_files(root)) if text.isdigit()]
    return min(limits)


def _limit_files(root: Path) -> Iterator[Path]:
    """Of cgroup v2 and v1, for this process's group and all above it."""
    entries = [line.split(":", 2) for line in _read(root / "proc/self/cgroup").splitlines()]
    own = {name: group for _, names, group in entries for name in names.split(",")}
    for controller, file in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        group = PurePosixPath(own.get(controller, "").lstrip("/"))
        for folder in (group, *group.parents):
            yield root / "sys/fs/cgroup" / controller / folder / file


def _read(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""


def on_one_thread(function: Callable[..., Result], *arguments: object) -> Result:
    """`function(*arguments)`, run to its end with one BLAS thread. The setting is then restored."""
    if not _restorer.acquire(blocking=False):
        return function(*arguments)
    try:
        with _controller().limit(limits=1, user_api="blas"):
            return jax.block_until_ready(function(*arguments))
    finally:
        _restorer.release()


@contextmanager
def thread_pool() -> Iterator[Callable[..., Future]]:
    """Yields a function that starts a job. After an error or Ctrl-C no further one starts."""
    device, float64 = jax.config.jax_default_device, jax.config.jax_enable_x64

    def own_job(job: Callable[..., object], *arguments: object) -> object:
        with own_settings(float64), jax.default_device(device):  # settings belong to a thread
            return job(*arguments)

    pool = ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS))
    try:
        yield lambda job, *arguments: pool.submit(own_job, job, *arguments)
    finally:
        pool.shutdown(cancel_futures=True)


def side_by_side(step: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """`step` of each item, a few at a time."""
    with thread_pool() as start:
        return on_one_thread(lambda: [job.result() for job in [start(step, x) for x in items]])
