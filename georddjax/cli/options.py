"""The arguments of the `georddjax` command."""

import argparse
import re
from collections.abc import Callable
from dataclasses import fields
from functools import cache
from pathlib import Path
from typing import NamedTuple

from georddjax._support.messages import option
from georddjax._support.version import VERSION
from georddjax.options import SEVERAL, Options

Add = Callable[..., object]  # adds an argument
Groups = Callable[[str], Add]  # by the title of a group in `--help`
_ANALYSES = {
    "estimate": "Estimate and test the jump at one border.",
    "compare": "The jump by several methods, for outcomes, windows and groups.",
    "estimate-borders": "Estimate the jump at every border, and pool them.",
    "analyze": "Estimate one jump, and add the Gaussian process analysis.",
    "borders": "Estimate every jump, and add the Gaussian process analysis.",
}


def build_parser() -> argparse.ArgumentParser:
    """The parser, with a subcommand in `command`."""
    parser = argparse.ArgumentParser(
        "georddjax", description="Causal inference at geographic borders."
    )
    parser.add_argument("--version", action="version", version=f"georddjax {VERSION}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        # Abbreviations would stop working whenever a later release adds an option.
        added = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        added.add_argument(
            "--no-cache", action="store_true", help="keep no compiled programs on disk"
        )
        return added

    demo = command("demo", "Analyse a simulated city with a known effect.")
    demo.add_argument("--seed", type=int, default=0, help="another city for each (default 0)")
    demo.add_argument(
        "--figure",
        type=Path,
        default=Path("georddjax-demo.png"),
        metavar="FILE",
        help="default %(default)s",
    )
    demo.add_argument("--data", type=Path, metavar="DIR", help="also write the city's files here")

    for name, summary in _ANALYSES.items():
        _add_analysis(command(name, summary), name)
    return parser


def _add_analysis(parser: argparse.ArgumentParser, name: str) -> None:
    groups: Groups = cache(lambda title: parser.add_argument_group(title).add_argument)
    is_many, takes_distance = "borders" in name, name in ("estimate", "compare")
    regions = "polygons" if is_many else "polygons, or the border as lines"
    add: Add = parser.add_argument
    add("points", type=Path, metavar="POINTS", help="a GIS, CSV, Excel or Stata file, or a raster")
    add(
        "regions",
        type=Path,
        nargs="?" if takes_distance else None,
        metavar="REGIONS",
        help=f"a GIS file of {regions}",
    )
    add = groups("columns")
    if name == "compare":
        add("--outcomes", "--outcome", required=True, metavar="COL", **SEVERAL)
    else:
        add("--outcome", required=True, metavar="COL", help="the outcome")
    add(
        "--region-id", required=is_many, metavar="COL", help="the column of REGIONS that names them"
    )
    add("--categorical", default=[], metavar="COL", help="covariates that are codes", **SEVERAL)
    if is_many:
        add("--treatment", metavar="COL", help="a column of REGIONS, whose effect is pooled")
    else:
        _add_sides(groups("sides: --region-id with ids, or --treatment for a line"), takes_distance)
    _add_options(groups, but="window" if name == "compare" else "")
    _add_reading(groups("reading"))
    if name == "compare":
        _add_table(groups)
    if takes_distance:
        add = groups("calibration")
        add("--calibrate", action="store_true", help="add the size, power and calibrated intervals")
        add("--draws", type=int, metavar="N", help="simulated outcomes (default 200)")
        add("--effect", type=float, metavar="JUMP", help="the one to find the power against")
        add("--seed", type=int, default=0, help="for those draws and any bootstrap's (default 0)")
    if name in ("analyze", "borders"):
        _add_model(groups, has_checks=name == "analyze")
    add = groups("output")
    if name in ("estimate", "analyze"):
        add("--density-test", action="store_true", help="test whether units sort")
        add("--no-sensitivity", action="store_true", help="leave it out of the report")
    add("--out", type=Path, metavar="DIR", help="write a report, tables and figures here")
    add("--json", action="store_true", help="print the results as JSON, and nothing else")


def _add_options(groups: Groups, but: str) -> None:
    """A flag for each of the `Options` that declares one."""
    for declared in (x for x in fields(Options) if "flag" in x.metadata and x.name != but):
        flag = {"type": _READERS[declared.name]} if declared.name in _READERS else {}
        flag |= declared.metadata["flag"]
        groups(declared.metadata["group"])(
            option(declared.name).for_command,
            default=[] if "nargs" in flag else declared.default,
            **flag,
        )


def _add_sides(add: Add, takes_distance: bool) -> None:
    add(
        "--treated",
        action="append",
        metavar="ID",
        help="a treated region; repeat it for more. For a raster and a line: north, east, ...",
    )
    add("--control", action="append", metavar="ID", help="likewise (default: all that is outside)")
    add("--treatment", metavar="COL", help="the column that says who is treated")
    if takes_distance:
        add("--distance", metavar="COL", help="in place of REGIONS: signed, or with --treatment")


def _add_table(groups: Groups) -> None:
    add = groups("the table")
    add("--windows", nargs="+", type=_window, default=[None], metavar="LENGTH", help='or "none"')
    add("--window", dest="windows", nargs=1, type=_window, help=argparse.SUPPRESS)
    add("--by", metavar="COL", help="groups, each with rows of its own")
    methods = ["robust", "local_linear", "bias_aware", "polynomial"]
    add("--methods", nargs="+", choices=methods, default=methods, help="default: all")
    add("--conley", type=float, metavar="LENGTH", help="the cutoff of Conley's errors")
    add("--conley-kernel", choices=["triangular", "uniform"], default="triangular")
    add("--digits", type=int, metavar="N", help="decimal places (default: by the errors)")
    add("--labels", type=_label, default=[], metavar="NAME=TEXT", help="names to show", **SEVERAL)
    add("--stars", action="store_true", help="for p below 0.1, 0.05 and 0.01")
    add = groups("the polynomial method")
    add("--segments", metavar="COL", help="segments of the border, or a number of equal ones")
    add("--degree", type=int, default=1, metavar="N", help="default 1")
    add(
        "--polynomial",
        choices=["distance", "unsigned", "coordinates"],
        default="distance",
        help="its variable",
    )
    add("--bootstrap", type=int, metavar="DRAWS", help="the wild cluster bootstrap, as with 999")
    groups("the bias-aware method")(
        "--curvature", type=float, metavar="BOUND", help="default: a rule of thumb"
    )


def _window(word: str) -> float | None:
    return None if word.lower() in ("none", "all") else float(word)


def _label(word: str) -> list[str]:
    if "=" not in word:
        raise argparse.ArgumentTypeError(f"write {word!r} as NAME=TEXT, as in y=Income")
    return word.split("=", 1)


def _switch(word: str) -> tuple[str, bool]:
    name, _, state = word.lower().partition("=")
    if state not in ("on", "off", "true", "false"):
        raise argparse.ArgumentTypeError(f"write {word!r} as NAME=on or NAME=off")
    return name, state in ("on", "true")


def _factor(word: str) -> tuple[str, float]:
    name, _, factor = word.lower().partition("=")
    try:
        return name, float(factor)
    except ValueError:
        raise argparse.ArgumentTypeError(f"write {word!r} as NAME=FACTOR, as in bend=2") from None


def _numbers(word: str) -> tuple[str, list[float]]:
    name, has_name, numbers = word.partition("=")
    try:
        if has_name:
            return name, [float(x) for x in numbers.split(",") if x]
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"write {word!r} as a name and numbers, as in canopy=0,200")


class _Raster(NamedTuple):
    name: str
    file: str
    band: str | None


def _raster(word: str) -> _Raster:
    name, _, source = word.partition("=")
    if not (name and source):
        raise argparse.ArgumentTypeError(f"write {word!r} as NAME=FILE, as in height=dem.tif")
    # A colon after the file's ending starts a band. Any other belongs to a drive, or to GDAL.
    pattern = r"(?i)(netcdf:.+:.+):(\d+)" if re.match(r"\w\w+:", source) else r"(.+\.\w+):([^\\/]+)"
    if (banded := re.fullmatch(pattern, source)) is None:
        return _Raster(name, source, None)
    return _Raster(name, banded[1], banded[2])


_READERS = {"rules": _switch, "prior": _factor}


def _add_reading(add: Add) -> None:
    add(
        "--raster",
        action="append",
        type=_raster,
        default=[],
        metavar="NAME=FILE[:BAND]",
        help="one more column for the cells of a raster; repeat it for more",
    )
    add(
        "--nodata",
        action="append",
        type=_numbers,
        default=[],
        metavar="NAME=CODE[,CODE]",
        help="a raster's codes for no data, in place of its file's; NAME= for none",
    )
    add(
        "--scale",
        action="append",
        type=_numbers,
        default=[],
        metavar="NAME=FACTOR[,OFFSET]",
        help="a raster's scale, in place of its file's",
    )
    add("--x", metavar="COL", help="the longitude or easting")
    add("--y", metavar="COL", help="the latitude or northing")
    add("--crs", help="the CRS of POINTS, such as EPSG:4326")
    add("--regions-crs", metavar="CRS", help="the CRS of REGIONS")
    add("--planar", action="store_true", help="take coordinates as planar, whatever they look like")
    add("--layer", metavar="NAME", help="the layer, sheet, band or variable of POINTS")
    add("--regions-layer", metavar="NAME", help="the layer of REGIONS")
    add("--encoding", help="that of POINTS, such as cp1250")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark of POINTS")
    add(
        "--tolerance", type=float, metavar="LENGTH", help="the widest gap between regions to bridge"
    )


def _add_model(groups: Groups, has_checks: bool) -> None:
    add = groups("the model of Rischard et al.")
    add(
        "--robust",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="lead with the robust estimate (default), or give the method of Rischard et al. alone",
    )
    add(
        "--kernel",
        default="matern12",
        help="matern12 (default), matern32, matern52 or squared_exponential",
    )
    add("--trend", action="store_true", help="add a linear trend on each side")
    add(
        "--method",
        choices=["auto", "exact", "approximate"],
        default="auto",
        help="default: by size",
    )
    add("--sentinels", type=int, default=100, metavar="N", help="points on a border (default 100)")
    if has_checks:
        add("--angles", type=int, default=90, metavar="N", help="placebos a side (default 90)")
        add("--no-placebo", action="store_true", help="skip the placebo borders")
        add("--seed", type=int, default=0, help="for the simultaneous band (default 0)")
