"""Do house prices jump between New York City's school districts 19 and 27?

python examples/nyc_school_districts.py DATA_DIR
"""

import argparse

import jax
import nyc_data
import pandas as pd

import georddjax as gx

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("data_dir", help="the folder of sales.csv and school_districts.geojson")
sales, districts = nyc_data.load(parser.parse_args().data_dir)

design = gx.Design.from_regions(sales, districts, region_id="SchoolDist", treated=19, control=27)
result = gx.analyze(design, outcome="log_price", covariates=nyc_data.COVARIATES)
print(result.summary())
result.plot().savefig("nyc_school_districts.png", dpi=130)

# analyze centres the outcome and scales the intercept's prior to it. The paper's model has the raw
# outcome and sigma_mean = 20, which shifts the log likelihood by a constant.
jax.config.update("jax_enable_x64", True)
indicators = pd.get_dummies(design.points[nyc_data.COVARIATES]).to_numpy()
raw = [
    gx.Units(design.coords[rows], design.points["log_price"][rows], indicators[rows])
    for rows in (design.is_treated, ~design.is_treated)
]
log_likelihood = gx.log_marginal_likelihood(result.model.replace(sigma_mean=20.0), raw)
print(f"\nLog likelihood with the paper's prior on the intercepts: {log_likelihood:.4f}")
