"""A simulation study that is spread over two JAX processes, and checked against one.

python examples/two_processes.py [--runs 40]

The script starts both workers on this machine. On a cluster, start one on each machine, and give
`jax.distributed.initialize` the address of the first.
"""

import argparse
import os
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils

import georddjax as gx

jax.config.update("jax_enable_x64", True)
JUMP, UNITS, PROCESSES = 0.5, 100, 2  # the units are on each side


def one_run(seed):
    """The interval for new places and outcomes, at a border along the x axis."""
    sides, distances = [], []
    for key, sign in zip(jax.random.split(jax.random.key(seed)), (1, -1), strict=True):
        for_places, for_noise = jax.random.split(key)
        along, depth = jax.random.uniform(for_places, (2, UNITS))
        surface = jnp.sin(4 * along) + 0.5 * sign * depth + JUMP * (sign > 0)
        y = surface + 0.2 * jax.random.normal(for_noise, (UNITS,))
        sides.append(gx.Units(jnp.column_stack([along, sign * depth]), y))
        distances.append(depth)
    found = gx.robust_late(*sides, distances)
    return jnp.stack([found.lower, found.upper])


def study(seeds):
    return jax.lax.map(one_run, seeds)


def work(address, process, runs, file):
    """Each process computes its share of the seeds. The first one saves all the results."""
    jax.distributed.initialize(
        address,
        PROCESSES,
        process,
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
    )
    mesh, by_run = jax.make_mesh((jax.device_count(),), ("runs",)), jax.P("runs")
    with jax.set_mesh(mesh):
        seeds = jax.device_put(np.arange(runs), by_run)
        shares = jax.jit(jax.shard_map(study, in_specs=by_run, out_specs=by_run))(seeds)
    intervals = multihost_utils.process_allgather(shares, tiled=True)
    if process == 0:
        np.save(file, intervals)


def over_processes(runs):
    with socket.socket() as probe:  # a free port
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "intervals.npy"
        command = [sys.executable, __file__, f"--runs={runs}", "--worker", address, str(file)]
        one_thread = os.environ | {"OPENBLAS_NUM_THREADS": "1"}  # or they fight for the cores
        workers = [subprocess.Popen([*command, str(x)], env=one_thread) for x in range(PROCESSES)]
        if any([worker.wait() for worker in workers]):  # noqa: C419  (wait for all of them)
            sys.exit("A worker failed.")
        return np.load(file)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--runs", type=int, default=40, help="an even number")
parser.add_argument("--worker", nargs=3, help=argparse.SUPPRESS)
arguments = parser.parse_args()
if arguments.runs % PROCESSES:
    parser.error("--runs must be even, so that the processes get equal shares")
if arguments.worker:
    address, file, process = arguments.worker
    work(address, int(process), arguments.runs, file)
else:
    spread, alone = over_processes(arguments.runs), jax.jit(study)(np.arange(arguments.runs))
    print(f"Coverage: {np.mean((spread[:, 0] < JUMP) & (spread[:, 1] > JUMP)):.2f}")
    print(f"Largest difference from one process: {abs(spread - alone).max():.12f}")
