"""One whole analysis of NYC districts 19 and 27, from the raw files. Prints its answers as JSON.

python new_process.py ours|peer DATA_DIR

Both fit with covariates, find the cliff with its band and six averages, run the χ², homogeneity
and likelihood-ratio tests, and sweep 90 placebo angles on each side.
"""

import json
import sys

from tests.support import nyc_data

sales, districts = nyc_data.load(sys.argv[2])

if sys.argv[1] == "ours":
    import georddjax as gx

    design = gx.Design.from_regions(sales, districts, "SchoolDist", 19, 27)
    result = gx.analyze(design, "log_price", nyc_data.COVARIATES, robust=False)
    answers = [
        *result.effects["mean"],
        *result.effects["sd"],
        *result.tests["p_value"][["chi2", "homogeneity", "likelihood_ratio"]],
        result.cliff["band_upper"].mean(),
        result.placebo["sd"].mean(),
    ]
else:
    from tests.benchmarks import peer_analysis

    answers = peer_analysis.analyze(sales, districts, nyc_data.COVARIATES)
print(json.dumps(answers))
