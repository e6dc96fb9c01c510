"""What must not change an estimate."""

import json

import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from georddjax.cli.main import main
from georddjax.geometry.borders import facing
from georddjax.geometry.cells import some_places
from tests.studies import maps
from tests.support.cases import assert_close, seeds
from tests.support.towns import PANEL, estimate, regions, town, years

scales = st.sampled_from([1e-9, 1e-3, 7.0, 1e6, 1e12])
few = settings(max_examples=5, phases=[Phase.generate])


def five(*arguments, **options):
    return estimate(*arguments, **options).robust.to_numpy()


def holed(seed):
    return years(seed).sample(frac=0.8, random_state=seed)


@pytest.mark.extended
@few
@given(seeds, st.booleans())
def test_the_order_of_the_rows(seed, is_panel):
    table, options = (holed(seed), PANEL) if is_panel else (town(seed), {"weights": "size"})
    shuffled = table.sample(frac=1, random_state=seed)
    assert_close(five(shuffled, **options), five(table, **options), 1e-5)


@pytest.mark.extended
@few
@given(seeds, scales, scales, st.booleans())
def test_the_units_of_the_outcome_and_the_weights(seed, of_outcome, of_weights, is_panel):
    table, options = (holed(seed), PANEL) if is_panel else (town(seed), {})
    scaled = table.assign(y=of_outcome * (table["y"] + 50), size=of_weights * table["size"])
    plain, found = (estimate(x, weights="size", **options) for x in (table, scaled))
    assert_close(found.robust.to_numpy()[:4] / of_outcome, plain.robust.to_numpy()[:4], 1e-5)
    assert len(found.notes) == len(plain.notes)


@pytest.mark.extended
@few
@given(seeds, scales)
def test_the_units_of_the_uptake(seed, scale):
    table = town(seed)
    scaled = five(table.assign(took=scale * table["took"]), fuzzy="took")
    assert_close(scaled[:4] * scale, five(table, fuzzy="took")[:4], 1e-5)


@pytest.mark.extended
@few
@given(seeds, st.lists(st.floats(-100, 100), min_size=4, max_size=4), st.booleans())
def test_an_effect_of_the_period_on_all_units(seed, effects, has_ids):
    table, options = holed(seed), PANEL | {"unit_id": "id" if has_ids else None}
    moved = table.assign(y=table["y"] + np.take(effects, table["year"] - 2001))
    assert_close(five(moved, **options)[:4], five(table, **options)[:4], 1e-4)


def plain(table):
    return table.drop(columns="geometry").assign(x=table.geometry.x, lat=table.geometry.y)


WRITERS = {
    "csv": lambda table, path: plain(table).to_csv(path, index=False),
    "tsv": lambda table, path: plain(table).to_csv(path, index=False, sep="\t"),
    "xlsx": lambda table, path: plain(table).to_excel(path, index=False),
    "dta": lambda table, path: plain(table).to_stata(path, write_index=False),
    "parquet": lambda table, path: table.to_parquet(path),
    **dict.fromkeys(["gpkg", "geojson", "shp", "fgb"], lambda table, path: table.to_file(path)),
}


@pytest.mark.extended
@pytest.mark.parametrize("ending", WRITERS)
@settings(max_examples=2, phases=[Phase.generate])
@given(seeds)
def test_the_format_of_the_file(ending, tmp_path_factory, capsys, seed):
    table, folder = holed(seed), tmp_path_factory.mktemp("files")
    table["id"] = table["id"].map("{:04}".format)
    WRITERS[ending](table, points := folder / f"points.{ending}")
    regions().to_file(shapes := folder / "regions.gpkg")
    words = f"estimate {points} {shapes} --region-id name --treated north --control south --json "
    words += "--outcome y --weights size --period year --start 2003 --unit-id id --no-cache"
    words += " --x x --y lat --crs 32618" * (ending in ("csv", "tsv", "xlsx", "dta"))
    assert main(words.split()) == 0
    found = json.loads(capsys.readouterr().out)["robust"]
    assert_close([*found.values()][:4], list(five(table, weights="size", **PANEL)[:4]), 1e-5)


@pytest.mark.extended
def test_the_stretches_that_count_do_not_turn_with_the_map():
    """Many small zones, each too short to be judged by the few of its units that are sampled."""
    case = maps.zones(1000, maps.ramp, np.random.default_rng(0))
    centres = pd.DataFrame(case.coords).groupby(np.arange(20_000) % 1000).mean().to_numpy()
    rings = shapely.multilinestrings(
        shapely.get_exterior_ring(shapely.buffer(shapely.points(centres), 1, quad_segs=2))
    )
    assert facing(rings, case.coords, case.signed > 0) is rings
    turn = np.array([[0.6, 0.8], [-0.8, 0.6]])
    assert_close(some_places(case.coords[::-1] @ turn, 50), some_places(case.coords, 50) @ turn)
