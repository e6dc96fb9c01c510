"""Results as plain data, and as a folder with a self-contained report."""

import base64
import html
import io
import json
import platform
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd

from georddjax._support.version import VERSION
from georddjax.checks.catalogue import CHECKS, STACKED_CHECKS, Check
from georddjax.gp.model import BorderModel
from georddjax.identified import NotIdentified
from georddjax.methods.method import Method, attempt
from georddjax.report import markup, storage
from georddjax.report.folder import check_free, write_files
from georddjax.report.markup import to_geojson
from georddjax.report.summaries import rows_section
from georddjax.report.text import Section
from georddjax.sample.sample import Sample

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: white;
       max-width: 68rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem } h2 { font-size: 1.15rem; margin: 2rem 0 0.5rem } p { margin: 0.4rem 0 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; margin: 0.5rem 0 }
th, td { padding: 0.2rem 0.8rem; text-align: right; border-bottom: 1px solid #ddd }
th:first-child, td:first-child { text-align: left } th { border-bottom: 2px solid #888 }
th { overflow-wrap: normal }
img { max-width: 100%; margin: 1rem 0 }
"""
_READING = (
    "Effects are treated minus control. The robust estimate is the one to report. It averages over "
    "rough surfaces, bends on each side of the border and uneven noise.",
    "A jump is the policy's effect only if nothing else changes at the same border.",
)
_READING_OF_RISCHARD = (
    "The method of Rischard, Branson, Miratrix and Bornn (2021) fits one model "
    "and takes it for the truth. Its intervals are Bayesian, and its p-values are calibrated "
    "against one continuous surface across the border.",
)


def _tables(*names: str) -> tuple[str, ...]:
    return tuple(f"{name}.{ending}" for name in names for ending in ("csv", "tex"))


_ALWAYS = ("report.html", "results.json", "rows.csv", "overview.png")
_CALIBRATED = ("calibration.png", *_tables("calibration"))
_ONE_BORDER = (
    *(*_ALWAYS, "periods.png", "sensitivity.png", "unit_weights.png", "cliff.geojson"),
    *_tables("robust", "first_stage", "ratio", "density_test", "periods", "elasticities"),
)
_BORDERS = (
    *(*_ALWAYS, "borders.geojson", "profile.png"),
    *_tables("effects", "pooled", "periods", "stacked", *(check.name for check in STACKED_CHECKS)),
)
# What each command may write, so that a folder can be checked before any long work.
FILES = {
    "estimate": _ONE_BORDER + _CALIBRATED + _tables("windows", *(check.name for check in CHECKS)),
    "analyze": (*_ONE_BORDER, "model.json", *_tables("effects", "tests", "placebo")),
    "compare": (*_ALWAYS, *_CALIBRATED, "table.md", "table.html", *_tables("table", "differences")),
    "estimate-borders": _BORDERS,
    "borders": (*_BORDERS, "model.json"),
}
ANY_FILE = {name for names in FILES.values() for name in names}


def free_folder(folder: str | Path, command: str) -> Path:
    """The user's folder, once it is known that this command's results would replace nothing."""
    check_free(path := Path(folder).expanduser(), FILES[command])
    return path


class Picture(NamedTuple):
    """A figure of the report, which is also saved as `name`.png."""

    name: str
    figure: "Figure"
    description: str


def versions() -> dict[str, str]:
    """Of everything that the numbers depend on."""
    packages = ("jax", "jaxlib", "optax", "numpy", "scipy", "shapely", "pyproj", "geopandas")
    ours = {"georddjax": VERSION, "python": platform.python_version()}
    return ours | {name: metadata.version(name) for name in packages}


def records(table: pd.DataFrame) -> list[dict[str, object]]:
    """A table's rows, with None for what was not computed, and for an interval's missing end."""
    cells = table.astype(object)
    return cells.where(table.notna() & ~cells.isin([np.inf, -np.inf]), None).to_dict("records")


def record(row: pd.Series | None) -> dict[str, float | None] | None:
    """One estimate. JSON has no infinity, so an interval's missing end is None."""
    return None if row is None else {k: v if np.isfinite(v) else None for k, v in row.items()}


def plain_data(value: object) -> object:
    """An estimate, a table or a model, as dicts and lists. Estimands and tests come by name."""
    if isinstance(value, pd.DataFrame):
        if value.index.name in ("estimand", "test"):
            return value.to_dict("index")
        return records(value.reset_index(drop=value.index.name is None))
    if isinstance(value, BorderModel):
        return storage.encode(value)
    return record(value) if isinstance(value, pd.Series) else value


def to_json(results: Mapping[str, object]) -> str:
    """Plain data as strict JSON."""
    return json.dumps(results, indent=2, allow_nan=False, default=_plain) + "\n"


def _plain(value: object) -> object:
    is_array = hasattr(value, "dtype") and np.asarray(value).dtype.kind in "biufU"
    return np.asarray(value).tolist() if is_array else str(value)


@dataclass
class Report:
    """A page of sections and pictures, of which the first is its title, and the files beside it."""

    parts: list[Section | Picture]
    tables: dict[str, object]  # by name; each estimate, table and model among them gets its files
    results: dict
    rows: pd.DataFrame  # what became of each row of the user's table
    texts: dict[str, str] = field(default_factory=dict)  # further files, whole

    def add_checks(
        self, checks: Iterable[Check], method: Method, sample: Sample, remarks: Sequence[str] = ()
    ) -> None:
        """For each its table and a section, or why there is none. `remarks` concern the outcome."""
        for check in (x for x in checks if sample.options.covariates or not x.is_of_covariates):
            if isinstance(table := attempt(check.table, method, sample), NotIdentified):
                self.parts.append(Section(check.title, lines=[f"Not possible here. {table}"]))
                continue
            lines = [
                check.reading,
                *table.attrs.get("notes", ()),
                *(() if check.is_of_covariates else remarks),
            ]
            self.parts.append(Section(check.title, table if check.is_shown else None, lines))
            self.tables[check.name] = table
            self.results |= table.attrs.get("tests", {})
            self.results.setdefault("checks", {})[check.name] = plain_data(table)

    def save(self, folder: Path, command: str) -> None:
        """Everything is computed before anything is written. Other commands' tables stay."""
        files: dict[str, str | bytes] = {
            "results.json": to_json(self.results),
            "rows.csv": markup.to_csv(_with_labels(self.rows)),
        }
        for name, value in self.tables.items():
            table = pd.DataFrame([record(value)]) if isinstance(value, pd.Series) else value
            if isinstance(table, BorderModel):
                files[f"{name}.json"] = storage.model_json(table)
            elif isinstance(table, gpd.GeoDataFrame):
                files[f"{name}.geojson"] = to_geojson(table)
            elif isinstance(table, pd.DataFrame):
                files |= {
                    f"{name}.csv": markup.to_csv(table),
                    f"{name}.tex": markup.to_latex(table),
                }
        pictures = {x.name: _png(x.figure) for x in self.parts if isinstance(x, Picture)}
        files |= {f"{name}.png": png for name, png in pictures.items()} | self.texts
        write_files(folder, files | {"report.html": self._html(pictures)}, stale=FILES[command])

    def _html(self, pictures: Mapping[str, bytes]) -> str:
        reading = _READING + _READING_OF_RISCHARD * (self.tables.get("model") is not None)
        closing = [rows_section(self.rows["reason"]), Section("How to read this", lines=reading)]
        closing += [_listing(name.title(), self.results[name]) for name in ("settings", "versions")]
        body: list[str] = []
        for part in [*self.parts, *closing]:
            if isinstance(part, Picture):
                source = f"data:image/png;base64,{base64.b64encode(pictures[part.name]).decode()}"
                body.append(f'<img alt="{part.description}" src="{source}">')
            else:
                body.append(markup.to_html([part], "h2" if body else "h1"))
        return (
            '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
            '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
            f"<title>{html.escape(self.parts[0][0])}</title>\n<style>{_STYLE}</style>\n"
            "</head>\n<body>\n" + "\n".join(filter(None, body)) + "\n</body>\n</html>\n"
        )


def _with_labels(rows: pd.DataFrame) -> pd.DataFrame:
    names = ["row" if name is None else name for name in rows.index.names]
    return rows.reset_index(names=names, allow_duplicates=True)


def _listing(title: str, values: Mapping[str, object]) -> Section:
    joined = {k: ", ".join(map(str, v)) if isinstance(v, list) else v for k, v in values.items()}
    return Section(title, pd.DataFrame({"value": joined}, dtype=object).rename_axis("name"))


def _png(figure: "Figure") -> bytes:
    import matplotlib.pyplot as plt

    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=150)
    plt.close(figure)
    return buffer.getvalue()
