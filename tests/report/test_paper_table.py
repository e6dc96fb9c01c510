"""What the table of `compare` shows, and that it fits a page."""

import shutil
import subprocess
from dataclasses import replace

import pytest

import georddjax as gx
from georddjax._support.messages import rounded
from tests.support.cases import HOSTILE
from tests.support.towns import design, town

TOWN = town().assign(street=lambda x: x["id"] // 2 % 20, agent=lambda x: x["id"] % 11)
TOWN[HOSTILE] = TOWN["age"]


@pytest.fixture(scope="module")
def table():
    options = {"windows": [None, 200, 300, 400, 5], "cluster": ["street", "agent"]}
    methods = ["bias_aware", "polynomial"]
    return gx.compare(design(TOWN), "y", [HOSTILE], methods=methods, absorb=["street"], **options)


def test_it_shows_the_errors_the_counts_and_the_specification(table):
    row, shown = table.table.iloc[1], " ".join(table.summary().split())
    assert f"std. error ({rounded(row['sd'], row['sd'])})" in shown
    assert f"units 100 / 100 {table.table['n_treated'][3]} /" in shown
    assert "clusters 20 / 11" in shown
    assert f"control mean {rounded(row['mean_control'], row['sd'])}" in shown
    assert f"Controls: {HOSTILE}. Fixed effects: street. Two-way clusters: street / agent." in shown
    assert "bootstrap" not in shown.replace(" ".join(" ".join(table.notes).split()), "")
    assert table.table["n_second_clusters"].dtype == "Int64"
    assert r"\input" not in table.to_latex()
    assert "<script" not in table.to_html() + table.to_markdown()


def test_it_says_when_an_interval_is_the_bootstraps(table):
    shown = replace(table, settings=table.settings | {"bootstrap": 1999}).summary()
    assert "wild cluster bootstrap's, from 1,999 draws" in shown
    assert shown.count("  p-value ") == 1


def test_results_are_the_rows_that_have_an_estimate(table):
    rows = table.table[table.table["reason"] == ""]
    assert len(rows) == 8
    assert [(x.window, x.method, x.effect["mean"]) for x in table.results] == list(
        rows[["window", "method", "mean"]].itertuples(index=False, name=None)
    )


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_five_windows_fit_the_page_in_any_units(table, tmp_path):
    rows, texts = table.table.copy(), []
    rows.loc[8:, "mean":] = rows.loc[6:7, "mean":].set_axis([8, 9])
    for scale in (1, -0.01, -1e4, -1e6, -1e-9):
        scaled = {x: rows[x] * scale for x in ("mean", "lower", "upper", "mean_control")}
        scaled |= {"sd": rows["sd"] * abs(scale), "n_treated": rows["n_treated"] * 1000}
        texts.append(replace(table, table=rows.assign(**scaled)).to_latex())
    assert [text.count(r"\toprule") for text in texts[:3]] == [1, 1, 1]
    page = r"\documentclass{article}\usepackage{booktabs}\begin{document}", r"\end{document}"
    (tmp_path / "paper.tex").write_text("\n".join(texts).join(page))
    command = ["pdflatex", "-halt-on-error", "paper.tex"]
    subprocess.run(command, cwd=tmp_path, check=True, timeout=60, capture_output=True)
    assert "Overfull" not in (tmp_path / "paper.log").read_text("latin-1")
