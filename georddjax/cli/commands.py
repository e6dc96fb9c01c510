"""The commands: they read, call the library, and write."""

import sys
from argparse import Namespace
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from inspect import signature
from pathlib import Path

import geopandas as gpd
import pandas as pd

from georddjax._support.messages import Notes, in_command_terms, listed, message_of, suggestion
from georddjax.checks.calibration import check_request
from georddjax.cli.rasters import named_rasters, read_cells, with_columns_of
from georddjax.design.design import Design
from georddjax.files.city import TRUE_EFFECT, simulated_city
from georddjax.files.formats import is_raster
from georddjax.files.points import Source, read_points, read_shapes
from georddjax.files.rasters.reading import check_exists
from georddjax.identified import NotIdentified
from georddjax.options import COLUMN_OPTIONS, Options, as_list, picked
from georddjax.report.folder import check_apart, check_writable, our_files, write_files
from georddjax.report.page import ANY_FILE, FILES, free_folder, record, to_json
from georddjax.report.paper_table import Style
from georddjax.report.summaries import density_section, in_words
from georddjax.report.text import printable, render
from georddjax.robust.arguments import RobustPrior
from georddjax.sample.choosing import RULES
from georddjax.workflows.borders.calls import analyze_borders, estimate_borders
from georddjax.workflows.compare.calls import compare
from georddjax.workflows.one_border.calls import analyze, estimate
from georddjax.workflows.one_border.estimate import AtOneBorder
from georddjax.workflows.results import Calibrated, Result

_CALLS: dict[str, Callable[..., Result]] = {
    "estimate": estimate,
    "compare": compare,
    "estimate-borders": estimate_borders,
    "analyze": analyze,
    "borders": analyze_borders,
}
_MARK = "georddjax demo"
_EARLIER_MARK = b"pHYs" + (5118).to_bytes(4)  # 130 dots an inch, as earlier releases wrote
# Each option that names a column, with its role as messages give it.
_NUMBERS = {name: x["role"] for name, x in COLUMN_OPTIONS.items() if not x["is_id"]} | {
    "outcome": "outcome"
}
_IDS = {name: x["role"] for name, x in COLUMN_OPTIONS.items() if x["is_id"]} | {
    "by": "group",
    "segments": "segments",
    "absorb": "fixed effect",
}
_OF_TABLES = ("encoding", "decimal", "x", "y")


def run(arguments: Namespace) -> None:
    """Analyse the files, print the results, and then write the report, which takes longer."""
    if arguments.out:
        arguments.out = free_folder(arguments.out, arguments.command)
        check_apart(arguments.out, ANY_FILE, filter(None, [arguments.points, arguments.regions]))
    flags, notes = vars(arguments), Notes()
    asked = {name: flags[name] for name in ("draws", "effect") if flags.get(name) is not None}
    if asked and not arguments.calibrate:
        raise ValueError(f"--{next(iter(asked))} goes with --calibrate.")
    check_request(**asked)
    style = Style.of(flags.get("digits"), dict(flags.get("labels", ())), flags.get("stars", False))
    result = _analyse(arguments, notes)
    result = replace(result, _style=style) if isinstance(result, Calibrated) else result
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
    later = [] if density is None else [density_section(density, arguments.level)]
    if not arguments.json:
        print(result.summary(), flush=True)
    if isinstance(result, Calibrated) and arguments.calibrate:
        result.calibrate(**asked, seed=arguments.seed)
        later += result._calibration_sections()
    if arguments.json:
        tested = {} if density is None else {"density_test": record(density)}
        print(to_json(result.to_dict() | tested), flush=True)
    elif later:
        print("\n" + printable(render(later)), flush=True)
    if arguments.out:
        _save(result.save, arguments, saved)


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
    print(
        f"Wrote {folder / 'report.html'}"
        + ", and replaced the earlier report and tables" * bool(before),
        file=sys.stderr,
    )
    if removed := sorted(before - our_files(folder)):
        print(f"Removed {listed(removed)}, which belonged to the earlier report.", file=sys.stderr)
    if kept := sorted((before & ANY_FILE) - {*FILES[arguments.command]}):
        print(f"Kept {listed(kept)} of another command.", file=sys.stderr)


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
    print(result.summary(), verdict, sep="\n\n", end="\n\n", flush=True)
    figure.parent.mkdir(parents=True, exist_ok=True)
    marked: dict = (
        {"metadata": {"Creator": _MARK}} if figure.suffix in (".png", ".pdf", ".svg") else {}
    )
    result.plot().savefig(figure, dpi=130, **marked)
    print(f"Saved the figure to {figure}")


# From a command's arguments to frames, a design, and the library's options.


def column_options(arguments: Namespace) -> dict:
    """Those of `estimate`'s arguments that this command has flags for."""
    given, rules = picked(Options, vars(arguments)), dict(arguments.rules)
    given["rules"] = (dict.fromkeys(RULES, rules.pop("all")) if "all" in rules else {}) | rules
    given["prior"] = _prior(arguments.prior)
    return given | {"covariates": list(dict.fromkeys(arguments.covariates + arguments.categorical))}


def _prior(given: list[tuple[str, float]]) -> RobustPrior:
    names, factors = vars(RobustPrior()), dict(given)
    if len(factors) < len(given):
        raise ValueError("--prior names a scale twice. Give each one factor.")
    for name in factors.keys() - names:
        raise ValueError(f"--prior has no scale named {name!r}. {suggestion(name, names)}")
    return RobustPrior(**factors)


def read_layers(
    arguments: Namespace, notes: Notes, is_one_border: bool
) -> tuple[gpd.GeoDataFrame, gpd.GeoDataFrame | None]:
    """The units, and the regions or lines. `--treatment` is a column of the units at one border."""
    treatment, dose = (arguments.treatment, None) if is_one_border else (None, arguments.treatment)
    start = None if is_one_border else arguments.start
    named = _named_columns(arguments, treatment)
    said = {name: getattr(arguments, name) for name in ("layer", "crs", *_OF_TABLES)}
    if not is_raster(arguments.points):
        for flag in (x for x in ("raster", "nodata", "scale") if getattr(arguments, x)):
            check_exists(arguments.points)
            raise ValueError(f"--{flag} is for a raster, but POINTS is not one.")
        units = _read_table(arguments, Source(path=arguments.points, **said), named, notes)
        return units, arguments.regions and _read_regions(arguments, dose, start, notes)
    if given := [f"--{name}" for name in _OF_TABLES if said[name]]:
        raise ValueError(f"POINTS is a raster, and not a table, so leave out {listed(given)}.")
    shapes = _read_regions(arguments, dose, start, notes)
    return _read_raster(arguments, named, shapes, notes), shapes


@dataclass(frozen=True)
class _Named:
    """The columns that the options name. `numeric` and `ids` map them to their roles."""

    numeric: dict[str, str]
    ids: dict[str, str]
    covariates: list[str]
    treatment: str | None

    def roles(self) -> dict[str, str]:
        others = [*self.covariates, *filter(None, [self.treatment])]
        return self.ids | dict.fromkeys(others, "covariate") | self.numeric

    def among(self, names: Collection[str]) -> "_Named":
        numeric, ids = ({x: y[x] for x in y if x in names} for y in (self.numeric, self.ids))
        treatment = self.treatment if self.treatment in names else None
        return _Named(numeric, ids, [x for x in self.covariates if x in names], treatment)


def _named_columns(arguments: Namespace, treatment: str | None) -> _Named:
    options = column_options(arguments)
    numeric = {options[name]: role for name, role in _NUMBERS.items() if options.get(name)}
    numeric |= dict.fromkeys(getattr(arguments, "outcomes", ()), "outcome")
    if distance := getattr(arguments, "distance", None):
        numeric[distance] = "distance"
    given: dict = vars(arguments) | {"segments": segments_of(arguments)}
    ids = {
        x: role
        for name, role in _IDS.items()
        for x in as_list(given.get(name))
        if isinstance(x, str)
    }
    return _Named(numeric, ids, options["covariates"], treatment)


def _read_table(
    arguments: Namespace, source: Source, named: _Named, notes: Notes
) -> gpd.GeoDataFrame:
    """With the columns in use read as their roles demand."""
    return read_points(
        source,
        **vars(named),
        categorical=arguments.categorical,
        drop_missing=arguments.drop_missing,
        notes=notes,
        family=arguments.family,
        start=arguments.start,
    )


def _read_raster(
    arguments: Namespace, named: _Named, shapes: gpd.GeoDataFrame, notes: Notes
) -> gpd.GeoDataFrame:
    """The cells. A column that is no raster comes from the region that holds each cell."""
    is_column = arguments.start in shapes
    rasters = named_rasters(arguments, named.roles(), None if is_column else arguments.start, notes)
    cells = read_cells(arguments, rasters, shapes)
    notes.add(f"{next(iter(rasters))!r} is the value of {arguments.points.name} in each cell.")
    if arguments.period:
        arguments.unit_id = arguments.unit_id or "cell"
    if rest := [name for name in named.roles() if name not in ("cell", *cells)]:
        try:
            regions = _read_table(arguments, _map_source(arguments), named.among(rest), notes)
        except ValueError as error:
            advice = f" For a raster that is not in REGIONS, add --raster {rest[0]}=FILE."
            raise ValueError(
                f"In {arguments.regions.name}: " + message_of(error) + advice
            ) from None
        cells = with_columns_of(cells, regions[[*rest, "geometry"]])
        notes.add(f"Each cell has the {listed(rest)} of the region that holds it.")
        uses_outside = getattr(arguments, "treated", None) and not arguments.control
        if uses_outside and not arguments.drop_missing and cells[rest].isna().any(axis=None):
            raise ValueError(
                f"Some cells have no {listed(rest)}, since they lie outside every region, or in "
                "one that lacks a value. Name the --control regions, or pass --drop-missing."
            )
    # The table's own `astype` would lose the raster's notes, in older versions of geopandas.
    return cells.assign(**{x: cells[x].astype("category") for x in arguments.categorical})


def _map_source(arguments: Namespace) -> Source:
    return Source(path=arguments.regions, layer=arguments.regions_layer, crs=arguments.regions_crs)


def _read_regions(
    arguments: Namespace, dose: str | None, start: str | None, notes: Notes
) -> gpd.GeoDataFrame:
    return read_shapes(_map_source(arguments), arguments.region_id, notes, dose, start)


def segments_of(arguments: Namespace) -> str | int | None:
    """A number of stretches, or a column."""
    given = getattr(arguments, "segments", None)
    return int(given) if given and given.isdigit() else given


def read_design(arguments: Namespace, notes: Notes) -> Design:
    """The design of a command for one border."""
    by_region = [arguments.region_id, arguments.treated, arguments.control]
    reading = {"planar": arguments.planar, "drop_missing": arguments.drop_missing}
    if arguments.regions is None and is_raster(arguments.points):
        raise ValueError("A raster needs a file of REGIONS, to say which of its cells to read.")
    if (arguments.regions is None) == (getattr(arguments, "distance", None) is None):
        raise ValueError(
            "Give either a file of REGIONS, or --distance with the column of distances."
        )
    if arguments.regions is None:
        if by_region.count(None) != 3:
            raise ValueError("With --distance the sides come from its sign, or from --treatment.")
        points, _ = read_layers(arguments, notes, is_one_border=True)
        return Design.from_distance(points, arguments.distance, arguments.treatment, **reading)
    # Cells have no column of sides, so beside a line --treated gives a direction.
    by_direction = is_raster(arguments.points) and arguments.treated and not arguments.region_id
    lacks_sides = None in by_region[:2] and not by_direction
    if by_region.count(None) != 3 if arguments.treatment else lacks_sides:
        raise ValueError(
            "Give --region-id and --treated, with or without --control, for regions, or only "
            "--treatment for a border line."
            + " For a raster beside a line, give a direction, as in --treated north."
            * is_raster(arguments.points)
            + " If POINTS holds a raster, unzip it first." * (arguments.points.suffix == ".zip")
        )
    points, shapes = read_layers(arguments, notes, is_one_border=True)
    if arguments.treatment or by_direction:
        return Design.from_border(points, shapes, arguments.treatment or "treated", **reading)
    return Design.from_regions(
        points, shapes, *by_region, tolerance=arguments.tolerance, planar=arguments.planar
    )
