"""The `demo` command."""

import argparse

from georddjax.design.design import Design
from georddjax.files.city import TRUE_EFFECT, simulated_city
from georddjax.report.folder import check_writable, write_files
from georddjax.report.summaries import in_words
from georddjax.workflows.estimate.one_border import estimate

_MARK = "georddjax demo"
_EARLIER_MARK = b"pHYs" + (5118).to_bytes(4)  # 130 dots an inch, as earlier releases wrote


def run(arguments: argparse.Namespace) -> None:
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
