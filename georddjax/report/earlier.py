"""The files of releases that kept no record of what they wrote, known by their content."""

import base64
import json
from pathlib import Path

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
        content = path.read_bytes()
        if path.suffix == ".png":  # each figure is in the page too
            return base64.b64encode(content) in path.with_name("report.html").read_bytes()
        if path.name == "model.json":
            return json.loads(content)["model"] == results["model"]
        if path.name in _OPENINGS or path.name in _MARKS:
            opening, mark = _OPENINGS.get(path.name, b""), _MARKS.get(path.name, b"")
            return content.replace(b"\r\n", b"\n").startswith(opening) and mark in content
        # Every other table was written twice, with the same header.
        names = path.with_suffix(".csv").read_bytes().splitlines()[0].replace(b"_", rb"\_")
        header = rb"\toprule " + b" & ".join(names.split(b",")) + rb" \\"
        return header in b" ".join(path.with_suffix(".tex").read_bytes().splitlines())
    except (OSError, ValueError, TypeError, LookupError):
        return False
