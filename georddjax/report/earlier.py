"""The files of releases that kept no record of what they wrote, known by their content."""

import base64
import json
import re
from pathlib import Path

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
