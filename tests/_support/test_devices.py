"""One device, four virtual devices and two processes give the same answers."""

import json
import os
import socket
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from tests.support.cases import ROOT, assert_close, run_python
from tests.support.under_vmap import FUNCTIONS, SEARCHES

NAMES = [*SEARCHES, *FUNCTIONS]


def run(*arguments, **env):
    env["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "")
    printed = run_python(
        ROOT / "tests" / "support" / "on_devices.py", *arguments, env=env, timeout=400
    ).stdout
    devices, values = json.loads(printed.partition("RESULT")[2].splitlines()[0])
    return devices, np.array(values)


@pytest.fixture(scope="module")
def expected():
    devices, values = run("one")
    assert devices == 1
    return values


@pytest.mark.extended
def test_four_devices(expected):
    assert_close(run("mesh", JAX_NUM_CPU_DEVICES="4"), [4, expected], 1e-7)


@pytest.mark.extended
def test_two_processes(expected):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    with ThreadPoolExecutor(2) as pool:
        for found in pool.map(lambda process: run("mesh", port, process), (0, 1)):
            assert_close(found, [2, expected], 1e-7)


ELSEWHERE = """
import jax
from georddjax._support.machine import side_by_side

with jax.default_device(jax.devices()[1]):
    print(side_by_side(lambda _: jax.numpy.ones(1).device.id, range(2)))
"""


def test_worker_threads_keep_the_default_device():
    assert run_python("-c", ELSEWHERE, env={"JAX_NUM_CPU_DEVICES": "2"}).stdout == "[1, 1]\n"


def over_meshes(way, mode, *names):
    env = {"XLA_FLAGS": os.environ.get("XLA_FLAGS", ""), "JAX_NUM_CPU_DEVICES": "2"}
    script = ROOT / "tests" / "support" / "over_meshes.py"
    printed = run_python(script, way, mode, *names, env=env, timeout=3000).stdout
    assert printed.count(" ok") == len(names)


@pytest.mark.extended
@pytest.mark.parametrize("way", ["shard_map", "explicit"])
def test_the_users_own_mesh(way):
    over_meshes(way, "value", "robust_late", "robust_log_ratio", "two_steps", "placebo")


@pytest.mark.slow
@pytest.mark.parametrize("way", ["shard_map", "explicit"])
def test_every_public_function_over_the_users_own_mesh(way):
    private = {"corrected", "bias_aware", "polynomial"}
    over_meshes(way, "value", *(name for name in NAMES if name not in private))
    over_meshes(way, "gradient", "late", "robust_late", "fit", "placebo")
