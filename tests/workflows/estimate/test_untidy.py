"""Ordinary inputs that once gave a wrong number or a poor error, each with its right result."""

import json
import stat

import geopandas as gpd
import jax
import numpy as np
import pandas as pd
import pytest
import shapely

import georddjax as gx
from georddjax.checks.outliers import far_out
from georddjax.cli.main import compilation_cache, main
from tests.support.cases import assert_close
from tests.support.towns import NORTH, PANEL, SOUTH, design, estimate, located, regions, town, years


def holds(found, truth, within=0.3):
    row = found.robust
    return row["lower"] < truth < row["upper"] and abs(row["mean"] - truth) < within


def said(found):
    return " ".join(found.notes)


def same(one, other):
    assert_close(list(one.robust)[:4], list(other.robust)[:4], 1e-5)


def command(capsys, points, words="", shapes=None):
    if shapes is None:
        regions().to_file(shapes := points.parent / "regions.gpkg")
        words += " --region-id name --treated north --control south"
    code = main(f"estimate {points} {shapes} --outcome y --json --no-cache {words}".split())
    printed = capsys.readouterr()
    return json.loads(printed.out)["robust"]["mean"] if code == 0 else printed.err


def test_clean_input_gets_no_note():
    assert estimate(town(), "age", weights="size").notes == []
    assert estimate(years(), **PANEL).notes == []


class TestPanels:
    def test_a_side_that_lacks_the_first_and_one_that_lacks_the_last_period(self):
        table = years().query("not (north and year == 2001) and not (not north and year == 2004)")
        found = estimate(table, **PANEL)
        assert holds(found, 1, 0.1)
        assert "only one side has: '2001', '2004'" in said(found)

    def test_units_near_the_border_drop_out_of_the_year_with_the_largest_general_change(self):
        table = years().query("not (0 < b < 150 and year == 2001)")
        assert holds(estimate(table, **PANEL), 1, 0.1)

    def test_a_lasting_covariate_with_holes(self):
        table = years(effect=0).assign(y=lambda x: x["y"] + 3 * x["age"])
        table.loc[[3, 410, 655], "age"] = np.nan
        assert holds(estimate(table, "age", drop_missing=True, **PANEL), 0, 0.1)

    def test_a_covariate_that_follows_the_calendar(self):
        table = years().sample(frac=0.7, random_state=0)
        table["age"] += table["year"]
        assert holds(estimate(table, "age", **PANEL), 1, 0.1)

    def test_row_numbers_as_the_ids_of_fresh_samples(self):
        waves = [town(year, jump=2.0 + (year == 2003)).assign(year=year) for year in (2002, 2003)]
        found = estimate(pd.concat(waves, ignore_index=True), **PANEL)
        assert holds(found, 1)
        assert "reused" in said(found)

    def test_rows_that_end_with_a_closure(self):
        table = years().assign(y=1.0 * (np.random.default_rng(0).random(800) < 0.15))
        with pytest.raises(ValueError, match="rows end with an event"):
            estimate(table[table.groupby("id")["y"].cumsum() - table["y"] == 0], **PANEL)


class TestBorders:
    def test_sides_that_overlap_along_a_third_of_the_border(self):
        table = town(n=360, jump=0).query("(north and a < 650) or (not north and a > 350)")
        found = estimate(table.assign(y=table["y"] + table["a"] / 100))
        assert holds(found, 0, 0.5)
        assert "have units beside them" in said(found)

    def test_a_sliver_along_most_of_the_border(self):
        south = shapely.box(*SOUTH) - shapely.box(100, -0.5, 1000, 0)
        found = estimate(town(), shapes=regions(north=shapely.box(*NORTH), south=south))
        assert found.design.border.length == pytest.approx(1000, rel=0.02)
        assert found.robust["mean"] == pytest.approx(estimate(town()).robust["mean"], abs=0.01)

    def test_a_region_against_the_rest_with_a_coast_and_a_pond(self):
        north = shapely.box(*NORTH) - shapely.Point(500, 250).buffer(3)
        alone = gx.Design.from_regions(town(), regions(north=north), "name", "north")
        assert holds(gx.estimate(alone, "y"), 1, 0.15)

    def test_fields_that_the_border_cuts(self):
        table = town(n=240, noise=0.05)
        table["geometry"] = table.buffer(40, cap_style="square")
        table["y"] += np.clip(table["b"] / 80 + 0.5, 0, 1) - table["north"]
        found = estimate(table)
        assert holds(found, 1, 0.15)
        assert "partly treated" in said(found)


class TestValues:
    @pytest.mark.parametrize(
        "labels",
        [
            ["3Q99", "4Q99", "1Q00", "2Q00"],
            ["FY 1998/99", "FY 1999/00", "FY 2000/01", "FY 2001/02"],
            ["Nov-99", "Dec-99", "Jan-00", "Feb-00"],
            ["2019 Summer", "2019 Fall", "2020 Spring", "2020 Summer"],
            ["2020-W9", "2020-W10", "2020-W11", "2021-W1"],
            ["31/12/98", "31/12/99", "31/12/00", "31/12/01"],
        ],
    )
    def test_spellings_of_periods(self, labels):
        table = years().sample(frac=1, random_state=0)
        spelt = table.assign(year=np.take(labels, table["year"] - 2001))
        same(estimate(spelt, **PANEL | {"start": labels[2]}), estimate(table, **PANEL))

    def test_ids_that_differ_only_beyond_a_floats_digits(self, tmp_path, capsys):
        table = years()
        table.assign(id=table["id"] + 10**18).to_file(path := tmp_path / "points.geojson")
        found = command(capsys, path, "--period year --start 2003 --unit-id id")
        assert found == pytest.approx(estimate(table, **PANEL).robust["mean"], rel=1e-5)

    def test_statas_1_for_yes_and_2_for_no_as_the_uptake(self, tmp_path, capsys):
        table = town()
        flat = pd.DataFrame({"e": table.geometry.x, "n": table.geometry.y, "y": table["y"]})
        flat["took"] = (2 - table["took"]).astype("int8")
        flat.to_stata(path := tmp_path / "p.dta", value_labels={"took": {1: "Yes", 2: "No"}})
        found = command(capsys, path, "--fuzzy took --x e --y n --crs 32618")
        assert found == pytest.approx(estimate(table, fuzzy="took").robust["mean"], rel=1e-5)


class TestRepeats:
    def test_rare_events_in_blocks_of_flats_all_count(self):
        flats = town(n=50).loc[lambda x: x.index.repeat(5)].reset_index(drop=True)
        flats["y"] = np.random.default_rng(1).random(250) < 0.06
        found = estimate(flats, family="binomial")
        assert found.to_dict()["units"] == {"treated": 125, "control": 125}

    def test_a_tracts_score_given_to_each_of_its_homes(self):
        table = town(n=2000)
        tract = (table["a"] // 200 * 10 + table["b"] // 125 + 4).astype(int)
        found = estimate(table.assign(y=np.random.default_rng(0).normal(size=60)[tract]))
        assert found.to_dict()["units"] == {"treated": 20, "control": 20}
        assert found.robust["p_value"] > 0.05

    def test_every_row_stacked_three_times(self):
        same(estimate(pd.concat([town()] * 3, ignore_index=True)), estimate(town()))


class TestSurroundings:
    def test_strict_settings_of_jax(self):
        with (
            jax.numpy_rank_promotion("raise"),
            jax.numpy_dtype_promotion("strict"),
            jax.debug_nans(),
        ):
            found = estimate(town(), "age")
        same(found, estimate(town(), "age"))

    def test_a_relative_cache_home_is_ignored_and_the_cache_is_private(self, tmp_path, monkeypatch):
        monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
        monkeypatch.setenv("XDG_CACHE_HOME", "relative")
        monkeypatch.setenv("HOME", str(tmp_path))
        monkeypatch.chdir(tmp_path)
        folder = tmp_path / ".cache" / "georddjax"
        with compilation_cache(True):
            assert jax.config.jax_compilation_cache_dir == str(folder)
        with compilation_cache(False):
            assert jax.config.jax_compilation_cache_dir is None
        assert stat.S_IMODE(folder.stat().st_mode) == 0o700
        assert not (tmp_path / "relative").exists()

    def test_a_folder_of_parquet_files(self, tmp_path, capsys):
        (folder := tmp_path / "points.parquet").mkdir()
        for side, rows in town().groupby("north"):
            rows.to_parquet(folder / f"part-{side}.parquet")
        (folder / "_SUCCESS").touch()
        assert command(capsys, folder) == pytest.approx(estimate(town()).robust["mean"], rel=1e-5)


class TestErrors:
    def test_sides_that_share_no_period_before_the_start(self):
        table = years().query("year > 2002 or year == 2001 + north")
        with pytest.raises(ValueError, match="share no period before .* into longer periods"):
            estimate(table, **PANEL)

    def test_a_window_in_the_wrong_unit_names_one_that_works(self):
        with pytest.raises(ValueError, match=r"well beyond ([\d.]+) m") as error:
            estimate(town(), window=0.3)
        least = float(str(error.value).split()[-2])
        assert np.isfinite(estimate(town(), window=3 * least).robust).all()

    def test_a_county_given_as_the_unit(self):
        with pytest.raises(ValueError, match="more than once .* give it as cluster"):
            estimate(years().assign(id=lambda x: x["id"] % 10), **PANEL)


def test_blank_coordinates_are_missing_values():
    table = pd.DataFrame(town().drop(columns="geometry"))
    table.loc[[4, 9], "a"] = np.nan
    found = gx.estimate(design(located(table)), "y", drop_missing=True)
    same(found, estimate(town().drop([4, 9])))
    assert "2 " in said(found)
    assert isinstance(found.design.points, gpd.GeoDataFrame)


def test_negligible_weights_are_noted():
    table = town()
    found = estimate(table.assign(size=table["size"].where(table["id"] > 1, 1e-9)), weights="size")
    assert [note for note in found.notes if "2 rows whose weight is under" in note]
    assert_close(
        found.robust.to_numpy(), estimate(table[2:], weights="size").robust.to_numpy(), 1e-6
    )


def test_a_rare_yes_beside_a_covariate_is_no_stray_value():
    table = town()
    table["y"] = 1.0 * ((table["b"] > 0) & (table["b"] < 150) & (table["id"] % 3 == 0))
    assert not [note for note in estimate(table, "age").notes if "usual values" in note]


@pytest.mark.parametrize("code", [-9999, np.finfo("float32").min])
def test_a_code_for_missing_values_is_far_out_however_large(code):
    values = np.append(np.random.default_rng(0).normal(size=200), [code] * 10)
    assert far_out(values, 6).tolist() == (values == code).tolist()
