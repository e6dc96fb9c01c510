"""Progress bars."""

import sys

from tqdm import tqdm


def progress_bar(label: str, total: int | None, show: bool | None) -> tqdm:
    """A bar on standard error. For None, it shows only in a terminal or a notebook."""
    if show is None and "ipykernel" in sys.modules:
        show = True
    hide = None if show is None else not show
    return tqdm(desc=label, total=total, disable=hide, leave=False, unit=" steps")
