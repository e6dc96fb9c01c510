"""Results as plain data, and as a folder with a self-contained report."""

import base64
import html
import io
import json
import platform
from collections.abc import Iterable, Sequence
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

import geopandas as gpd
import pandas as pd

from georddjax.study.output import markup, storage
from georddjax.study.output.folder import write_files
from georddjax.study.text import Section

if TYPE_CHECKING:
    from georddjax.study.borders import BorderAnalysis
    from georddjax.study.result import Analysis

_TABLES = ("effects", "tests", "placebo", "elasticities")
_FILES = (
    *("report.html", "results.json", "model.json", "overview.png", "sensitivity.png"),
    *("cliff.geojson", "borders.geojson"),
    *(f"{name}.{ending}" for name in _TABLES for ending in ("csv", "tex")),
)
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: white;
       max-width: 68rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem } h2 { font-size: 1.15rem; margin: 2rem 0 0.5rem } p { margin: 0.4rem 0 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; margin: 0.5rem 0 }
th, td { padding: 0.2rem 0.8rem; text-align: right; border-bottom: 1px solid #ddd }
th:first-child, td:first-child { text-align: left } th { border-bottom: 2px solid #888 }
img { max-width: 100%; margin: 1rem 0 }
"""
_READING = (
    "Effects are treated minus control. The intervals are Bayesian. The p-values are calibrated "
    "against one continuous surface across the border, with the hyperparameters taken as known.",
    "A jump is the policy's effect only if nothing else changes at the same border.",
    "The method is that of Rischard, Branson, Miratrix and Bornn (2021).",
)


def versions() -> dict[str, str]:
    """Of everything that the numbers depend on."""
    from georddjax import __version__

    packages = ("jax", "jaxlib", "optax", "numpy", "scipy", "shapely", "pyproj", "geopandas")
    ours = {"georddjax": __version__, "python": platform.python_version()}
    return ours | {name: metadata.version(name) for name in packages}


def records(table: pd.DataFrame | None) -> list[dict[str, Any]] | None:
    """A table's rows, with None for what was not computed."""
    return (
        None
        if table is None
        else table.astype(object).where(table.notna(), None).to_dict("records")
    )


def common_fields(result: "Analysis | BorderAnalysis") -> dict[str, Any]:
    """What every result holds."""
    return {
        "model": storage.encode(result.model),
        "log_likelihood": result.log_likelihood,
        "notes": list(result.notes),
        "settings": dict(result.settings),
        "versions": versions(),
    }


def to_json(result: "Analysis | BorderAnalysis") -> str:
    """`result.to_dict()` as strict JSON."""
    return json.dumps(result.to_dict(), indent=2, allow_nan=False, default=str) + "\n"


def save_analysis(result: "Analysis", folder: Path, sensitivity: bool) -> None:
    """Everything is computed before anything is written."""
    files: dict[str, Any] = {
        "overview.png": _png(result.plot()),
        "cliff.geojson": _geojson(result.cliff),
    }
    tables = {"effects": result.effects, "tests": result.tests, "placebo": result.placebo}
    title, effects, *rest = result._sections()
    figure = _image(files["overview.png"], "A map, the cliff and the placebo p-values")
    body = [markup.to_html([title], "h1"), _html([effects]), figure, _html(rest)]
    if sensitivity and result.settings["method"] == "exact":
        report = result.sensitivity()
        tables["elasticities"], files["sensitivity.png"] = report.elasticities, _png(report.plot())
        body += [_html(report._sections()), _image(files["sensitivity.png"], "Sensitivity")]
    else:
        why = "Not computed on the approximate route." if sensitivity else "Not asked for."
        body.append(_html([Section("Sensitivity", lines=[why])]))
    _save(result, folder, title.title, body, files, tables)


def save_borders(result: "BorderAnalysis", folder: Path) -> None:
    """Everything is computed before anything is written."""
    lines = gpd.GeoDataFrame(result.effects, geometry=result.borders)
    files: dict[str, Any] = {
        "overview.png": _png(result.plot()),
        "borders.geojson": _geojson(lines),
    }
    effects, *rest = result._sections()
    figure = _image(files["overview.png"], "A map of the jumps")
    body = [markup.to_html([effects], "h1"), figure, _html(rest)]
    _save(result, folder, effects.title, body, files, {"effects": result.effects})


def _save(
    result: "Analysis | BorderAnalysis",
    folder: Path,
    title: str,
    body: Sequence[str],
    files: dict[str, Any],
    tables: dict[str, pd.DataFrame | None],
) -> None:
    def listing(name: str, values: dict[str, Any]) -> Section:
        return Section(name, pd.DataFrame({"value": values}, dtype=object).rename_axis("name"))

    closing = [
        Section("How to read this", lines=_READING),
        listing(
            "Settings",
            {
                k: ", ".join(map(str, v)) if isinstance(v, list) else v
                for k, v in result.settings.items()
            },
        ),
        listing("Versions", versions()),
    ]
    files["report.html"] = (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{html.escape(title)}</title>\n<style>{_STYLE}</style>\n</head>\n<body>\n"
        + "\n".join([*body, _html(closing)])
        + "\n</body>\n</html>\n"
    )
    files |= {"results.json": to_json(result), "model.json": storage.model_json(result.model)}
    for name, table in tables.items():
        if table is not None:
            files |= {f"{name}.csv": markup.to_csv(table), f"{name}.tex": markup.to_latex(table)}
    # Only a folder of our earlier results can hold stale files of ours.
    stale = dict.fromkeys(_FILES) if _holds_results(folder) else {}
    write_files(folder, stale | files)


def _holds_results(folder: Path) -> bool:
    marker = folder / "results.json"
    return marker.is_file() and b'"georddjax":' in marker.read_bytes()


def _html(sections: Iterable[Section]) -> str:
    return markup.to_html(sections, "h2")


def _png(figure: Any) -> bytes:
    import matplotlib.pyplot as plt

    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=150)
    plt.close(figure)
    return buffer.getvalue()


def _image(png: bytes, description: str) -> str:
    return f'<img alt="{description}" src="data:image/png;base64,{base64.b64encode(png).decode()}">'


def _geojson(table: gpd.GeoDataFrame) -> str:
    on_earth = table.crs is not None and table.crs.geodetic_crs is not None
    return table.to_json(to_wgs84=on_earth)
