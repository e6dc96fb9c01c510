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


USAGE = """
from typing import assert_type

import georddjax as gx
from georddjax.kernels import Matern12, Matern32

units = gx.Units([[0, 0], [1, 1]], [0.5, 1.5], weights=[1, 2])
model = gx.Model(Matern32(1, [1.0, 2.0]), sigma_noise=0.5)
fitted: gx.results.Fit[gx.Model[Matern32]] = gx.fit(model, [units])
assert_type(gx.fit(model, [units]).model.kernel, Matern32)
assert_type(gx.fit(gx.SharedSurface(model), [units, units]).model.base.kernel, Matern32)
assert_type(gx.linearize(model, [units], "poisson").model.kernel, Matern32)
assert_type((model.kernel + Matern12(1, 1)).right, Matern12)
assert_type(gx.late_at(model, units, units, [[0, 0]], [1]), gx.results.Effect)
assert float(gx.fit(model, [gx.vecchia(units)]).model.kernel.lengthscale) > 0


class Cauchy(gx.kernels.Stationary):
    def correlation(self, r):
        return 1 / (1 + r**2)


assert gx.Model(Cauchy(1.0, 2.0), 0.5).kernel.sigma ** 2 > 0
design = gx.Design.from_regions(*gx.simulated_city(), "district", "north")
assert_type(gx.estimate(design, "log_price"), gx.results.Estimate)
"""
MISTAKES = {
    "gx.robust_lat": "attr-defined",
    "gx.geometry.nope": "attr-defined",
    "gx.kernels.Matern": "attr-defined",
    "gx.results.Estimates": "attr-defined",
    "gx.spillover.sumary": "attr-defined",
    "gx.svp.analyse": "attr-defined",
    "gx.fit(model, [units]).model.kernel.lenghtscale": "attr-defined",
    "gx.late(gx.cliff(model, units, units, [[0, 0]])).pvalue": "attr-defined",
    "gx.estimate(design, 'log_price').robst": "attr-defined",
    "gx.fit(model, [units], sined=['angle'])": "call-arg",
    "gx.cliff(model, units, units, units)": "arg-type",
    "gx.Units(None, [1.0])": "arg-type",
    "gx.Model(0.5, 0.5)": "type-var",
}


@pytest.mark.extended
def test_mypy_accepts_the_manual_and_rejects_each_mistake(tmp_path):
    pytest.importorskip("mypy")
    scripts = {f"page_{p.stem.replace('-', '_')}": "\n".join(blocks(p, "python")) for p in PAGES}
    scripts["usage"] = USAGE + "\n".join(MISTAKES)
    for name, code in scripts.items():
        (tmp_path / f"{name}.py").write_text(code)
    # A user's settings: the library's own modules are read, but their errors are not shown.
    options = ["--check-untyped-defs", "--ignore-missing-imports", "--follow-imports=silent"]
    done = subprocess.run(
        [sys.executable, "-m", "mypy", *options, "."],
        cwd=tmp_path,
        env=os.environ | {"MYPYPATH": str(ROOT)},
        capture_output=True,
        text=True,
        timeout=600,
    )
    errors = re.findall(r"^(\w+)\.py:(\d+): error: .*\[([\w-]+)\]$", done.stdout, re.MULTILINE)
    found = [(scripts[name].split("\n")[int(line) - 1], code) for name, line, code in errors]
    assert found == list(MISTAKES.items()), done.stdout + done.stderr


@pytest.mark.parametrize("package", [gx, gx.geometry, gx.results, gx.spillover, gx.svp])
def test_every_public_name_is_in_the_reference(package):
    listed = (ROOT / "docs" / "api.md").read_text().split()
    for name in set(package.__all__) - {"geometry", "kernels", "results", "spillover", "svp"}:
        assert f"{package.__name__}.{name}" in listed
