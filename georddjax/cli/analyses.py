"""The `analyze` and `borders` commands: they read, call the library, and write."""

import argparse
import sys
from typing import Any

from georddjax._support.messages import in_command_terms
from georddjax.analysis.borders.all_borders import analyze_borders
from georddjax.analysis.one_border import analyze
from georddjax.design.design import Design
from georddjax.files.points import Source, read_points, read_shapes
from georddjax.report.folder import check_writable
from georddjax.report.page import record, to_json
from georddjax.report.summaries import density_section
from georddjax.report.text import printable, render


def run(arguments: argparse.Namespace) -> None:
    """Analyse the files, then write and print the results."""
    if arguments.out:
        check_writable(arguments.out)
    notes: list[str] = []
    result = _analyse(arguments, *_read(arguments, notes))
    result.notes[:] = map(in_command_terms, [*notes, *result.notes])
    result.settings.update(points=arguments.points.name, regions=arguments.regions.name)
    one_border = arguments.command == "analyze"
    density = _density_test(result) if one_border and arguments.density_test else None
    if arguments.out:
        extra = {}
        if one_border:
            extra = {
                "sensitivity": not arguments.no_sensitivity,
                "density_test": density is not None,
            }
        result.save(arguments.out, **extra)
        print(f"Wrote {arguments.out / 'report.html'}", file=sys.stderr)
    results, summary = result.to_dict(), result.summary()
    if density is not None:
        results["density_test"] = record(density)
        summary += "\n\n" + printable(render([density_section(density, arguments.level)]))
    print(to_json(results) if arguments.json else summary)


def _density_test(result: Any) -> Any:
    """None, and a note, if it cannot be done: the rest of the analysis stands without it."""
    try:
        return result.density_test()
    except ValueError as reason:
        result.notes.append(f"Warning: there is no density test. {reason}")
        return None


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


def _design_options(arguments: argparse.Namespace) -> dict[str, Any]:
    names = ("fuzzy", "family", "trials", "exposure", "period", "start", "unit_id")
    return {name: getattr(arguments, name, None) for name in names}


def _read(arguments: argparse.Namespace, notes: list[str]) -> tuple[Any, Any]:
    said = {
        name: getattr(arguments, name) for name in ("layer", "crs", "encoding", "decimal", "x", "y")
    }
    design = _design_options(arguments)
    roles = {arguments.weights: "weights", design["fuzzy"]: "uptake"}
    roles |= {design[role]: role for role in ("trials", "exposure", "period")}
    roles |= {arguments.outcome: "outcome"}
    ids = {arguments.cluster: "cluster", design["unit_id"]: "unit id"}
    points = read_points(
        Source(path=arguments.points, **said),
        numeric={name: role for name, role in roles.items() if name},
        covariates=_covariates(arguments),
        categorical=arguments.categorical,
        treatment=_treatment_column(arguments),
        drop_missing=arguments.drop_missing,
        notes=notes,
        ids={name: role for name, role in ids.items() if name},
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
    return analyze(design, **_design_options(arguments), **model, **checks)
