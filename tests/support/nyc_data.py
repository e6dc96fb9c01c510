"""The New York City sales and school districts, as the examples select them."""

from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd

COVARIATES = ["building_category", "sale_year"]


def load(data_dir):
    """Family homes with a plausible price per square foot, and the districts, in feet."""
    folder = Path(data_dir)
    if (folder / "nyc").is_dir():
        folder /= "nyc"
    sales = pd.read_csv(folder / "sales.csv", dtype={"sale_year": "category"})
    sales["log_price"] = np.log(sales["sale_price"] / sales["gross_sqft"])
    family_home = sales["building_category"].str[:2].isin(["01", "02", "03"])
    sales = sales[family_home & sales["log_price"].between(3, 8)]
    sales = sales.assign(building_category=sales["building_category"].str[:2])
    locations = gpd.points_from_xy(sales["longitude"], sales["latitude"], crs="EPSG:4326")
    districts = gpd.read_file(folder / "school_districts.geojson")
    return gpd.GeoDataFrame(sales, geometry=locations).to_crs(2263), districts.to_crs(2263)
