"""Write a set of files so that a failure leaves the earlier set whole."""

import os
import tempfile
from collections.abc import Mapping
from pathlib import Path


def check_writable(folder: Path) -> None:
    """Refuse, before any long work, a folder that cannot be written."""
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise ValueError(f"Cannot write to {folder}: {existing} is not a folder that allows it.")


def write_files(folder: Path, files: Mapping[str, str | bytes | None]) -> None:
    """Put all the files in place, or none. A name with None is removed, as it would be stale."""
    check_writable(folder)
    folder.mkdir(parents=True, exist_ok=True)
    for name in files:
        if (folder / name).is_dir():
            raise ValueError(f"Cannot write {folder / name}: there is a folder of that name.")
    with tempfile.TemporaryDirectory(prefix=".writing-", dir=folder) as temporary:
        staging, moves = Path(temporary), []
        for name, content in files.items():
            if (folder / name).exists():
                moves.append((folder / name, staging / f"old-{name}"))
            if content is not None:
                data = (
                    content.encode(errors="backslashreplace")
                    if isinstance(content, str)
                    else content
                )
                (staging / f"new-{name}").write_bytes(data)
                moves.append((staging / f"new-{name}", folder / name))
        done = []
        try:
            for origin, target in moves:
                os.replace(origin, target)
                done.append((origin, target))
        except BaseException:
            for origin, target in reversed(done):
                os.replace(target, origin)
            raise
