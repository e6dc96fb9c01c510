"""Write a set of files. No other file is lost, and a failure leaves the earlier set whole."""

import base64
import hashlib
import json
import os
import re
import signal
import tempfile
import threading
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from georddjax._support.messages import listed

_RECORD = ".georddjax-files.json"  # the digest of each file that we wrote into a folder
_ONE_RUN = 600  # seconds; a file that is later than its results by more was edited
_OPENINGS = {
    "table.tex": rb"\noindent\textbf{Jump in ",
    "table.md": b"### Jump in ",
    "table.html": b'<meta charset="utf-8">\n<h4>Jump in ',
    "table.csv": b"outcome,group,window,method,",
}
_MARKS = {
    "results.json": b"",
    "report.html": b"<td>georddjax</td>",
    "rows.csv": b",used,reason,",
    "cliff.geojson": b'"band_lower": ',
    "borders.geojson": b'"p_holm": ',
}


def check_writable(folder: Path) -> None:
    """Refuse, before any long work, a folder that cannot be written."""
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise ValueError(f"Cannot write to {folder}: {existing} is not a folder that allows it.")


def check_free(folder: Path, names: Iterable[str]) -> None:
    """Likewise, and refuse to write these names over anything but our own files, unchanged."""
    check_writable(folder)
    if taken := sorted(
        x for x in names if os.path.lexists(folder / x) and not _is_ours(folder / x)
    ):
        raise ValueError(
            f"Writing to {folder} could replace {listed(taken)}, which georddjax did not write, or "
            "which changed since. Choose another folder, or move or rename what is there."
        )


def check_apart(folder: Path, names: Iterable[str], inputs: Iterable[Path]) -> None:
    """Refuse inputs among these files, even ones that an earlier run wrote."""
    ours = [folder / name for name in names if _is_ours(folder / name)]
    for path in (x for x in inputs if x.exists() and any(map(x.samefile, ours))):
        raise ValueError(
            f"The input {path} is part of the earlier results in {folder}, which this run would "
            "replace. Choose another folder, or copy the input elsewhere."
        )


def our_files(folder: Path) -> set[str]:
    """The names of those that we wrote, and that have not changed since."""
    return {
        path.name for path in folder.glob("*") if path.name in _record(folder) and _is_ours(path)
    }


def write_files(
    folder: Path, files: Mapping[str, str | bytes], stale: Collection[str] = ()
) -> None:
    """Put all the files in place, or none. Any of our own among the `stale` ones are removed."""
    contents = {
        name: x.encode(errors="backslashreplace") if isinstance(x, str) else x
        for name, x in files.items()
    }
    check_free(folder, [x for x in contents if _digest_at(folder / x) != _digest(contents[x])])
    removed = [name for name in stale if name not in contents and _is_ours(folder / name)]
    record = {name: x for name, x in _record(folder).items() if name not in stale}
    record |= {name: _digest(content) for name, content in contents.items()}
    contents[_RECORD] = json.dumps(record, indent=1, sort_keys=True).encode()
    swap_in(folder, contents, removed)


def swap_in(folder: Path, contents: Mapping[str, bytes], removed: Iterable[str] = ()) -> None:
    """Replace and remove files as one step. The caller has checked that they may go."""
    folder.mkdir(parents=True, exist_ok=True)
    with _without_interrupts(), tempfile.TemporaryDirectory(prefix=".writing-", dir=folder) as name:
        staging = Path(name)
        old = [x for x in (*contents, *removed) if os.path.lexists(folder / x)]
        moves = [(folder / x, staging / f"old-{x}") for x in old]
        for x, content in contents.items():
            try:
                (staging / f"new-{x}").write_bytes(content)
            except OSError as error:  # a full disk names no file
                raise OSError(error.errno, error.strerror, str(folder / x)) from None
            moves.append((staging / f"new-{x}", folder / x))
        try:
            for origin, target in moves:
                os.replace(origin, target)
        except BaseException:
            # The disk shows which moves were made: an error may come just after one.
            for origin, target in reversed(moves):
                if not os.path.lexists(origin):
                    os.replace(target, origin)
            raise


@contextmanager
def _without_interrupts() -> Iterator[None]:
    """Ctrl-C takes effect at the end."""
    handler = signal.getsignal(signal.SIGINT)
    if handler is None or threading.current_thread() is not threading.main_thread():
        yield
        return
    pressed: list[int] = []
    signal.signal(signal.SIGINT, lambda number, _: pressed.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if pressed:
            signal.raise_signal(signal.SIGINT)


def _is_ours(path: Path) -> bool:
    if not path.is_file() or path.is_symlink():
        return False
    if path.name in (record := _record(path.parent)):
        return record[path.name] == _digest_at(path)
    return "results.json" not in record and from_an_earlier_release(path)


def _record(folder: Path) -> dict[str, str]:
    with suppress(OSError, ValueError, TypeError):
        return dict(json.loads((folder / _RECORD).read_bytes()))
    return {}


def _digest_at(path: Path) -> str | None:
    return _digest(path.read_bytes()) if path.is_file() and not path.is_symlink() else None


def _digest(content: bytes) -> str:
    return hashlib.sha256(content.replace(b"\r\n", b"\n")).hexdigest()  # as git may convert them


def from_an_earlier_release(path: Path) -> bool:
    """Whether it is in a folder of such results, and is what such a release wrote by that name."""
    try:
        results = json.loads(path.with_name("results.json").read_bytes())
        if "georddjax" not in results["versions"]:
            return False
        if path.stat().st_mtime > path.with_name("results.json").stat().st_mtime + _ONE_RUN:
            return False
        content, page = path.read_bytes(), path.with_name("report.html").read_bytes()
        if path.name in ("table.md", "table.tex") and not _words(content) <= _words(page):
            return False
        if path.suffix == ".png":  # each figure is in the page too
            return base64.b64encode(content) in page
        if path.name == "model.json":
            return json.loads(content)["model"] == results["model"]
        if path.name in _OPENINGS or path.name in _MARKS:
            opening, mark = _OPENINGS.get(path.name, b""), _MARKS.get(path.name, b"")
            return content.replace(b"\r\n", b"\n").startswith(opening) and mark in content
        # Every other table was written twice, with the same header and the same number of rows.
        rows, latex = (path.with_suffix(x).read_bytes().splitlines() for x in (".csv", ".tex"))
        header = rows[0].replace(b"_", rb"\_").replace(b",", b" & ") + rb" \\"
        return latex[2] == header and len(latex) == len(rows) + 5
    except (OSError, ValueError, TypeError, LookupError):
        return False


def _words(content: bytes) -> set[bytes]:
    """Those of a page, less LaTeX's commands and the names of HTML's characters."""
    markup = rb"\\(begin|end)\S*|\\[a-zA-Z]+|&\w+;|\[U\+\w+\]"
    return set(re.findall(rb"[a-zA-Z]{2,}", re.sub(markup, b" ", content)))
