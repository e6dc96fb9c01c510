"""Ctrl-C while the command imports JAX and pandas, which Python would answer with a traceback.

The package imports this first. In any other program it does nothing.
"""

import os
import signal
import sys
import threading
from pathlib import Path
from types import FrameType

INTERRUPTED = 130


def _leave(number: int, frame: FrameType | None) -> None:
    os._exit(INTERRUPTED)  # nothing has been written yet


def raise_again() -> None:
    """From here on, Ctrl-C is a `KeyboardInterrupt`, as usual."""
    if signal.getsignal(signal.SIGINT) is _leave:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def _is_the_command() -> bool:
    started = sys.orig_argv[-len(sys.argv)] if sys.argv[:1] == ["-m"] else "".join(sys.argv[:1])
    is_ours = started == "georddjax" or Path(started).name in ("georddjax", "georddjax.exe")
    return is_ours and threading.current_thread() is threading.main_thread()


if _is_the_command() and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
    signal.signal(signal.SIGINT, _leave)
