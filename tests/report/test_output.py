"""Stored models, tables and folders."""

import jax
import numpy as np
import pandas as pd
import pytest

import georddjax as gx
from georddjax.kernels import Matern12, Matern52, SquaredExponential, Stationary
from georddjax.report import markup
from georddjax.report.summaries import in_words
from tests.support.cases import HOSTILE, ROOT, assert_close, case

VERSION_1 = (ROOT / "tests" / "frozen" / "model-version-1.json").read_text()


def assert_identical(a, b):
    assert jax.tree.structure(a) == jax.tree.structure(b)
    assert_close(a, b, 0, 0)


def test_a_file_of_version_1_opens(tmp_path):
    (tmp_path / "model.json").write_text(VERSION_1)
    base = gx.Model(Matern12(0.29, [1, 2]) + SquaredExponential(0.1, 5), 0.4, 20, 0, 0.14)
    assert_identical(gx.load_model(tmp_path / "model.json"), gx.SharedSurface(base, 3))


def test_a_file_of_version_2_opens_and_only_clusters_need_that_version(tmp_path):
    model = gx.load_model(ROOT / "tests" / "frozen" / "model-version-2.json")
    assert_identical(model, gx.Model(Matern12(0.29, 18_700), 0.4, 20, 0, 0.14, sigma_cluster=0.25))
    for version, saved in enumerate([model.replace(sigma_cluster=None), model], 1):
        gx.save_model(gx.SharedSurface(saved), tmp_path / "model.json")
        assert f'"version": {version}' in (tmp_path / "model.json").read_text()
        assert_identical(gx.load_model(tmp_path / "model.json").base, saved)


class Cauchy(Stationary):
    def correlation(self, r):
        return 1 / (1 + r**2)


def test_models_load_back_with_every_digit(tmp_path):
    path, plain = tmp_path / "model.json", jax.tree.map(jax.numpy.asarray, case().model)
    for model in (plain, gx.SeparateSides(plain, Matern52(1 / 3, 2) + Cauchy(1, 1), 0.1)):
        gx.save_model(model, path)
        assert_identical(gx.load_model(path, [Cauchy]), model)
    with pytest.raises(ValueError, match=r"load_model\(path, \[Cauchy\]\)"):
        gx.load_model(path)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 3', "Upgrade"),
        ("georddjax-model", "other", "not a saved"),
        ("{", "", "not JSON"),
        ('"sigma_mean": 20.0,', "", "lacks sigma_mean"),
        ("0.4", "-0.4", "sigma_noise must be"),
    ],
)
def test_damaged_models(tmp_path, old, new, message):
    (tmp_path / "model.json").write_text(VERSION_1.replace(old, new))
    with pytest.raises(ValueError, match=message):
        gx.load_model(tmp_path / "model.json")


def test_names_stay_text_in_tables():
    table = pd.DataFrame({"name": [HOSTILE, "[a]"], "mean": [-1.5e-7, 1234.5]})
    assert markup.to_csv(table).splitlines()[1] == f"'{HOSTILE},-1.5e-07"
    assert markup.to_latex(table).splitlines()[4:6] == [
        r"=\textless{}script\textgreater{}\$x\_1\$ \& 100\% \textbackslash{}input\{a\} & "
        r"$-1.5\times 10^{-7}$ \\",
        r"{[}a] & $1{,}234$ \\",
    ]


def test_symbols_become_commands_and_negative_numbers_stay_numbers():
    table = pd.DataFrame({"name": ["Δ CO₂ ≥ 5 in Zürich", "-0.5", "-1+1"]})
    assert r"$\Delta$ CO$_2$ $\geq$ 5 in Zürich" in markup.to_latex(table)
    assert markup.to_csv(table).splitlines()[2:] == ["-0.5", "'-1+1"]


def test_a_ratios_lower_end_is_not_rounded_to_one():
    ratio = pd.Series({"mean": 8.8, "sd": 40, "lower": 0.527, "upper": np.inf, "p_value": 0.11})
    assert in_words(ratio, 0.95, is_ratio=True) == "8.8 (95% interval from 0.53 up, p = 0.11)"
