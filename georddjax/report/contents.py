"""The names of the files in a folder of results."""

from pathlib import Path

from georddjax.report.folder import check_free


def _tables(*names: str) -> tuple[str, ...]:
    return tuple(f"{name}.{ending}" for name in names for ending in ("csv", "tex"))


_ALWAYS = ("report.html", "results.json", "rows.csv", "overview.png")
_ONE_BORDER = (
    *(*_ALWAYS, "periods.png", "sensitivity.png", "unit_weights.png", "cliff.geojson"),
    *_tables(
        "robust", "first_stage", "ratio", "density_test", "periods", "placebo", "elasticities"
    ),
)
_BORDERS = (*_ALWAYS, "borders.geojson", *_tables("effects", "pooled"))
# What each command may write, so that a folder can be checked before any long work.
FILES = {
    "estimate": _ONE_BORDER
    + _tables("balance", "donut", "shifted_borders", "averages", "power", "windows"),
    "analyze": (*_ONE_BORDER, "model.json", *_tables("effects", "tests")),
    "compare": (*_ALWAYS, "table.md", "table.html", *_tables("table", "differences")),
    "estimate-borders": (
        *_BORDERS,
        "profile.png",
        *_tables("periods", "stacked", "stacked_balance"),
    ),
    "borders": (*_BORDERS, "model.json"),
}
ANY_FILE = {name for names in FILES.values() for name in names}


def free_folder(folder: str | Path, command: str) -> Path:
    """The user's folder, once it is known that this command's results would replace nothing."""
    check_free(path := Path(folder).expanduser(), FILES[command])
    return path
