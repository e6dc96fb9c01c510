"""The code in the README and the manual runs, and the reference is complete."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import georddjax as gx
from tests.support.cases import ROOT
from tests.support.manual import PAGES, agree, blocks, printed, shown


@pytest.mark.examples
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_code_runs_and_prints_what_is_shown(page, tmp_path):
    for output, expected in zip(printed(page, tmp_path), shown(page), strict=True):
        assert not re.search(r"\bnan\b", output, re.IGNORECASE)
        assert expected is None or agree(output, expected), (
            f"Run tests.support.manual. Now:\n{output}"
        )


@pytest.mark.parametrize("name", ["tutorial.md", "tutorial-jax.md"])
def test_a_tutorial_shows_all_that_it_prints(name):
    page = ROOT / "docs" / name
    for code, output in zip(blocks(page, "python"), shown(page), strict=True):
        assert bool(output) == ("print(" in code), code


def test_a_stale_output_is_seen():
    assert agree("jump  0.25, 40 units", "jump 0.26, 40 units")
    for stale in ("jump 0.27, 40 units", "jump 0.25, 41 units", "step 0.25, 40 units", "jump"):
        assert not agree("jump 0.25, 40 units", stale)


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
@pytest.mark.every_python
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


def test_every_link_leads_to_a_page_and_a_heading():
    for page in PAGES:
        text = re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
        for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
            target = page.parent / file if file else page
            assert target.exists(), (page.name, file)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
                slugs = [re.sub(r"[^\w -]", "", x.lower()).replace(" ", "-") for x in headings]
                assert anchor in slugs, (page.name, file, anchor)
