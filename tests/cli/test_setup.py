"""The command's sides and its cache, without a fit."""

import os
import signal
import subprocess
import sys
from functools import partial

import numpy as np
import pytest

from georddjax._support.messages import Notes
from georddjax.cli.commands import read_design
from georddjax.cli.main import _parse, compilation_cache
from tests.support.cases import run_python

COMMON = "analyze --outcome log_price --region-id district"


@pytest.mark.parametrize(
    ("words", "treated", "control"),
    [
        ("--treated a P R", ["a"], None),
        ("--treated a --control c P R", ["a"], ["c"]),
        ("--treated a --treated b P R --control c", ["a", "b"], ["c"]),
        ("P R --treated a b --control c d e --json", ["a", "b"], ["c", "d", "e"]),
    ],
)
def test_several_ids(words, treated, control):
    found = _parse(f"{COMMON} {words}".split())
    assert (found.treated, found.control) == (treated, control)
    assert (found.points.name, found.regions.name) == ("P", "R")


def test_control_left_out(city, design, tmp_path):
    files = [str(tmp_path / name) for name in ("sales.gpkg", "districts.gpkg")]
    for layer, file in zip(city, files, strict=True):
        layer.to_file(file)
    arguments = _parse([*COMMON.split(), *files, "--treated", "north"])
    found = read_design(arguments, Notes())
    assert np.array_equal(found.is_treated, design.is_treated)


CACHING = """
import os, pathlib, jax
from georddjax.cli.main import compilation_cache

def run(keep):
    jax.clear_caches()
    with compilation_cache(keep):
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        jax.jit(lambda x: x + 1)(1.0)
    return list(pathlib.Path(os.environ["JAX_COMPILATION_CACHE_DIR"]).iterdir())

assert run(False) == []
(entry,) = run(True)
entry.write_bytes(entry.read_bytes()[:20])
run(True)
print(entry.stat().st_size)
"""


@pytest.mark.extended
def test_no_cache_writes_nothing_and_a_cut_entry_is_replaced(tmp_path):
    done = run_python("-c", CACHING, env={"JAX_COMPILATION_CACHE_DIR": str(tmp_path)})
    assert int(done.stdout) > 20
    assert "Error reading" not in done.stderr


EVICTING = """
import jax
from georddjax.cli.main import compilation_cache

with compilation_cache(True):
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.jit(lambda x: x + 1)(1.0)
"""


@pytest.mark.extended
@pytest.mark.every_python
@pytest.mark.parametrize(("limit", "left"), [(0, "0123"), (-1, "0123"), (250_000, "01")])
def test_the_oldest_entries_go_even_if_they_were_written_with_no_limit(tmp_path, limit, left):
    for age in range(4):
        (path := tmp_path / f"{age}-cache").write_bytes(bytes(100_000))
        os.utime(path, (1000 - age, 1000 - age))
    given = {"DIR": str(tmp_path), "MAX_SIZE": str(limit)}
    run_python("-c", EVICTING, env={f"JAX_COMPILATION_CACHE_{x}": y for x, y in given.items()})
    assert "".join(sorted(path.name[0] for path in tmp_path.glob("?-cache"))) == left
    assert any(tmp_path.glob("jit_*-cache")) == (limit != 0)


@pytest.mark.extended
@pytest.mark.parametrize("module", ["jax", "geopandas"])
def test_ctrl_c_during_an_import_prints_nothing(tmp_path, request, module):
    (tmp_path / f"{module}.py").write_text("import signal; signal.raise_signal(signal.SIGINT)")

    def run(*words):
        return subprocess.run(
            [sys.executable, *words],
            cwd=tmp_path,
            capture_output=True,
            timeout=120,
        )

    # A test run in the background ignores Ctrl-C, and its children would too.
    request.addfinalizer(partial(signal.signal, signal.SIGINT, signal.getsignal(signal.SIGINT)))
    signal.signal(signal.SIGINT, signal.default_int_handler)
    done = run("-m", "georddjax", "demo")
    assert (done.returncode, done.stderr) == (130, b"")
    assert b"KeyboardInterrupt" in run("-c", "import georddjax, geopandas").stderr


def test_a_url_makes_no_local_cache(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "gs://bucket/cache")
    monkeypatch.chdir(tmp_path)
    with compilation_cache(True):
        assert "not a local folder" in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == []
