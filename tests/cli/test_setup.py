"""The command's sides and its cache, without a fit."""

import numpy as np
import pytest
from cases import run_python

from georddjax._support.notes import Notes
from georddjax.cli.cache import compilation_cache
from georddjax.cli.inputs import read_design
from georddjax.cli.main import _parse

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
from georddjax.cli.cache import compilation_cache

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


def test_a_url_makes_no_local_cache(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "gs://bucket/cache")
    monkeypatch.chdir(tmp_path)
    with compilation_cache(True):
        assert "not a local folder" in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == []
