"""Run the benchmarks, each in a process of its own, on an otherwise idle machine.

python -m tests.benchmarks.run [NAME ...]
"""

import argparse
import subprocess
import sys

import jax

jax.config.update("jax_enable_x64", True)


def main():
    from tests.benchmarks import (
        companions,
        composing,
        effects,
        exact,
        followups,
        headline,
        large,
        large_raster,
        options,
        sizes,
        tables,
        waiting,
    )

    benchmarks = exact.BENCHMARKS | companions.BENCHMARKS | large.BENCHMARKS | options.BENCHMARKS
    benchmarks |= sizes.BENCHMARKS | headline.BENCHMARKS | tables.BENCHMARKS
    benchmarks |= composing.BENCHMARKS | followups.BENCHMARKS | effects.BENCHMARKS
    benchmarks |= large_raster.BENCHMARKS | waiting.BENCHMARKS
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(benchmarks))
    parser.add_argument("--here", action="store_true", help="run in this process")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(benchmarks):
        parser.error(f"unknown benchmarks: {', '.join(unknown)}")

    failed = []
    for name in arguments.names or benchmarks:
        if arguments.here:
            benchmarks[name]()
            continue
        command = [sys.executable, "-m", __spec__.name, "--here", name]
        done = subprocess.run(command, stdout=subprocess.PIPE, text=True)
        print(done.stdout, flush=True)
        if done.returncode or "MISSED" in done.stdout:
            failed.append(name)
    return f"Failed or missed: {', '.join(failed)}" if failed else 0


if __name__ == "__main__":
    sys.exit(main())
