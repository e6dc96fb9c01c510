"""Ids, numbers, shapes and letters arrive whole in what is printed and saved."""

import io
import json
import sys

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

from georddjax.report import markup, page, text
from georddjax.report.markup import to_geojson


@pytest.mark.parametrize("east", [-179.95, 180.05])
def test_geojson_is_cut_at_the_antimeridian(east):
    shapes = [shapely.LineString([(179.95, 10), (east, 12)]), shapely.Point(east, 12)]
    saved = json.loads(to_geojson(gpd.GeoDataFrame(geometry=shapes, crs=4326)))
    line, point = (feature["geometry"]["coordinates"] for feature in saved["features"])
    assert np.allclose(line, [[(179.95, 10), (180, 11)], [(-180, 11), (-179.95, 12)]])
    assert np.allclose(point, (-179.95, 12))


def test_numpy_settings_stay_numbers():
    settings = {"n": np.int64(50), "level": np.float32(0.5), "trend": np.True_, "x": np.arange(2)}
    assert json.loads(page.to_json(settings)) == {"n": 50, "level": 0.5, "trend": True, "x": [0, 1]}


@pytest.mark.parametrize("show", [text.table_text, markup.to_latex, markup.to_csv])
def test_ids_are_not_rounded(show):
    shown = show(pd.DataFrame({"treated": [4001.02], "control": [36061.0]}))
    assert "4001.02" in shown
    assert "36061" in shown
    assert "36061." not in shown


@pytest.mark.parametrize(
    ("encoding", "expected"), [("cp1252", r"kappa - é \u0142"), ("utf-8", "κ − é ł")]
)
def test_a_summary_prints_on_any_console(monkeypatch, encoding, expected):
    class Result(markup.Summarised):
        def _sections(self):
            return [text.Section("Notes", lines=["κ − é ł"])]

    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), encoding))
    print(Result(), end="", flush=True)
    assert sys.stdout.buffer.getvalue().decode(encoding).endswith(expected)
