"""Compiled programs, kept on disk between runs of the command."""

import os
import re
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import jax

from georddjax.report.folder import check_writable

_UNREADABLE = "Error reading persistent compilation cache entry for '(.*?)'"


@contextmanager
def compilation_cache(keep: bool) -> Iterator[None]:
    """Use the cache, replacing damaged entries; or use none, whatever the environment says."""
    folder = _folder() if keep else None
    jax.config.update("jax_compilation_cache_dir", folder and str(folder))
    if folder is None:
        yield
        return
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    show = warnings.showwarning

    def repair(message: Any, *details: Any, **more: Any) -> None:
        # JAX warns, then compiles, then writes the entry only if there is none.
        if found := re.match(_UNREADABLE, str(message)):
            _remove_damaged(folder, found[1])
        else:
            show(message, *details, **more)

    with warnings.catch_warnings():
        warnings.filterwarnings("always", _UNREADABLE)
        warnings.showwarning = repair
        yield


def _folder() -> Path | None:
    base = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    folder = Path(os.environ.get("JAX_COMPILATION_CACHE_DIR") or base / "georddjax")
    try:
        check_writable(folder)
    except (ValueError, OSError):
        return None  # the cache only saves time
    return folder


def _remove_damaged(folder: Path, program: str) -> None:
    """JAX names the program and not the entry, so all its entries go if none is seen to be cut."""
    with suppress(OSError):
        entries = [x for x in folder.glob("*-cache") if x.name.startswith(f"{program}-")]
        for entry in [x for x in entries if not _is_whole(x)] or entries:
            entry.unlink(missing_ok=True)


def _is_whole(entry: Path) -> bool:
    try:
        zlib.decompress(entry.read_bytes())
    except (zlib.error, OSError):
        return False
    return True
