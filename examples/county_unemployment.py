"""Did county unemployment jump at the border of Alabama and Mississippi in September 2009?

The data come with the package bokeh-sampledata: rates from the US Bureau of Labor Statistics, and
county outlines. States differ in many policies at once, so a jump would have no single cause.
"""

import geopandas as gpd
import numpy as np
import shapely
from bokeh_sampledata import unemployment, us_counties

import georddjax as gx


def outline(county):
    """The rings of a county with islands are separated by NaN."""
    vertices = np.column_stack([county["lons"], county["lats"]])
    rings = np.split(vertices, np.flatnonzero(np.isnan(vertices[:, 0])))
    return shapely.MultiPolygon([shapely.Polygon(ring[~np.isnan(ring[:, 0])]) for ring in rings])


counties = gpd.GeoDataFrame(
    [
        {"state": c["state"].upper(), "rate": unemployment.data[fips], "geometry": outline(c)}
        for fips, c in us_counties.data.items()
        if c["state"] in ("al", "ms")
    ],
    crs="EPSG:4326",
)

# Counties are both the units and, merged by state, the regions. Their outlines are coarse.
design = gx.Design.from_regions(counties, counties, "state", "AL", "MS", tolerance=2000)
result = gx.analyze(design, outcome="rate")
print(result.summary())
result.plot().savefig("county_unemployment.png", dpi=130)
