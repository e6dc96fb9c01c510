"""The command's entry point: its set-up and its exit codes."""

import argparse
import io
import os
import sys
from collections.abc import Sequence
from pathlib import Path

from georddjax._support.interrupts import INTERRUPTED, raise_again
from georddjax._support.messages import in_command_terms, message_of
from georddjax.cli.cache import compilation_cache
from georddjax.cli.options import build_parser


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
