"""One analysis of the simulated city, as a new process. Prints the LATE and its sd as JSON.

python one_city.py UNITS PLACES ANGLES
"""

import json
import sys

import numpy as np

import georddjax as gx

units, places, angles = map(int, sys.argv[1:])
sales, districts = gx.simulated_city(n=places)
if units > places:
    rng = np.random.default_rng(0)
    sales = sales.iloc[np.arange(units) % places].reset_index(drop=True)
    added = rng.normal(0, 20, units)
    sales["floor_area"] += added
    sales["log_price"] += 0.004 * added + rng.normal(0, 0.15, units)

design = gx.Design.from_regions(sales, districts, "district", "north", "south")
result = gx.analyze(design, "log_price", ["floor_area", "kind"], angles > 0, n_angles=angles or 1)
print(json.dumps(list(result.effects.loc["inverse_variance", ["mean", "sd"]])))
