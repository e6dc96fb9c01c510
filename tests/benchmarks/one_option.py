"""One analysis of NYC with some options, as a new process. Prints its first effect.

python one_option.py DATA_DIR analyze|borders OPTIONS_AS_JSON
"""

import json
import sys

import numpy as np

import georddjax as gx
from tests.support import nyc_data

sales, districts = nyc_data.load(sys.argv[1])
rng, options = np.random.default_rng(0), json.loads(sys.argv[3])
treated = sales.within(districts.set_index("SchoolDist").geometry[19])
sales["uptake"] = rng.random(len(sales)) < 0.15 + 0.7 * treated
districts["score"] = districts["SchoolDist"] % 5

if sys.argv[2] == "analyze":
    design = gx.Design.from_regions(sales, districts, "SchoolDist", 19, 27)
    result = gx.analyze(design, "log_price", nyc_data.COVARIATES, **options)
else:
    result = gx.analyze_borders(
        sales, districts, "SchoolDist", "log_price", nyc_data.COVARIATES, **options
    )
print(result.effects["mean"].dropna().iloc[0])
