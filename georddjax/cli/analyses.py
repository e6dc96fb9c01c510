"""The commands on files: they read, call the library, and write."""

import sys
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from georddjax._support.messages import Notes, in_command_terms, listed
from georddjax.cli.inputs import column_options, read_design, read_layers, segments_of
from georddjax.report.contents import ANY_FILE, FILES, free_folder
from georddjax.report.folder import check_apart, our_files
from georddjax.report.page import record, to_json
from georddjax.report.summaries import density_section
from georddjax.report.text import printable, render
from georddjax.workflows.analyze.borders.all_borders import analyze_borders
from georddjax.workflows.analyze.borders.results import BorderAnalysis
from georddjax.workflows.analyze.one_border import analyze
from georddjax.workflows.analyze.results import Analysis
from georddjax.workflows.borders.all_borders import estimate_borders
from georddjax.workflows.borders.results import BorderEstimates
from georddjax.workflows.compare.results import Comparison
from georddjax.workflows.compare.table import compare
from georddjax.workflows.estimate.one_border import estimate
from georddjax.workflows.estimate.results import Estimate


def run(arguments: Namespace) -> None:
    """Analyse the files, then write and print the results."""
    if arguments.out:
        arguments.out = free_folder(arguments.out, arguments.command)
        check_apart(arguments.out, ANY_FILE, filter(None, [arguments.points, arguments.regions]))
    notes = Notes()
    result = _COMMANDS[arguments.command](arguments, notes)
    result.notes[:] = map(in_command_terms, [*notes.shown(), *result.notes])
    result.settings.update(
        points=arguments.points.name, regions=arguments.regions and arguments.regions.name
    )
    if arguments.raster:
        result.settings["rasters"] = [f"{x.name}={Path(x.file).name}" for x in arguments.raster]
    result.settings.update({x: dict(y) for x in ("nodata", "scale") if (y := vars(arguments)[x])})
    density, saved = None, {}
    if isinstance(result, Estimate | Analysis) and arguments.density_test:
        density = _density_test(result)
        saved["density_test"] = density is not None
    if isinstance(result, Estimate | Analysis):
        saved["sensitivity"] = not arguments.no_sensitivity
    if arguments.out:
        _save(result.save, arguments, saved)
    results, summary = result.to_dict(), result.summary()
    if density is not None:
        results["density_test"] = record(density)
        summary += "\n\n" + printable(render([density_section(density, arguments.level)]))
    print(to_json(results) if arguments.json else summary)


def _save(save: Callable[..., None], arguments: Namespace, options: dict[str, bool]) -> None:
    """Says what became of any earlier results that are no part of the new ones."""
    before = our_files(folder := arguments.out)
    save(folder, **options)
    print(f"Wrote {folder / 'report.html'}", file=sys.stderr)
    if removed := sorted(before - our_files(folder)):
        print(f"Removed {listed(removed)}, which belonged to the earlier report.", file=sys.stderr)
    if kept := sorted((before & ANY_FILE) - {*FILES[arguments.command]}):
        print(f"Kept {listed(kept)} of another command, whose report is replaced.", file=sys.stderr)


def _density_test(result: Estimate | Analysis) -> pd.Series | None:
    """None, and a note, if it cannot be done: the rest of the analysis stands without it."""
    try:
        return result.density_test()
    except ValueError as reason:
        result.notes.append(f"Warning: there is no density test. {reason}")
        return None


def _model_options(arguments: Namespace) -> dict:
    model = {name: getattr(arguments, name) for name in ("robust", "kernel", "trend", "method")}
    return column_options(arguments) | model | {"n_sentinels": arguments.sentinels}


def _estimate(arguments: Namespace, notes: Notes) -> Estimate:
    return estimate(read_design(arguments, notes), **column_options(arguments))


def _analyze(arguments: Namespace, notes: Notes) -> Analysis:
    return analyze(
        read_design(arguments, notes),
        placebo=not arguments.no_placebo,
        n_angles=arguments.angles,
        seed=arguments.seed,
        **_model_options(arguments),
    )


def _compare(arguments: Namespace, notes: Notes) -> Comparison:
    names = ("outcomes", "windows", "by", "methods", "degree", "polynomial", "conley", "curvature")
    own = {name: getattr(arguments, name) for name in (*names, "bootstrap", "seed")}
    design = read_design(arguments, notes)
    return compare(design, segments=segments_of(arguments), **own, **column_options(arguments))


def _of_regions(arguments: Namespace, notes: Notes) -> dict:
    points, regions = read_layers(arguments, notes, is_one_border=False)
    return {"points": points, "regions": regions} | {
        x: getattr(arguments, x) for x in ("region_id", "treatment", "tolerance", "planar")
    }


def _estimate_borders(arguments: Namespace, notes: Notes) -> BorderEstimates:
    return estimate_borders(**_of_regions(arguments, notes), **column_options(arguments))


def _borders(arguments: Namespace, notes: Notes) -> BorderAnalysis:
    return analyze_borders(**_of_regions(arguments, notes), **_model_options(arguments))


_COMMANDS: dict = {
    "estimate": _estimate,
    "compare": _compare,
    "estimate-borders": _estimate_borders,
    "analyze": _analyze,
    "borders": _borders,
}
