"""The `analyze` and `borders` commands: they read, call the library, and write."""

import argparse
import sys
from typing import Any

from georddjax._support.messages import in_command_terms
from georddjax.analysis.all_borders import analyze_borders
from georddjax.analysis.one_border import analyze
from georddjax.design.design import Design
from georddjax.files.points import Source, read_points, read_shapes
from georddjax.report.folder import check_writable
from georddjax.report.page import to_json


def run(arguments: argparse.Namespace) -> None:
    """Analyse the files, then write and print the results."""
    if arguments.out:
        check_writable(arguments.out)
    notes: list[str] = []
    result = _analyse(arguments, *_read(arguments, notes))
    result.notes[:] = map(in_command_terms, [*notes, *result.notes])
    result.settings.update(points=arguments.points.name, regions=arguments.regions.name)
    if arguments.out:
        extra = (
            {"sensitivity": not arguments.no_sensitivity} if arguments.command == "analyze" else {}
        )
        result.save(arguments.out, **extra)
        print(f"Wrote {arguments.out / 'report.html'}", file=sys.stderr)
    print(to_json(result.to_dict()) if arguments.json else result.summary())


def _treatment_column(arguments: argparse.Namespace) -> str | None:
    """The column for the form with a line, or None for a form with regions."""
    if arguments.command == "borders":
        return None
    by_region = [arguments.region_id, arguments.treated, arguments.control]
    if by_region.count(None) != 3 if arguments.treatment else None in by_region[:2]:
        raise ValueError(
            "Give --region-id and --treated, with or without --control, for regions, or only "
            "--treatment for a border line."
        )
    return arguments.treatment


def _covariates(arguments: argparse.Namespace) -> list[str]:
    return list(dict.fromkeys(arguments.covariates + arguments.categorical))


def _read(arguments: argparse.Namespace, notes: list[str]) -> tuple[Any, Any]:
    said = {
        name: getattr(arguments, name) for name in ("layer", "crs", "encoding", "decimal", "x", "y")
    }
    roles = {arguments.weights: "weights", getattr(arguments, "fuzzy", None): "uptake"}
    roles |= {arguments.outcome: "outcome"}
    points = read_points(
        Source(path=arguments.points, **said),
        numeric={name: role for name, role in roles.items() if name},
        covariates=_covariates(arguments),
        categorical=arguments.categorical,
        treatment=_treatment_column(arguments),
        drop_missing=arguments.drop_missing,
        notes=notes,
        cluster=arguments.cluster,
    )
    source = Source(
        path=arguments.regions, layer=arguments.regions_layer, crs=arguments.regions_crs
    )
    dose = arguments.treatment if arguments.command == "borders" else None
    return points, read_shapes(source, arguments.region_id, notes, dose)


def _analyse(arguments: argparse.Namespace, points: Any, shapes: Any) -> Any:
    names = (
        "outcome",
        "weights",
        "cluster",
        "robust",
        "kernel",
        "trend",
        "method",
        "level",
        "drop_missing",
    )
    model = {name: getattr(arguments, name) for name in names}
    model |= {"covariates": _covariates(arguments), "n_sentinels": arguments.sentinels}
    layout = {"tolerance": arguments.tolerance, "planar": arguments.planar}
    if arguments.command == "borders":
        model["treatment"] = arguments.treatment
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
    return analyze(design, fuzzy=arguments.fuzzy, **model, **checks)
