"""The code in the README and the manual runs, and the reference is complete."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from cases import ROOT, run_python

import georddjax as gx

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.examples
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_code_runs(page, tmp_path):
    done = run_python("-c", "\n".join(blocks(page, "python")), cwd=tmp_path)
    assert not re.search(r"\bnan\b", done.stdout, re.IGNORECASE)


@pytest.mark.examples
def test_the_commands_run(tmp_path):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    env = os.environ | {"PATH": path, "XDG_CACHE_HOME": str(tmp_path)}
    (commands,) = blocks(ROOT / "docs" / "files.md", "sh")
    subprocess.run(["bash", "-ec", commands], cwd=tmp_path, env=env, check=True, timeout=600)
    assert "Sensitivity" in (tmp_path / "results" / "report.html").read_text()


@pytest.mark.parametrize("package", [gx, gx.geometry, gx.spillover, gx.svp])
def test_every_public_name_is_in_the_reference(package):
    listed = (ROOT / "docs" / "api.md").read_text().split()
    for name in set(package.__all__) - {"geometry", "kernels", "spillover", "svp"}:
        assert f"{package.__name__}.{name}" in listed
