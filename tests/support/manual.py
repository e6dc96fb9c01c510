"""The code in the README and the manual, and the output that is shown under it.

    python -m tests.support.manual [PAGE ...]

writes the current output into the pages, and remakes the figures in docs/figures.
"""

import re
import shutil
import sys
import tempfile
from pathlib import Path

from tests.support.cases import ROOT, run_python

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# A block of code, and any block of text that follows it at once, which is what it prints.
EXAMPLE = re.compile(
    r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?", re.DOTALL | re.MULTILINE
)
_END = "-- end of a block --"
_NUMBER = re.compile(r"(-?\d+\.\d+)")


def blocks(page, language):
    text = page.read_text(encoding="utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def shown(page):
    """For each block of Python, the output under it, or None."""
    return [example[2] for example in EXAMPLE.finditer(page.read_text(encoding="utf-8"))]


def printed(page, folder):
    """What each block prints, when they run in order in a new process."""
    script = f"\nprint({_END!r})\n".join(blocks(page, "python"))
    outputs = run_python("-c", script, cwd=folder).stdout.split(f"{_END}\n")
    return [re.sub(r" +$", "", output, flags=re.MULTILINE) for output in outputs]


def agree(one, other):
    """Whether two outputs are the same, but for a last decimal that may round either way."""
    one, other = (_NUMBER.split(text) for text in (one, other))
    if [text.split() for text in one[::2]] != [text.split() for text in other[::2]]:
        return False
    return all(
        abs(float(a) - float(b)) < 1.5 * 0.1 ** len(a.partition(".")[2])
        for a, b in zip(one[1::2], other[1::2], strict=True)
    )


def refresh(page):
    with tempfile.TemporaryDirectory() as folder:
        outputs = iter(printed(page, folder))
        for figure in (ROOT / "docs" / "figures").iterdir():
            if page.name != "README.md" and (made := Path(folder, figure.name)).exists():
                shutil.copyfile(made, figure)

    def with_output(example):
        output = next(outputs)
        if example[2] is None:
            return example[0]
        return f"```python\n{example[1]}```\n\n```text\n{output}```\n"

    text = EXAMPLE.sub(with_output, page.read_text(encoding="utf-8"))
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    with_output = (page for page in PAGES if any(x is not None for x in shown(page)))
    for page in [*map(Path, sys.argv[1:])] or with_output:
        refresh(page)
