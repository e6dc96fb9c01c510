"""The commands: they read, call the library, and write."""

import sys
from argparse import Namespace
from collections.abc import Callable
from inspect import signature
from pathlib import Path

import pandas as pd

from georddjax._support.messages import Notes, in_command_terms, listed
from georddjax.cli.inputs import column_options, read_design, read_layers, segments_of
from georddjax.design.design import Design
from georddjax.files.city import TRUE_EFFECT, simulated_city
from georddjax.identified import NotIdentified
from georddjax.report.folder import check_apart, check_writable, our_files, write_files
from georddjax.report.page import ANY_FILE, FILES, free_folder, record, to_json
from georddjax.report.summaries import density_section, in_words
from georddjax.report.text import printable, render
from georddjax.workflows.borders.calls import analyze_borders, estimate_borders
from georddjax.workflows.compare import compare
from georddjax.workflows.one_border.calls import analyze, estimate
from georddjax.workflows.one_border.estimate import AtOneBorder
from georddjax.workflows.results import Result

_CALLS: dict[str, Callable[..., Result]] = {
    "estimate": estimate,
    "compare": compare,
    "estimate-borders": estimate_borders,
    "analyze": analyze,
    "borders": analyze_borders,
}
_MARK = "georddjax demo"
_EARLIER_MARK = b"pHYs" + (5118).to_bytes(4)  # 130 dots an inch, as earlier releases wrote


def run(arguments: Namespace) -> None:
    """Analyse the files, then write and print the results."""
    if arguments.out:
        arguments.out = free_folder(arguments.out, arguments.command)
        check_apart(arguments.out, ANY_FILE, filter(None, [arguments.points, arguments.regions]))
    notes = Notes()
    result = _analyse(arguments, notes)
    result.notes[:] = map(in_command_terms, [*notes.shown(), *result.notes])
    result.settings.update(
        points=arguments.points.name, regions=arguments.regions and arguments.regions.name
    )
    if arguments.raster:
        result.settings["rasters"] = [f"{x.name}={Path(x.file).name}" for x in arguments.raster]
    result.settings.update({x: dict(y) for x in ("nodata", "scale") if (y := vars(arguments)[x])})
    density, saved = None, {}
    if isinstance(result, AtOneBorder):
        density = _density_test(result) if arguments.density_test else None
        saved = {"density_test": density is not None, "sensitivity": not arguments.no_sensitivity}
    if arguments.out:
        _save(result.save, arguments, saved)
    results, summary = result.to_dict(), result.summary()
    if density is not None:
        results["density_test"] = record(density)
        summary += "\n\n" + printable(render([density_section(density, arguments.level)]))
    print(to_json(results) if arguments.json else summary)


def _analyse(arguments: Namespace, notes: Notes) -> Result:
    """The command's call. Each flag that bears the name of one of its arguments gives that."""
    call, given = _CALLS[arguments.command], dict[str, object]()
    if "borders" in arguments.command:
        given["points"], given["regions"] = read_layers(arguments, notes, is_one_border=False)
    else:
        given["design"] = read_design(arguments, notes)
    flags = vars(arguments) | column_options(arguments) | {"segments": segments_of(arguments)}
    flags |= {f"n_{name}": flags.get(name) for name in ("sentinels", "angles")}
    flags |= {"placebo": not flags.get("no_placebo")} | given
    return call(**{name: flags[name] for name in signature(call).parameters if name in flags})


def _save(save: Callable[..., None], arguments: Namespace, options: dict[str, bool]) -> None:
    """Says what became of any earlier results that are no part of the new ones."""
    before = our_files(folder := arguments.out)
    save(folder, **options)
    print(f"Wrote {folder / 'report.html'}", file=sys.stderr)
    if removed := sorted(before - our_files(folder)):
        print(f"Removed {listed(removed)}, which belonged to the earlier report.", file=sys.stderr)
    if kept := sorted((before & ANY_FILE) - {*FILES[arguments.command]}):
        print(f"Kept {listed(kept)} of another command, whose report is replaced.", file=sys.stderr)


def _density_test(result: AtOneBorder) -> pd.Series | None:
    """None, and a note, if it cannot be done: the rest of the analysis stands without it."""
    try:
        return result.density_test()
    except NotIdentified as reason:
        result.notes.append(f"Warning: there is no density test. {reason}")
        return None


def demonstrate(arguments: Namespace) -> None:
    """Analyse the city, and set the estimate beside the truth."""
    figure = arguments.figure if arguments.figure.suffix else arguments.figure.with_suffix(".png")
    check_writable(figure.parent)
    marks = [_MARK.encode(), *[_EARLIER_MARK] * (figure.name == "georddjax-demo.png")]
    if figure.exists() and not any(mark in figure.read_bytes() for mark in marks):
        raise ValueError(f"{figure} exists, and is no figure of this demo. Choose another name.")
    sales, districts = simulated_city(arguments.seed)
    if arguments.data:
        at = sales.geometry.to_crs(4326)
        table = sales.assign(longitude=at.x, latitude=at.y).drop(columns="geometry")
        files = {"sales.csv": table.to_csv(index=False)}
        write_files(arguments.data, files | {"districts.geojson": districts.to_crs(4326).to_json()})
    design = Design.from_regions(sales, districts, "district", treated="north", control="south")
    result = estimate(design, "log_price", ["floor_area", "kind"])
    verdict = f"True effect {TRUE_EFFECT:.3f}; estimate {in_words(result.robust, 0.95)}"
    figure.parent.mkdir(parents=True, exist_ok=True)
    marked: dict = (
        {"metadata": {"Creator": _MARK}} if figure.suffix in (".png", ".pdf", ".svg") else {}
    )
    result.plot().savefig(figure, dpi=130, **marked)
    print(result.summary(), verdict, f"Saved the figure to {figure}", sep="\n\n")
