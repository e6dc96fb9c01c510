"""Finding the columns and the ids that a user names, and ids that may be one, spelt in two ways."""

import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from georddjax._support.messages import Notes, counted, option, suggestion

_STROKED = str.maketrans("łøđħı", "lodhi")  # which Unicode does not decompose
_LEADING_ZEROS = re.compile(r"^0+(?=.)")


def column(
    frame: pd.DataFrame, name: Any, role: str, rows: np.ndarray | slice = slice(None)
) -> pd.Series:
    """The one column, or level of the index, of that name, as `plain_values` of some rows."""
    matches = [index for index, label in enumerate(frame.columns) if label == name]
    if not matches and name is not None and name in frame.index.names:
        return plain_values(pd.Series(frame.index.get_level_values(name), frame.index).iloc[rows])
    if not matches:
        raise ValueError(f"Unknown {role} column {name!r}. {suggestion(name, frame.columns)}")
    if len(matches) > 1:
        raise ValueError(f"There are {len(matches)} columns named {name!r}. Rename all but one.")
    return plain_values(frame.iloc[:, matches[0]].iloc[rows])


def plain_values(values: pd.Series) -> pd.Series:
    """A column of any backend in NumPy's types, in which `isna` finds every missing value.

    Arrow and nullable floats can hold a NaN that pandas does not count as missing.
    """
    dtype = values.dtype
    if isinstance(dtype, np.dtype | pd.StringDtype | pd.DatetimeTZDtype):
        return values
    if isinstance(dtype, pd.SparseDtype):
        return values.sparse.to_dense()
    if dtype.kind == "f":
        floats = values.to_numpy(dtype.numpy_dtype, na_value=np.nan)
        return pd.Series(floats, values.index, name=values.name)
    objects = pd.Series(values.array.astype(object), values.index, object, values.name)
    missing = objects.isna()
    if isinstance(dtype, pd.CategoricalDtype):
        return values.mask(missing.to_numpy())
    if str(dtype).startswith("dictionary"):
        return objects.astype("category")
    # Whole numbers with gaps stay objects, as floats would round long ids.
    return objects.mask(missing.to_numpy(), None) if missing.any() else objects.infer_objects()


def plain_id(value: Any) -> Any:
    """An id as text or a Python number, which every format can hold. 19.0 becomes 19."""
    if isinstance(value, float | np.floating | Decimal) and float(value).is_integer():
        return int(value) if value == int(value) else str(value)
    if isinstance(value, float | np.floating):
        return float(str(value))  # the digits that a float32 shows
    if isinstance(value, np.integer | np.bool_):
        return value.item()
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return value if isinstance(value, int) else str(value).removesuffix(" 00:00:00")


def id_text(value: Any) -> str:
    """One spelling for an id: 19, 19.0 and "19" are all "19"."""
    return re.sub(r"^(-?\d+)\.0*$", r"\1", str(plain_id(value)).strip())


def read_ids(values: pd.Series) -> list[Any]:
    """Each row's `plain_id`, or None if it has none."""
    raw = values.to_numpy() if values.dtype.kind == "f" else values.astype(object).to_numpy()
    if values.dtype.kind == "f" and np.any(np.abs(raw) > 2 ** (np.finfo(raw.dtype).nmant + 1)):
        raise ValueError(
            f"The ids in column {values.name!r} are too long for its floating-point type, and may "
            "have lost digits. Store them as text, or as whole numbers with none missing."
        )
    for text in (x for x in raw if isinstance(x, str) and re.fullmatch(r"\d\.\d+E\+\d\d", x)):
        raise ValueError(
            f"The ids in column {values.name!r}, such as {text}, were rounded by a spreadsheet and "
            "have lost digits. Store them as text."
        )
    return [None if pd.isna(x) or not id_text(x) else plain_id(x) for x in raw]


def find_id(ids: Iterable[str], wanted: Any, where: str) -> str:
    """The id that `wanted` names. Leading zeros may be left off if that leaves one match."""
    options, text = sorted(set(ids), key=lambda id_: (len(id_), id_)), id_text(wanted)
    if text in options:
        return text
    padded = [id_ for id_ in options if text.isdigit() and id_.lstrip("0") == text.lstrip("0")]
    if len(padded) == 1:
        return padded[0]
    raise ValueError(f"Unknown region id {wanted!r} in {where}. {suggestion(text, options)}")


def id_texts(values: pd.Series) -> pd.Series:
    """Each row's `id_text`, or None if it has no id."""
    codes, texts = _distinct_texts(values)
    return pd.Series(texts[codes], values.index, object, values.name)


def id_ranks(values: pd.Series) -> pd.Series:
    """The rank of each row's `id_text`, or NaN. Numbers are far quicker to group than texts."""
    codes, texts = _distinct_texts(values)
    ranks = pd.factorize(texts, sort=True)[0]
    return pd.Series(np.where(ranks < 0, np.nan, ranks)[codes], values.index, name=values.name)


def _distinct_texts(values: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """Each row's position among the distinct values' texts, of which the last is None."""
    codes, distinct = pd.factorize(values)
    if values.dtype.kind in "iu":
        return codes, np.array([*map(str, distinct.tolist()), None], object)
    ids = read_ids(pd.Series(distinct, name=values.name))
    return codes, np.array([None if x is None else id_text(x) for x in [*ids, None]], object)


def in_order(texts: Iterable[str], values: pd.Series) -> list[str]:
    """Some `id_text`s of a column: in the order of its categories if they have one, or sorted."""
    if isinstance(values.dtype, pd.CategoricalDtype) and values.dtype.ordered:
        return sorted(texts, key=[*map(id_text, values.dtype.categories)].index)
    names = pd.Series(sorted(texts), dtype=object)
    return [*names[pd.to_numeric(names, errors="coerce").sort_values(kind="stable").index]]


def refuse_rows(
    values: pd.Series, bad: Any, problem: str, advice: str, error: type[ValueError] = ValueError
) -> None:
    """Raise an error that names the first of the `bad` rows, if there are any."""
    if len(refused := values[np.asarray(bad)]):
        named = ", ".join(f"row {label} ({plain_id(x)})" for label, x in refused.iloc[:5].items())
        more = " and more" if len(refused) > 5 else ""
        raise error(f"{problem} in {counted(len(refused), 'row')}: {named}{more}. " + advice)


def cluster_numbers(ids: pd.Series) -> np.ndarray:
    """Each row's cluster, numbered from 0."""
    numbers, names = pd.factorize(ids, sort=True)
    if len(names) == len(ids):
        raise ValueError(
            f"Every row is a cluster of its own in {ids.name!r}, so a shock cannot be told from "
            "noise. Name a column of larger groups, or leave out " + option("cluster") + "."
        )
    return numbers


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
        letters = unicodedata.normalize("NFKD", text.casefold()).translate(_STROKED)
        text = "".join(x for x in letters if not "\u0300" <= x <= "\u036f")
    return _LEADING_ZEROS.sub("", " ".join(text.casefold().split()))
