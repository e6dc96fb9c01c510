"""The `georddjax` command."""

import argparse
from collections.abc import Sequence


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit code."""
    parser = argparse.ArgumentParser(prog="georddjax")
    demo = parser.add_subparsers(required=True).add_parser("demo", help="analyse a simulated city")
    demo.add_argument("--seed", type=int, default=0)
    demo.add_argument("--figure", default="georddjax-demo.png")
    arguments = parser.parse_args(argv)

    from georddjax.study.demo import run_demo

    result, verdict = run_demo(arguments.seed)
    result.plot().savefig(arguments.figure, dpi=130)
    print(result.summary(), verdict, f"Saved the figure to {arguments.figure}", sep="\n\n")
    return 0
