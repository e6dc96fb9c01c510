"""From a command's arguments to frames, a design, and the library's options."""

from argparse import Namespace

import geopandas as gpd

from georddjax._support.messages import suggestion
from georddjax._support.notes import Notes
from georddjax.columns.roles import as_list
from georddjax.design.design import Design
from georddjax.files.points import Source, read_points, read_shapes
from georddjax.robust.prior import RobustPrior
from georddjax.sample.choosing import RULES

_COLUMN_OPTIONS = (
    *("outcome", "window", "weights", "cluster", "fuzzy", "family", "trials", "exposure"),
    *("period", "start", "unit_id", "level", "drop_missing", "absorb"),
)
# Each option that names a column, with its role as messages give it.
_NUMBERS = {"weights": "weights", "fuzzy": "uptake", "trials": "trials", "exposure": "exposure"}
_NUMBERS |= {"period": "period", "outcome": "outcome"}
_IDS = {"cluster": "cluster", "unit_id": "unit id", "by": "group", "segments": "segments"}
_IDS |= {"absorb": "fixed effect"}


def column_options(arguments: Namespace) -> dict:
    """Those of `estimate`'s arguments that this command has flags for."""
    given = {name: value for name, value in vars(arguments).items() if name in _COLUMN_OPTIONS}
    rules = dict(arguments.rules)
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


def read_units(arguments: Namespace, treatment: str | None, notes: Notes) -> gpd.GeoDataFrame:
    """The file of points, with the columns in use read as their roles demand."""
    said = ("layer", "crs", "encoding", "decimal", "x", "y")
    options = column_options(arguments)
    numeric = {options[name]: role for name, role in _NUMBERS.items() if options.get(name)}
    numeric |= dict.fromkeys(getattr(arguments, "outcomes", ()), "outcome")
    if distance := getattr(arguments, "distance", None):
        numeric[distance] = "distance"
    named: dict = vars(arguments) | {"segments": segments_of(arguments)}
    return read_points(
        Source(path=arguments.points, **{name: getattr(arguments, name) for name in said}),
        numeric=numeric,
        covariates=options["covariates"],
        categorical=arguments.categorical,
        treatment=treatment,
        drop_missing=arguments.drop_missing,
        notes=notes,
        ids={
            x: role
            for name, role in _IDS.items()
            for x in as_list(named.get(name))
            if isinstance(x, str)
        },
        family=options.get("family", "normal"),
        start=options.get("start"),
    )


def segments_of(arguments: Namespace) -> str | int | None:
    """A number of stretches, or a column."""
    given = getattr(arguments, "segments", None)
    return int(given) if given and given.isdigit() else given


def read_regions(
    arguments: Namespace, dose: str | None, notes: Notes, start: str | None = None
) -> gpd.GeoDataFrame:
    """The file of regions or lines, with any column of their treatment or their starts."""
    source = Source(
        path=arguments.regions, layer=arguments.regions_layer, crs=arguments.regions_crs
    )
    return read_shapes(source, arguments.region_id, notes, dose, start)


def read_design(arguments: Namespace, notes: Notes) -> Design:
    """The design of a command for one border."""
    by_region = [arguments.region_id, arguments.treated, arguments.control]
    reading = {"planar": arguments.planar, "drop_missing": arguments.drop_missing}
    if (arguments.regions is None) == (getattr(arguments, "distance", None) is None):
        raise ValueError(
            "Give either a file of REGIONS, or --distance with the column of distances."
        )
    if arguments.regions is None:
        if by_region.count(None) != 3:
            raise ValueError("With --distance the sides come from its sign, or from --treatment.")
        points = read_units(arguments, arguments.treatment, notes)
        return Design.from_distance(points, arguments.distance, arguments.treatment, **reading)
    if by_region.count(None) != 3 if arguments.treatment else None in by_region[:2]:
        raise ValueError(
            "Give --region-id and --treated, with or without --control, for regions, or only "
            "--treatment for a border line."
        )
    points, planar = read_units(arguments, arguments.treatment, notes), arguments.planar
    shapes = read_regions(arguments, None, notes)
    if arguments.treatment:
        return Design.from_border(points, shapes, arguments.treatment, **reading)
    return Design.from_regions(
        points, shapes, *by_region, tolerance=arguments.tolerance, planar=planar
    )
