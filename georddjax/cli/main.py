"""The command's entry point: its set-up, its cache of programs and its exit codes."""

import argparse
import gc
import io
import os
import re
import sys
import warnings
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import jax
import platformdirs

from georddjax._support.interrupts import INTERRUPTED, raise_again
from georddjax._support.messages import in_command_terms, message_of
from georddjax.cli.options import build_parser
from georddjax.report.folder import check_writable

_MOST_BYTES = 500_000_000
_UNREADABLE = "Error reading persistent compilation cache entry for '(.*?)'"


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit code."""
    arguments = _parse(sys.argv[1:] if argv is None else argv)
    for name, value in vars(arguments).items():
        if isinstance(value, Path):  # a shell leaves the ~ of --out=~/results as it is
            setattr(arguments, name, Path(os.path.expanduser(value)))
    os.environ["MPLBACKEND"] = "Agg"  # no window is shown, and a notebook's backend may be missing
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # for characters that a console lacks
    try:
        from georddjax.cli.commands import demonstrate, run  # slow, and --help needs neither

        raise_again()
        gc.freeze()  # what was imported lasts, and need not be searched for garbage again
        with compilation_cache(keep=not arguments.no_cache):
            (demonstrate if arguments.command == "demo" else run)(arguments)
    except (ValueError, RuntimeError, OSError, MemoryError, ImportError) as error:
        message = in_command_terms(message_of(error)) or type(error).__name__
        print(f"georddjax: error: {message}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return INTERRUPTED
    return 0


def _parse(words: Sequence[str]) -> argparse.Namespace:
    """`--treated A B` is two ids, unless the command is whole with B as one of its files.

    So it is with `--control` and `--cluster`.
    """
    parser = build_parser()
    arguments, left_over = parser.parse_known_args(words)
    # In older Pythons, argparse passes over an optional file that follows a flag.
    lacks_file = getattr(arguments, "regions", "") is None and not arguments.distance
    if lacks_file and len(left_over) == 1 and left_over[0][:1] != "-":
        arguments.regions = Path(left_over.pop())
    # Newer Pythons take any spare word for that file, though --distance leaves no use for it.
    has_spare_file = getattr(arguments, "distance", None) and arguments.regions
    if not left_over and not has_spare_file:
        return arguments
    repeated: list[str] = []
    for word in words:
        if repeated[-2:-1] in (["--treated"], ["--control"], ["--cluster"]) and not word.startswith(
            "-"
        ):
            repeated.append(repeated[-2])
        repeated.append(word)
    return parser.parse_args(repeated)


# Compiled programs, kept on disk between runs of the command.


@contextmanager
def compilation_cache(keep: bool) -> Iterator[None]:
    """Use the cache, replacing damaged entries; or use none, whatever the environment says."""
    folder = _folder() if keep and _limit() else None
    jax.config.update("jax_compilation_cache_dir", folder and str(folder))
    if folder is None:
        yield
        return
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    jax.config.update("jax_compilation_cache_max_size", _limit())
    if _limit() > 0:
        _date_entries(folder)
    show = warnings.showwarning

    def repair(message: Warning | str, *details: Any, **more: Any) -> None:
        # JAX warns, then compiles, then writes the entry only if there is none.
        if match := re.match(_UNREADABLE, str(message)):
            _remove_damaged(folder, match[1])
        else:
            show(message, *details, **more)

    with warnings.catch_warnings():
        warnings.filterwarnings("always", _UNREADABLE)
        warnings.showwarning = repair
        yield


def _folder() -> Path | None:
    """One that only this user can write, since whoever writes a compiled program can run code."""
    chosen = os.path.expanduser(os.environ.get("JAX_COMPILATION_CACHE_DIR", ""))
    if "://" in chosen:
        print(f"georddjax: no cache is used, as {chosen} is not a local folder", file=sys.stderr)
        return None
    folder = Path(chosen or platformdirs.user_cache_dir("georddjax", appauthor=False))
    if not chosen and not folder.is_absolute():  # XDG's rule is to ignore a relative path
        folder = Path(os.path.expanduser("~/.cache/georddjax"))
        if not folder.is_absolute():  # there is no home folder
            return None
    try:
        for missing in reversed([x for x in (folder, *folder.parents) if not x.exists()]):
            missing.mkdir(0o700, exist_ok=True)
        if hasattr(os, "geteuid"):
            mine = folder.stat().st_uid == os.geteuid()
            if mine and not chosen:
                folder.chmod(0o700)
            if not mine or folder.stat().st_mode & 0o022:
                print(f"georddjax: no cache is used, as others can write {folder}", file=sys.stderr)
                return None
        check_writable(folder)
    except (ValueError, OSError):
        return None  # the cache only saves time
    return folder


def _limit() -> int:
    """In bytes, or −1 for none. The user's own folder may hold the programs of other work."""
    usual = -1 if os.environ.get("JAX_COMPILATION_CACHE_DIR") else _MOST_BYTES
    return int(os.environ.get("JAX_COMPILATION_CACHE_MAX_SIZE") or usual)


def _date_entries(folder: Path) -> None:
    """JAX 0.10 cannot evict an entry that was written without a limit, as that has no date."""
    for entry in folder.glob("*-cache"):
        with suppress(OSError), (folder / f"{entry.name[:-6]}-atime").open("xb") as date:
            date.write(entry.stat().st_mtime_ns.to_bytes(8, "little"))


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
