"""The command's entry point: its set-up and its exit codes."""

import io
import os
import sys
from collections.abc import Sequence
from pathlib import Path

import jax

from georddjax._support.messages import in_command_terms, message_of
from georddjax.cli.options import build_parser
from georddjax.report.folder import check_writable


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit code."""
    arguments = build_parser().parse_args(argv)
    os.environ.setdefault("MPLBACKEND", "Agg")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a console may lack characters of users' names
    if not arguments.no_cache:
        _keep_compiled_programs()
    try:
        from georddjax.cli import analyses, demo  # slow to import, and --help needs neither

        (demo if arguments.command == "demo" else analyses).run(arguments)
    except (ValueError, RuntimeError, OSError, MemoryError) as error:
        message = in_command_terms(message_of(error)) or type(error).__name__
        print(f"georddjax: error: {message}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


def _keep_compiled_programs() -> None:
    base = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    folder = Path(os.environ.get("JAX_COMPILATION_CACHE_DIR") or base / "georddjax")
    try:
        check_writable(folder)
    except (ValueError, OSError):
        return  # the cache only saves time
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
