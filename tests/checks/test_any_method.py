"""Each check works for any method, and a row without an estimate says why."""

import dataclasses
import inspect

import numpy as np
import pandas as pd
import pytest

import georddjax as gx
from georddjax.checks.falsification import donut_table
from georddjax.cli.options import build_parser
from georddjax.methods.method import FIVE, Method
from georddjax.options import Options
from tests.support.cases import assert_close
from tests.support.towns import design, town

TOWN = town()
METHODS = ["polynomial", "local_linear", "bias_aware"]


def column(table, method, outcome="y", covariates=()):
    (only,) = gx.compare(design(table), outcome, covariates, methods=[method], windows=400).results
    return only


@pytest.mark.parametrize("method", METHODS)
def test_balance_is_the_methods_own_jump_in_a_covariate(method):
    table = TOWN.assign(age=TOWN["age"] + 10 * TOWN["north"])
    balance = column(table, method, covariates=["age"]).balance(["age", "size"])
    for name in balance.index:
        assert_close(
            balance.loc[name, FIVE].to_numpy(float), column(table, method, name).effect, 1e-6
        )
    assert (balance["p_value"] < 0.05).tolist() == [True, False]


def test_a_covariate_gets_its_own_bound_on_the_curvature():
    table = TOWN.assign(months=12 * TOWN["age"])
    (found,) = gx.compare(design(table), "y", methods=["bias_aware"], curvature=1e-5).results
    balance = found.balance(["age", "months"])
    assert_close(*(balance["upper"] * [12, 1]), 1e-6)


def test_balance_counts_the_units_within_its_bandwidth():
    comparison = gx.compare(design(TOWN), "y", methods=["local_linear"])
    names = ["corrected_mean", "bandwidth", "n_treated", "n_control", "mean_treated"]
    balance = comparison.results[0].balance(["y"])
    assert_close(balance[names].to_numpy(float), comparison.table[names].to_numpy(float), 1e-6)


def test_a_covariate_that_is_constant_in_the_window_costs_only_its_row():
    table = TOWN.assign(far=1.0 * (TOWN["b"] > 420))
    balance = column(table, "polynomial", covariates=["age", "far"]).balance()
    assert balance["mean"].isna().tolist() == [False, True]
    assert "all have the same" in balance.loc["far", "reason"]


def test_a_donut_needs_a_radius():
    with pytest.raises(ValueError, match="Give one or more"):
        column(TOWN, "polynomial").donut([])


def test_a_donut_is_the_method_on_the_farther_units():
    donut = column(TOWN, "polynomial").donut([0, 60])
    for radius, row in donut.iterrows():
        farther = TOWN[TOWN["b"].abs() >= radius]
        assert_close(row[FIVE].to_numpy(float), column(farther, "polynomial").effect)


def test_a_shifted_border_is_least_squares_within_one_side():
    shifted = column(TOWN, "polynomial").shifted_borders([200]).set_index("side")
    near = TOWN.query("0 < b <= 400")
    x = near["b"].to_numpy() - 200
    terms = np.column_stack([x > 0, np.ones(len(x)), x, x * (x > 0)])
    assert_close(shifted.loc["treated", "mean"], np.linalg.lstsq(terms, near["y"])[0][0], 1e-6)


def test_only_a_row_without_an_estimate_has_a_reason():
    widest = np.sort(TOWN.query("0 < b < 400")["b"])[-3]
    donut = column(TOWN, "polynomial").donut([0, widest])
    assert donut["mean"].isna().tolist() == [False, True]
    assert donut["reason"].str[:13].tolist() == ["", "Too few units"]
    assert "reason" not in column(TOWN, "polynomial").donut([0])


def test_an_error_of_our_own_never_becomes_a_missing_row():
    class Faulty(Method):
        def jump(self, sample):
            raise ValueError("a fault")

    with pytest.raises(ValueError, match="a fault"):
        donut_table(Faulty(0.95), column(TOWN, "polynomial")._sample, [0])


CALLS = {
    "estimate": gx.estimate,
    "compare": gx.compare,
    "estimate-borders": gx.estimate_borders,
    "analyze": gx.analyze,
    "borders": gx.analyze_borders,
}


@pytest.mark.parametrize("command", CALLS)
def test_every_call_and_command_takes_every_option_with_its_default(command):
    declared = pd.Series({x.name: x.default for x in dataclasses.fields(Options) if x.metadata})
    declared = declared.drop(["second_cluster", *["window"] * (command == "compare")])
    parameters = inspect.signature(CALLS[command]).parameters
    words = [command, "points", "regions", "--outcome", "y", "--region-id", "name"]
    flags = vars(build_parser().parse_args(words))
    for name, default in declared.items():
        assert (parameters[name].default or None) == (default or None), name
        assert (flags[name] or None) == (default or None), name
