"""The arguments of the `georddjax` command."""

import argparse
import re
from pathlib import Path
from typing import NamedTuple

from georddjax._support.version import VERSION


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

    quick = command("estimate", "Estimate and test the jump at one border.")
    _add_one_border(quick, takes_distance=True)
    _add_checks(quick)
    _add_output(quick)

    table = command("compare", "The jump by several methods, for outcomes, windows and groups.")
    _add_one_border(table, takes_distance=True, is_table=True)
    _add_table(table)
    _add_output(table)

    many = command("estimate-borders", "Estimate the jump at every border, and pool them.")
    _add_inputs(many, "polygons", needs_id=True)
    many.add_argument(
        "--treatment", metavar="COL", help="a column of REGIONS, whose effect is pooled"
    )
    _add_designs(many, start=", or a column of REGIONS with each one's own")
    _add_output(many)

    whole = command("analyze", "Estimate one jump, and add the Gaussian process analysis.")
    _add_one_border(whole)
    _add_checks(whole)
    _add_model(whole)
    add = whole.add_argument_group("the checks of Rischard et al.").add_argument
    add("--angles", type=int, default=90, metavar="N", help="placebos a side (default 90)")
    add("--no-placebo", action="store_true", help="skip the placebo borders")
    add("--seed", type=int, default=0, help="for the simultaneous band (default 0)")
    _add_output(whole)

    every = command("borders", "Estimate every jump, and add the Gaussian process analysis.")
    _add_inputs(every, "polygons", needs_id=True)
    every.add_argument(
        "--treatment", metavar="COL", help="a column of REGIONS, whose effect is pooled"
    )
    _add_designs(every, start=", or a column of REGIONS with each one's own")
    _add_model(every)
    _add_output(every)
    return parser


def _add_one_border(
    parser: argparse.ArgumentParser, takes_distance: bool = False, is_table: bool = False
) -> None:
    _add_inputs(parser, "polygons, or the border as lines", False, takes_distance, is_table)
    add = parser.add_argument_group(
        "sides: --region-id with ids, or --treatment for a line"
    ).add_argument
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
    _add_designs(parser, window=not is_table)


def _add_table(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the table").add_argument
    add("--windows", nargs="+", type=_window, default=[None], metavar="LENGTH", help='or "none"')
    add("--window", dest="windows", nargs=1, type=_window, help=argparse.SUPPRESS)
    add("--by", metavar="COL", help="groups, each with rows of its own")
    methods = ["robust", "local_linear", "bias_aware", "polynomial"]
    add("--methods", nargs="+", choices=methods, default=methods, help="default: all")
    add = parser.add_argument_group("the polynomial method").add_argument
    add("--segments", metavar="COL", help="segments of the border, or a number of equal ones")
    add("--degree", type=int, default=1, metavar="N", help="default 1")
    add(
        "--polynomial",
        choices=["distance", "unsigned", "coordinates"],
        default="distance",
        help="its variable",
    )
    add("--conley", type=float, metavar="LENGTH", help="the cutoff of Conley's errors")
    add("--bootstrap", type=int, metavar="DRAWS", help="the wild cluster bootstrap, as with 999")
    add("--seed", type=int, default=0, help="for its draws (default 0)")
    add = parser.add_argument_group("the bias-aware method").add_argument
    add("--curvature", type=float, metavar="BOUND", help="default: a rule of thumb")


def _window(word: str) -> float | None:
    return None if word.lower() in ("none", "all") else float(word)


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
    banded = re.fullmatch(r"(.+\.\w+):([^\\/]+)", source)
    if banded is None or re.match(r"\w\w+:", source):
        return _Raster(name, source, None)
    return _Raster(name, banded[1], banded[2])


def _add_checks(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--density-test", action="store_true", help="test whether units sort")
    parser.add_argument("--no-sensitivity", action="store_true", help="leave it out of the report")


def _add_designs(parser: argparse.ArgumentParser, window: bool = True, start: str = "") -> None:
    add = parser.add_argument_group("design").add_argument
    if window:
        add("--window", type=float, metavar="LENGTH", help="keep the units this near the border")
    add("--fuzzy", metavar="COL", help="uptake, if the border only shifts it")
    add(
        "--estimand",
        choices=["density", "inverse_variance"],
        default="density",
        help="of the robust estimate: the mean effect over the units at the border (default), or "
        "with each place counted by its precision",
    )
    add(
        "--prior",
        nargs="+",
        action="extend",
        type=_factor,
        default=[],
        metavar="NAME=FACTOR",
        help="multiply a scale of the robust model: roughness, reach, bend or sharpness",
    )
    add = parser.add_argument_group("yes-or-no and count outcomes").add_argument
    add(
        "--family",
        choices=["normal", "binomial", "poisson"],
        default="normal",
        help="of the outcome",
    )
    add("--trials", metavar="COL", help="the trials of a binomial outcome (default: one a row)")
    add("--exposure", metavar="COL", help="the base of a Poisson count, such as a population")
    add = parser.add_argument_group("before and after").add_argument
    add("--period", metavar="COL", help="numbers or dates")
    add("--start", metavar="PERIOD", help="the first period under the policy" + start)
    add("--unit-id", metavar="COL", help="the units of a panel (default: repeated cross-sections)")


def _add_inputs(
    parser: argparse.ArgumentParser,
    regions: str,
    needs_id: bool,
    optional: bool = False,
    several: bool = False,
) -> None:
    parser.add_argument(
        "points", type=Path, metavar="POINTS", help="a GIS, CSV, Excel or Stata file, or a raster"
    )
    parser.add_argument(
        "regions",
        type=Path,
        nargs="?" if optional else None,
        metavar="REGIONS",
        help=f"a GIS file of {regions}",
    )

    add = parser.add_argument_group("columns").add_argument
    if several:
        add("--outcomes", "--outcome", required=True, nargs="+", action="extend", metavar="COL")
    else:
        add("--outcome", required=True, metavar="COL", help="the outcome")
    add(
        "--region-id",
        required=needs_id,
        metavar="COL",
        help="the column of REGIONS that names them",
    )
    add("--covariates", nargs="+", action="extend", default=[], metavar="COL", help="to adjust for")
    add(
        "--categorical",
        nargs="+",
        action="extend",
        default=[],
        metavar="COL",
        help="covariates that are codes",
    )
    add("--weights", metavar="COL", help="precision weights, such as counts behind means")
    add(
        "--cluster",
        action="append",
        metavar="COL",
        help="groups whose units share a shock, such as villages; one column or two",
    )
    add("--absorb", nargs="+", action="extend", default=[], metavar="COL", help="fixed effects")
    add("--drop-missing", action="store_true", help="leave out rows that lack a value in use")
    add(
        "--rules",
        nargs="+",
        action="extend",
        type=_switch,
        default=[],
        metavar="NAME=on|off",
        help="force a rule that chooses the rows, or turn it off; all=off turns off every one",
    )

    add = parser.add_argument_group("reading").add_argument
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


def _add_model(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the model of Rischard et al.").add_argument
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


def _add_output(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("output").add_argument
    add("--level", type=float, default=0.95, help="of the intervals (default 0.95)")
    add("--out", type=Path, metavar="DIR", help="write a report, tables and figures here")
    add("--json", action="store_true", help="print the results as JSON, and nothing else")
