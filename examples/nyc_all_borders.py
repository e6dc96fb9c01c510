"""Jumps in house prices at every border between New York City's school districts.

python examples/nyc_all_borders.py DATA_DIR
"""

import argparse

import nyc_data

import georddjax as gx

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("data_dir", help="the folder of sales.csv and school_districts.geojson")
sales, districts = nyc_data.load(parser.parse_args().data_dir)

result = gx.analyze_borders(sales, districts, "SchoolDist", "log_price", nyc_data.COVARIATES)
print(result.summary())
result.plot().savefig("nyc_all_borders.png", dpi=130)
