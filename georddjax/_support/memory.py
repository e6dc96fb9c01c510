"""How much memory this process may use."""

import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath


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
