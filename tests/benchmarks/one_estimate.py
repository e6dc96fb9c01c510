"""From a GeoDataFrame to a printed estimate, ours or rdrobust's on the signed distance.

python one_estimate.py ours|cached|rdrobust FOLDER
"""

import sys
from pathlib import Path

import geopandas as gpd
import numpy as np


def ours(sales, districts, **options):
    import georddjax as gx

    design = gx.Design.from_regions(sales, districts, "district", "north", "south")
    found = gx.estimate(design, "log_price", **options)
    print(found, file=sys.stderr)
    return found.robust[["mean", "sd"]].to_numpy()


def rdrobust(sales, signed):
    import rdrobust

    found = rdrobust.rdrobust(sales["log_price"], signed)
    print(found.coef, file=sys.stderr)
    return np.array([found.coef.iloc[2, 0], found.se.iloc[2, 0]])


if __name__ == "__main__":
    method, folder = sys.argv[1], Path(sys.argv[2])
    sales, districts = (gpd.read_parquet(folder / name) for name in ("sales", "districts"))
    if method == "cached":
        import jax

        jax.config.update("jax_compilation_cache_dir", str(folder / "cache"))
    print(*(rdrobust(sales, sales["signed"]) if method == "rdrobust" else ours(sales, districts)))
