"""The `georddjax` command: it reads, calls the library, and writes."""

import argparse
import io
import os
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax

from georddjax.study.options import build_parser
from georddjax.study.output.folder import check_writable

# The library's messages name its own arguments.
_IN_COMMAND_TERMS = {
    r"drop_missing=True": "--drop-missing",
    r"planar=True": "--planar",
    r'set_crs\("EPSG:4326", allow_override=True\)': "--crs (or --regions-crs) EPSG:4326",
    r"set_crs\([^)]*\)": "--crs or --regions-crs",
    r'\.astype\("category"\)': "--categorical",
    r'(kernel|method)="(\w+)"': r"--\1 \2",
    r"\bn_(sentinels|angles)\b": r"--\1",
    r"pass a tolerance": "pass a --tolerance",
    r"Design\.from_border": "--treatment",
    r"Design\.from_regions, or pass their \.boundary": "--region-id",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit code."""
    arguments = build_parser().parse_args(argv)
    os.environ.setdefault("MPLBACKEND", "Agg")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a console may lack characters of users' names
    if not arguments.no_cache:
        _keep_compiled_programs()
    try:
        (_demo if arguments.command == "demo" else _analyse)(arguments)
    except (ValueError, RuntimeError, OSError, MemoryError) as error:
        message = str(error) or type(error).__name__
        for pattern, replacement in _IN_COMMAND_TERMS.items():
            message = re.sub(pattern, replacement, message)
        print(f"georddjax: error: {message}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


def _keep_compiled_programs() -> None:
    base = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    folder = Path(os.environ.get("JAX_COMPILATION_CACHE_DIR") or base / "georddjax")
    try:
        check_writable(folder)
    except (ValueError, OSError):
        return  # the cache only saves time
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def _demo(arguments: argparse.Namespace) -> None:
    from georddjax.study.demo import run_demo, write_city

    check_writable(arguments.figure.parent)
    if arguments.data:
        write_city(arguments.seed, arguments.data)
    result, verdict = run_demo(arguments.seed)
    arguments.figure.parent.mkdir(parents=True, exist_ok=True)
    result.plot().savefig(arguments.figure, dpi=130)
    print(result.summary(), verdict, f"Saved the figure to {arguments.figure}", sep="\n\n")


def _analyse(arguments: argparse.Namespace) -> None:
    from georddjax.study.output.report import to_json

    if arguments.out:
        check_writable(arguments.out)
    notes: list[str] = []
    result = _run(arguments, *_read(arguments, notes))
    result.notes[:0] = notes
    result.settings.update(points=arguments.points.name, regions=arguments.regions.name)
    if arguments.out:
        extra = (
            {"sensitivity": not arguments.no_sensitivity} if arguments.command == "analyze" else {}
        )
        result.save(arguments.out, **extra)
        print(f"Wrote {arguments.out / 'report.html'}", file=sys.stderr)
    print(to_json(result) if arguments.json else result.summary())


def _treatment_column(arguments: argparse.Namespace) -> str | None:
    """The column for the form with a line, or None for a form with regions."""
    if arguments.command == "borders":
        return None
    by_region = [arguments.region_id, arguments.treated, arguments.control]
    if by_region.count(None) != (3 if arguments.treatment else 0):
        raise ValueError(
            "Give --region-id, --treated and --control for two regions, or only --treatment for "
            "a border line."
        )
    return arguments.treatment


def _covariates(arguments: argparse.Namespace) -> list[str]:
    return list(dict.fromkeys(arguments.covariates + arguments.categorical))


def _read(arguments: argparse.Namespace, notes: list[str]) -> tuple[Any, Any]:
    from georddjax.study.files.points import Source, read_points, read_shapes

    said = {
        name: getattr(arguments, name) for name in ("layer", "crs", "encoding", "decimal", "x", "y")
    }
    weights = {arguments.weights: "weights"} if arguments.weights else {}
    points = read_points(
        Source(path=arguments.points, **said),
        numeric={arguments.outcome: "outcome"} | weights,
        covariates=_covariates(arguments),
        categorical=arguments.categorical,
        treatment=_treatment_column(arguments),
        drop_missing=arguments.drop_missing,
        notes=notes,
    )
    source = Source(
        path=arguments.regions, layer=arguments.regions_layer, crs=arguments.regions_crs
    )
    return points, read_shapes(source, arguments.region_id, notes)


def _run(arguments: argparse.Namespace, points: Any, shapes: Any) -> Any:
    from georddjax import Design, analyze, analyze_borders

    names = ("outcome", "weights", "kernel", "trend", "method", "level", "drop_missing")
    model = {name: getattr(arguments, name) for name in names}
    model |= {"covariates": _covariates(arguments), "n_sentinels": arguments.sentinels}
    layout = {"tolerance": arguments.tolerance, "planar": arguments.planar}
    if arguments.command == "borders":
        return analyze_borders(points, shapes, arguments.region_id, **model, **layout)
    if arguments.treatment:
        design = Design.from_border(points, shapes, arguments.treatment, planar=arguments.planar)
    else:
        sides = arguments.treated, arguments.control
        design = Design.from_regions(points, shapes, arguments.region_id, *sides, **layout)
    checks = {
        "placebo": not arguments.no_placebo,
        "n_angles": arguments.angles,
        "seed": arguments.seed,
    }
    return analyze(design, **model, **checks)
