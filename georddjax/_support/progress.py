"""Progress bars."""

import sys
from typing import Any

from tqdm import tqdm

from georddjax._support.compiler import is_rehearsal


def progress_bar(label: str, total: int | None, show: bool | None) -> Any:
    """A bar on standard error. For None, it shows only in a terminal or a notebook."""
    if show is None and "ipykernel" in sys.modules:
        show = True
    hide = is_rehearsal() or (None if show is None else not show)
    return tqdm(desc=label, total=total, disable=hide, leave=False, unit=" steps")
