"""The `demo` command."""

import argparse

from georddjax.design.design import Design
from georddjax.files.city import TRUE_EFFECT, simulated_city
from georddjax.report.folder import check_writable, write_files
from georddjax.report.summaries import in_words
from georddjax.workflows.estimate.one_border import estimate

_USUAL, _MARK = "georddjax-demo.png", "georddjax demo"


def run(arguments: argparse.Namespace) -> None:
    """Analyse the city, and set the estimate beside the truth."""
    figure = arguments.figure if arguments.figure.suffix else arguments.figure.with_suffix(".png")
    check_writable(figure.parent)
    if figure.exists() and figure.name != _USUAL and _MARK.encode() not in figure.read_bytes():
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
