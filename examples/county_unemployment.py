"""Did county unemployment jump at the border of Alabama and Mississippi in 2009?

The data come with the package bokeh-sampledata: rates from the US Bureau of Labor Statistics, and
outlines from the US Census Bureau. States differ in many policies, so a jump has no single cause.
"""

import geopandas as gpd
from bokeh_sampledata import unemployment, us_counties

import georddjax as gx

records = us_counties.records(state="AL") + us_counties.records(state="MS")
counties = gpd.GeoDataFrame(records, crs="EPSG:4269")
counties["rate"] = counties["fips"].map(unemployment.by_fips)

# Counties are both the units and, merged by state, the regions. Their outlines are coarse.
design = gx.Design.from_regions(counties, counties, "state", "AL", "MS", tolerance=2000)
result = gx.analyze(design, outcome="rate")
print(result.summary())
result.plot().savefig("county_unemployment.png", dpi=130)
