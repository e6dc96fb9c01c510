"""Each rule acts on its own evidence, leaves ordinary data alone, and can be switched."""

import re

import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

import georddjax as gx
from georddjax.options import Options
from georddjax.sample.choosing import RULES, choose
from georddjax.sample.sample import arrays_of
from tests.studies import rules_study
from tests.support.cases import ROOT, assert_close, seeds
from tests.support.towns import ORIGIN, PANEL, design, located, regions, town, years

RNG = np.random.default_rng(0)


def chosen(table, rules=None, window=None, outside=False, **options):
    """The sample. With `outside`, the north is set against all that lies around it."""
    at = gx.Design.from_regions(table, regions(), "name", "north") if outside else design(table)
    return choose(at, Options("y", window=window, rules=rules, **options))


def acting(sample):
    return [note.rule for note in sample.notes if note.rule and note.severity == "note"]


def warning(sample):
    return [note.rule for note in sample.notes if note.severity == "warning"]


def tracts(table, digits=6):
    tract = (table["a"] // 200 * 8 + table["b"] // 125 + 4).astype(int)
    return table.assign(
        tract=tract, y=np.random.default_rng(1).normal(size=40).round(digits)[tract]
    )


def fresh_samples():
    return pd.concat([town(year).assign(year=year) for year in (2002, 2003)], ignore_index=True)


def villages():
    """Each survey numbers its own 60 villages from 0."""
    table = fresh_samples().assign(village=lambda x: x["id"] % 60)
    centres = table.groupby(["year", "village"])[["a", "b"]].transform("first")
    return located(table.assign(**(0.9 * centres + 0.01 * table[["a", "b"]] + [20, 0])))


def with_a_stray():
    table = town()
    return located(table.assign(b=table["b"].mask(table["id"] == 0, -1e6)))


def with_a_straddler():
    table = years()
    return located(table.assign(b=table["b"].mask(table["id"] == 0, (table["year"] - 2002.5) / 50)))


def squares():
    return town().assign(geometry=lambda x: x.buffer(30, cap_style="square"))


CROSS = {"period": "year", "start": 2003}
EVIDENCE = {
    "strays": (with_a_stray, {"outside": True}),
    "cut_shapes": (squares, {}),
    "copies": (lambda: pd.concat([town()] * 2), {}),
    "reused_ids": (fresh_samples, PANEL),
    "many_periods": (lambda: town(n=2000).assign(year=RNG.integers(1960, 2040, 2000)), CROSS),
    "lone_periods": (lambda: years().query("north or year > 2001"), PANEL),
    "trimming": (town, {"outside": True}),
    "reused_clusters": (villages, CROSS | {"cluster": "village"}),
    "pooling": (lambda: years().query("id > 9 or year == 2002 + id // 2 % 2"), PANEL),
    "areas": (lambda: tracts(town(n=1000)), {}),
    "negligible": (lambda: town().assign(size=np.r_[1e-9, np.ones(199)]), {"weights": "size"}),
}


@pytest.mark.parametrize("rule", EVIDENCE)
def test_a_rule_acts_and_says_so_unless_it_is_off(rule):
    table, options = EVIDENCE[rule][0](), EVIDENCE[rule][1]
    on, off = chosen(table, **options), chosen(table, {rule: False}, **options)
    assert rule in acting(on)
    assert rule not in acting(off)
    assert f"[rule: {rule}]" in " ".join(note.shown() for note in on.notes)
    assert rule in acting(chosen(table, {rule: True}, **options))
    if rule not in ("pooling", "strays"):
        assert off.members.nnz == len(table)
    arrays = [arrays_of(x) | arrays_of(x.response) for x in (on, off)]
    assert any(not np.array_equal(x, arrays[1].get(name)) for name, x in arrays[0].items()) or (
        len(np.unique(on.parts.period)) < len(np.unique(off.parts.period))
    )


def test_a_stray_comes_back_if_its_rule_is_off():
    assert len(chosen(with_a_stray(), False, outside=True)) == 200


def test_a_unit_that_jitter_carries_across_is_left_out_and_one_that_moves_is_refused():
    found = chosen(with_a_straddler(), **PANEL)
    assert (acting(found), len(found)) == (["straddlers"], 199)
    with pytest.raises(ValueError, match="changes side"):
        chosen(with_a_straddler(), {"straddlers": False}, **PANEL)
    moved = years().assign(b=lambda x: x["b"].mask(x.index == 0, 400))
    with pytest.raises(ValueError, match='changes side.*rules={"straddlers": True}'):
        chosen(located(moved), **PANEL)
    assert len(chosen(located(moved), {"straddlers": True}, **PANEL)) == 199


def test_closures_are_refused_unless_that_rule_is_off_and_dear_houses_are_not():
    table = years().assign(y=1.0 * (RNG.random(800) < 0.15))
    table = table[table.groupby("id")["y"].cumsum() - table["y"] == 0]
    for options in (PANEL, CROSS):
        with pytest.raises(ValueError, match='end with an event.*rules={"exits": False}'):
            chosen(table, **options)
    assert chosen(table, {"exits": False}, **PANEL).members.nnz > 500
    houses = town(1, 400).assign(id=lambda x: x["id"] + 200, year=RNG.integers(2001, 2005, 400))
    sales = pd.concat([years(), houses.assign(y=houses["y"] + 50)])
    assert chosen(sales, **PANEL).members.nnz == 1200


def test_unsure_rules_warn_and_act_when_forced():
    votes = pd.concat([town(n=80).assign(y=RNG.integers(0, 2, 80))] * 2)
    for rule, table, units in (("areas", tracts(town(n=1000), 0), 40), ("copies", votes, 80)):
        found = chosen(table)
        assert (warning(found), acting(found), len(found)) == ([rule], [], len(table))
        assert len(chosen(table, {rule: True})) <= units


def test_levels_by_area_in_fresh_samples_get_a_warning():
    table = tracts(town(n=3000)).assign(year=RNG.integers(2002, 2004, 3000))
    table["y"] += np.sin(table["tract"] * table["year"])
    found = chosen(table, **CROSS)
    assert "areas" in acting(found) + warning(found)


def test_copies_that_differ_in_a_covariate_count_once_with_its_mean():
    table = pd.concat([town().assign(age=town()["age"] + step) for step in (-1, 1)])
    found, once = (chosen(x, covariates=("age",)) for x in (table, town()))
    assert found.members.nnz == 400
    assert_close(np.corrcoef(found.covariates.T, once.covariates.T)[0, 1], 1)


@pytest.mark.parametrize("polarised", [False, True])
def test_voters_who_agree_are_no_copies(polarised):
    table = town(n=40).loc[lambda x: x.index.repeat(10)]
    rates = RNG.beta(0.25, 0.25, 40).repeat(10) if polarised else 0.8
    found = chosen(table.assign(y=RNG.random(400) < rates))
    assert (len(found), acting(found)) == (400, [])


@settings(max_examples=60)
@given(
    seeds,
    st.sampled_from([*rules_study.PLACES]),
    st.sampled_from([*rules_study.OUTCOMES]),
    st.sampled_from([None, 0, 0.01, 1]),
)
def test_no_rule_acts_on_rounded_censored_sparse_or_jittered_data(seed, places, outcome, jitter):
    periods, options = (1, {}) if jitter is None else (4, rules_study.PANEL)
    rng = np.random.default_rng(seed)
    table = rules_study.ordinary(rng, places, outcome, periods, jitter or 0, 400)
    found = chosen(table, **options)
    assert (found.members.nnz, acting(found)) == (len(table), [])


def test_pooling_keeps_each_jittered_unit_whole():
    table = years().sample(frac=0.5, random_state=0)
    table[["a", "b"]] += RNG.uniform(-0.5, 0.5, (400, 2))
    found = chosen(located(table), **PANEL)
    assert (
        pd.Series(found.unit_of(np.arange(400))).groupby(table["id"].to_numpy()).nunique().max()
        == 1
    )
    assert np.isfinite(found.weights).all()


@pytest.mark.parametrize("is_located", [False, True])
def test_a_steep_rounded_outcome_at_rounded_places_has_no_copies(is_located):
    b = (np.arange(1000) % 60 - 29.5) * 10
    table = pd.DataFrame({"a": 500, "b": b, "y": np.round(b / 10 + 0.5 + RNG.normal(0, 0.2, 1000))})
    at = gx.Design.from_distance(located(table) if is_located else table, "b")
    assert len(choose(at, Options("y"))) == 1000


def test_forced_copies_may_differ_in_weight():
    table = pd.concat([town(), town().assign(size=1)])
    assert len(chosen(table, {"copies": True}, weights="size")) == 200


def turned(layer, angle):
    return layer.set_geometry(layer.rotate(angle, origin=(*ORIGIN,)))


@settings(max_examples=30)
@given(seeds, st.sampled_from([*EVIDENCE]), st.floats(1, 359), st.sampled_from([None, 300]))
def test_no_rule_depends_on_the_order_of_the_rows_or_the_turn_of_the_map(seed, rule, angle, window):
    make, options = EVIDENCE[rule]
    table, options = make().reset_index(drop=True), dict(options)
    control, found = None if options.pop("outside", False) else "south", []
    for rows, by in ((table, 0), (table.sample(frac=1, random_state=seed), angle)):
        at = gx.Design.from_regions(
            turned(rows, by), turned(regions(), by), "name", "north", control
        )
        sample = choose(at, Options("y", window=window, **options))
        found.append(np.sort([sample.y, sample.distance, sample.weights]))
    assert_close(*found, 1e-6, 1e-4)


def test_the_weights_of_a_panel_of_counts_do_not_turn_with_the_map():
    table = years().assign(size=lambda x: x["size"] ** 4)
    table["y"] = RNG.poisson(table["size"] * RNG.lognormal(0, 0.3, 800))
    roles, found = Options("y", family="poisson", exposure="size", **PANEL), []
    for angle in range(0, 360, 60):
        at = design(
            turned(table.sample(frac=1, random_state=angle), angle), turned(regions(), angle)
        )
        found.append(np.sort(choose(at, roles).weights))
    assert_close(found[1:], found[:-1])


def test_the_stretches_of_many_rings_do_not_turn_with_the_map():
    zones = shapely.buffer(shapely.points(RNG.uniform([100, -400], [900, 400], (8, 2))), 90)
    layer, table = regions(zones=shapely.union_all(zones)), town(n=800)
    table = table[table.within(layer.geometry[0]) | (table["b"] > 150)]
    one, other = (
        choose(
            gx.Design.from_regions(turned(table, x), turned(layer, x), "name", "zones"),
            Options("y"),
        )
        for x in (0, 77)
    )
    assert acting(one) == ["trimming"]
    assert_close(one.distance, other.distance, 1e-6, 1e-4)


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        ({"copy": False}, "Did you mean 'copies'"),
        ({"window": False}, "No rule that can be switched"),
        ({"copies": "off"}, "True or False by name"),
        (["copies"], "True or False by name"),
    ],
)
def test_bad_switches(rules, message):
    with pytest.raises(ValueError, match=message):
        chosen(town(), rules)


def test_every_rule_has_a_row_of_the_manual_in_its_order():
    page = (ROOT / "docs" / "rows.md").read_text()
    listed = re.findall(r"^\| `(\w+)`", page.partition("## The rules")[2].partition("## ")[0], re.M)
    assert sorted(listed) == sorted(RULES)
    assert [x for x in listed if x != "pooling"] == [x for x in RULES if x != "pooling"]
