"""The `demo` command."""

import argparse

from georddjax.design.design import Design
from georddjax.files.city import TRUE_EFFECT, simulated_city
from georddjax.report.folder import check_writable, write_files
from georddjax.report.summaries import in_words
from georddjax.workflows.estimate.one_border import estimate


def run(arguments: argparse.Namespace) -> None:
    """Analyse the city, and set the estimate beside the truth."""
    check_writable(arguments.figure.parent)
    sales, districts = simulated_city(arguments.seed)
    if arguments.data:
        at = sales.geometry.to_crs(4326)
        table = sales.assign(longitude=at.x, latitude=at.y).drop(columns="geometry")
        files = {"sales.csv": table.to_csv(index=False)}
        write_files(arguments.data, files | {"districts.geojson": districts.to_crs(4326).to_json()})
    design = Design.from_regions(sales, districts, "district", treated="north", control="south")
    result = estimate(design, "log_price", ["floor_area", "kind"])
    verdict = f"True effect {TRUE_EFFECT:.3f}; estimate {in_words(result.robust, 0.95)}"
    arguments.figure.parent.mkdir(parents=True, exist_ok=True)
    result.plot().savefig(arguments.figure, dpi=130)
    print(result.summary(), verdict, f"Saved the figure to {arguments.figure}", sep="\n\n")
