"""Results as plain data, and as a folder with a self-contained report."""

import base64
import html
import io
import json
import platform
from collections.abc import Mapping, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd

from georddjax._support.version import VERSION
from georddjax.report import markup, storage
from georddjax.report.folder import write_files
from georddjax.report.geojson import to_geojson
from georddjax.report.text import Section

_TABLES = (
    *("robust", "first_stage", "ratio", "pooled", "density_test"),
    *("effects", "tests", "placebo", "periods", "elasticities"),
)
_FILES = (
    *("report.html", "results.json", "model.json", "overview.png", "sensitivity.png"),
    *("periods.png", "cliff.geojson", "borders.geojson"),
    *(f"{name}.{ending}" for name in _TABLES for ending in ("csv", "tex")),
)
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
    "rough surfaces, slopes across the border and uneven noise, where the papers' method fits one "
    "model and takes it for the truth.",
    "A jump is the policy's effect only if nothing else changes at the same border.",
    "The papers' method is that of Rischard, Branson, Miratrix and Bornn (2021). Its intervals are "
    "Bayesian, and its p-values are calibrated against one continuous surface across the border.",
)


class Picture(NamedTuple):
    """A figure of the report, which is also saved as `name`.png."""

    name: str
    figure: Any
    description: str


def versions() -> dict[str, str]:
    """Of everything that the numbers depend on."""
    packages = ("jax", "jaxlib", "optax", "numpy", "scipy", "shapely", "pyproj", "geopandas")
    ours = {"georddjax": VERSION, "python": platform.python_version()}
    return ours | {name: metadata.version(name) for name in packages}


def records(table: pd.DataFrame) -> list[dict[str, Any]]:
    """A table's rows, with None for what was not computed."""
    return table.astype(object).where(table.notna(), None).to_dict("records")


def record(row: pd.Series | None) -> dict[str, float | None] | None:
    """One estimate. JSON has no infinity, so an interval's missing end is None."""
    return None if row is None else {k: v if np.isfinite(v) else None for k, v in row.items()}


def one_row_tables(**rows: pd.Series | None) -> dict[str, pd.DataFrame]:
    """A table for each estimate that there is. An interval's missing end is left empty."""
    return {name: pd.DataFrame([record(row)]) for name, row in rows.items() if row is not None}


def to_json(results: Mapping[str, Any]) -> str:
    """Plain data as strict JSON."""
    return json.dumps(results, indent=2, allow_nan=False, default=_plain) + "\n"


def _plain(value: Any) -> Any:
    is_array = hasattr(value, "dtype") and np.asarray(value).dtype.kind in "biufU"
    return np.asarray(value).tolist() if is_array else str(value)


def save_report(
    folder: Path,
    parts: Sequence[Any],
    tables: Mapping[str, pd.DataFrame | None],
    results: Mapping[str, Any],
    model: Any,
) -> None:
    """Write a page of sections and pictures, and the rest beside it. The first part is its title.

    Everything is computed before anything is written.
    """
    files: dict[str, Any] = {"results.json": to_json(results)}
    files["model.json"] = storage.model_json(model)
    for name, table in tables.items():
        if isinstance(table, gpd.GeoDataFrame):
            files[f"{name}.geojson"] = to_geojson(table)
        elif table is not None:
            files |= {f"{name}.csv": markup.to_csv(table), f"{name}.tex": markup.to_latex(table)}
    closing = [Section("How to read this", lines=_READING)]
    closing += [_listing(name.title(), results[name]) for name in ("settings", "versions")]
    body = [markup.to_html(parts[:1], "h1")]
    for part in [*parts[1:], *closing]:
        if isinstance(part, Picture):
            png = files[f"{part.name}.png"] = _png(part.figure)
            source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
            body.append(f'<img alt="{part.description}" src="{source}">')
        else:
            body.append(markup.to_html([part], "h2"))
    files["report.html"] = (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{html.escape(parts[0].title)}</title>\n<style>{_STYLE}</style>\n</head>\n<body>\n"
        + "\n".join(filter(None, body))
        + "\n</body>\n</html>\n"
    )
    # Only a folder of our earlier results can hold stale files of ours.
    stale = dict.fromkeys(_FILES) if _holds_results(folder) else {}
    write_files(folder, stale | files)


def _listing(title: str, values: Mapping[str, Any]) -> Section:
    joined = {k: ", ".join(map(str, v)) if isinstance(v, list) else v for k, v in values.items()}
    return Section(title, pd.DataFrame({"value": joined}, dtype=object).rename_axis("name"))


def _holds_results(folder: Path) -> bool:
    marker = folder / "results.json"
    return marker.is_file() and b'"georddjax":' in marker.read_bytes()


def _png(figure: Any) -> bytes:
    import matplotlib.pyplot as plt

    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=150)
    plt.close(figure)
    return buffer.getvalue()
