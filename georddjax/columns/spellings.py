"""Names of groups that may be one name, spelt in two ways."""

import re
import unicodedata

import pandas as pd

from georddjax._support.notes import Notes
from georddjax.columns.lookup import id_text

_LEADING_ZEROS = re.compile(r"^0+(?=.)")


def warn_of_spellings(values: pd.Series, notes: Notes) -> None:
    """They are not merged, as ids in base 62, or names in Vietnamese, really differ like this."""
    if values.dtype.kind in "biufmM":
        return
    spellings: dict[str, set[str]] = {}
    for text in (id_text(x) for x in values.dropna().unique()):
        spellings.setdefault(_plain(text), set()).add(text)
    if alike := sorted(sorted(x) for x in spellings.values() if len(x) > 1):
        more = f", and {len(alike) - 1:,} more like them" * (len(alike) > 1)
        notes.warn(
            f"{values.name!r} has both {alike[0][0]!r} and {alike[0][1]!r}{more}, which differ "
            "only in case, accents, spaces or a leading zero, and count as different groups. If "
            "they are one, spell them alike."
        )


def _plain(text: str) -> str:
    if not text.isascii():
        letters = unicodedata.normalize("NFKD", text)
        text = "".join(x for x in letters if not "\u0300" <= x <= "\u036f")
    return _LEADING_ZEROS.sub("", " ".join(text.casefold().split()))
