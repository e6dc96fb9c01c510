import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import georddjax as gx


def build(sales, districts, treated="north", control="south", **options):
    return gx.Design.from_regions(sales, districts, "district", treated, control, **options)


def noted(design, text):
    return any(text in note for note in design.notes)


def test_sides_follow_the_polygons(city, design):
    sales, districts = city
    assert np.array_equal(design.is_treated, sales.within(districts.geometry[0]))
    assert design.notes == ()


@pytest.mark.parametrize("ids", [[19, 27], [19.0, 27.0], ["19", " 27"], ["019", "027"]])
@pytest.mark.parametrize("treated", [19, 19.0, "19"])
def test_spellings_of_an_id(city, design, ids, treated):
    again = build(city[0], city[1].assign(district=ids), treated, 27)
    assert np.array_equal(again.is_treated, design.is_treated)


def test_rows_left_out_and_repairs_are_counted(city):
    sales, districts = city
    on_border = shapely.Point(districts.geometry[0].exterior.coords[500])
    sales.loc[:4, "geometry"] = [None, shapely.Point(), shapely.Point(1e5, 5e6), on_border, None]
    bow_tie = shapely.Polygon(np.array([(0, 0), (9, 9), (9, 0), (0, 9)]) + np.array([499_000, 5e6]))
    extra = gpd.GeoDataFrame({"district": ["north"]}, geometry=[bow_tie], crs=districts.crs)
    design = build(sales, pd.concat([districts, extra]))
    assert len(design.points) == 195
    for text in ("3 rows with no", "1 row outside", "1 row on a border", "1 invalid", "the 2 rows"):
        assert noted(design, text)


def test_unknown_names_list_near_matches(city):
    with pytest.raises(ValueError, match="Unknown region id 'nort'.*Did you mean 'north'"):
        build(*city, treated="nort")
    with pytest.raises(ValueError, match="column 'District'. Did you mean 'district'"):
        gx.Design.from_regions(*city, "District", "north", "south")
    with pytest.raises(ValueError, match="both 'north'"):
        build(*city, control="north")


def test_regions_that_do_not_touch(city):
    sales, districts = city
    districts.loc[0, "geometry"] = districts.translate(yoff=2000)[0]
    with pytest.raises(ValueError, match="'north' and 'south'.*do not touch"):
        build(sales, districts)


def test_a_side_with_too_few_units(city, design):
    few = city[0][~design.is_treated | (design.is_treated.cumsum() <= 2)]
    with pytest.raises(ValueError, match=r"treated side \(region 'north'\) has 2 units"):
        build(few, city[1])


def test_degrees_without_a_crs(city):
    bare = [layer.to_crs(4326).set_crs(None, allow_override=True) for layer in city]
    with pytest.raises(ValueError, match="no CRS, but look like degrees"):
        build(*bare)
    assert noted(build(*bare, planar=True), "taken to be planar")


def test_a_border_as_a_line_in_any_crs(city, design):
    sales = city[0].assign(north=design.is_treated)
    for border in (design.border, gpd.GeoSeries([design.border], crs=sales.crs).to_crs(4326)):
        again = gx.Design.from_border(sales, border, treated="north")
        assert np.array_equal(again.is_treated, design.is_treated)
        assert again.border.hausdorff_distance(design.border) < 1e-3
        assert again.notes == ()


@pytest.mark.parametrize(("value", "message"), [(2, r"row 0 \(2\)"), (None, "missing values in 1")])
def test_a_treatment_column_that_is_not_binary(city, design, value, message):
    column = [value, *design.is_treated[1:].astype(int)]
    with pytest.raises(ValueError, match=message):
        gx.Design.from_border(city[0].assign(north=column), design.border, "north")
