"""The table of methods, and designs that have only distances."""

import io
import json
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

import georddjax as gx
from georddjax.cli.main import main
from georddjax.report import markup
from georddjax.report.text import Section
from tests.support.cases import HOSTILE, assert_close
from tests.support.towns import PANEL, design, estimate, town, years

FIVE = ["mean", "sd", "lower", "upper", "p_value"]
TOWN = town().assign(half=lambda x: np.where(x["a"] < 500, "west", HOSTILE))
TOWN[HOSTILE] = TOWN["y"] + 3 * TOWN["north"] * (TOWN["half"] == "west")


@pytest.fixture(scope="module")
def whole():
    return gx.compare(design(TOWN), ["y", HOSTILE], windows=[None, 300, 5], by="half")


def only(table=TOWN, method="polynomial", **options):
    return gx.compare(design(table), "y", methods=[method], **options).table.iloc[0]


def least_squares(columns, y):
    """The first coefficient, and each row's part in its error."""
    weights = np.linalg.pinv(columns)
    return weights[0] @ y, weights[0] * (y - columns @ weights @ y)


def test_a_robust_cell_is_the_estimate_on_its_rows(whole):
    assert len(whole.table) == 2 * 3 * 3 * 4
    row = whole.table.query("outcome == 'y' and group == 'west' and method == 'robust'").iloc[1]
    near = TOWN.query("half == 'west' and abs(b) <= 300")
    assert_close(row[FIVE[:4]].to_numpy(float), estimate(near).robust.to_numpy()[:4], 1e-3)
    sides = near.groupby("north")["y"]
    assert [row["n_control"], row["n_treated"]] == list(sides.size())
    assert_close([row["mean_control"], row["mean_treated"]], list(sides.mean()))


def test_every_method_finds_the_jump_and_a_cell_with_too_few_units_says_why(whole):
    table = whole.table.query("outcome == 'y'")
    narrow = table["window"] == 5
    assert table[narrow]["mean"].isna().all()
    assert table[narrow]["reason"].str.startswith("Too few units").all()
    assert (abs(table[~narrow]["mean"] - 1) < 4 * table[~narrow]["sd"]).all()
    assert "nan" not in whole.summary().lower()


def test_holm_and_the_test_of_the_groups(whole):
    cells = whole.table.query("window == 300 and method == 'polynomial'")
    low, high = np.sort(cells.query("group == 'all'")["p_value"].to_numpy(float))
    assert_close(
        sorted(cells.query("group == 'all'")["p_holm"]), [2 * low, max(2 * low, high)], atol=0
    )
    mean, sd = cells.query("outcome == 'y' and group != 'all'")[["mean", "sd"]].to_numpy(float).T
    tests = whole.differences.query("window == 300 and method == 'polynomial'")["p_value"]
    assert_close(tests.iloc[0], 2 * stats.norm.sf(np.ptp(mean) / np.hypot(*sd)))
    assert tests.iloc[1] < 1e-6


def test_conleys_errors_and_equal_segments_equal_the_dense_formula():
    table = town(n=1200)
    row = only(table, polynomial="coordinates", degree=2, segments=4, conley=120)
    a, b = table[["a", "b"]].to_numpy().T / 1000
    columns = [table["north"], a, b, a * a, a * b, b * b, np.eye(4)[(4 * a).astype(int)]]
    mean, scores = least_squares(np.column_stack(columns), table["y"].to_numpy())
    kernel = np.maximum(1 - cdist(*2 * [table[["a", "b"]]]) / 120, 0)
    assert_close([row["mean"], row["sd"]], [mean, np.sqrt(scores @ kernel @ scores * 1200 / 1190)])


def test_the_verdict_turns_at_the_turning_curvature():
    turning = only(method="bias_aware", windows=[300])["turning_curvature"]
    row = only(method="bias_aware", windows=[300], curvature=turning)
    assert_close([row["lower"], row["p_value"]], [0, 0.05], 0, 1e-6)


def test_a_fuzzy_polynomial_is_two_stage_least_squares():
    y, took, north, b = TOWN[["y", "took", "north", "b"]].to_numpy(float).T
    columns = np.column_stack([north, np.ones(200), b, north * b])
    stage = least_squares(columns, took)[0]
    mean = least_squares(columns, y)[0] / stage
    sd = np.linalg.norm(least_squares(columns, y - mean * took)[1]) / stage * (200 / 196) ** 0.5
    assert_close(list(only(fuzzy="took")[["mean", "sd"]]), [mean, sd])
    assert "cannot take fuzzy" in only(method="bias_aware", fuzzy="took")["reason"]


@pytest.mark.extended
@pytest.mark.every_python
def test_a_panel_with_every_option_reaches_every_method():
    table = years().assign(agent=lambda x: x["id"] % 21).sample(frac=0.9, random_state=0)
    found = gx.compare(design(table), "y", ["age"], weights="size", cluster="agent", **PANEL).table
    assert_close(found["mean"].to_numpy(float), np.ones(4), 0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"methods": ["local"]}, "Unknown method 'local'"),
        ({"methods": ["robust"], "conley": 5}, "conley belongs to the method 'polynomial'"),
        ({"windows": [100, 100]}, "each once"),
        ({"windows": [-1]}, "positive"),
        ({"by": "id"}, "from 2 to 50 groups"),
        ({"degree": 7}, "degree"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        gx.compare(design(TOWN), "y", **options)


def test_names_stay_text_in_every_format(whole, tmp_path):
    whole.save(tmp_path)
    texts = {x: (tmp_path / f"table.{x}").read_text() for x in ("tex", "html", "md", "csv")}
    assert r"\input" not in texts["tex"]
    assert r"\toprule" in texts["tex"]
    assert "<script" not in texts["html"] + texts["md"].replace(r"\<", "")
    stored = pd.read_csv(io.StringIO(texts["csv"]))
    assert not stored["outcome"].str.startswith("=").any()
    assert_close(stored["mean"].dropna().array, whole.table["mean"].dropna().to_numpy(float))


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_latex_compiles(whole, tmp_path):
    codes = [*range(0xA0, 0x500), *range(0x2000, 0x2300), 0x4E2D, 0x1F600]
    letters = markup.sections_as_latex(Section("A", lines=[chr(x)]) for x in codes)
    page = r"\documentclass{article}\usepackage{booktabs}\begin{document}", r"\end{document}"
    (tmp_path / "paper.tex").write_text((whole.to_latex() + letters).join(page))
    subprocess.run(
        ["pdflatex", "-halt-on-error", "paper.tex"], cwd=tmp_path, check=True, timeout=60
    )
    assert (tmp_path / "paper.pdf").stat().st_size > 10_000


def test_distances_in_other_units_give_the_estimate_of_the_line():
    table = TOWN.assign(km=TOWN["b"] / 1000, far=TOWN["b"].abs() / 1000)
    expected = estimate(TOWN, window=300).robust.to_numpy()[:4]
    for columns in (("km",), ("far", "north")):
        found = gx.estimate(gx.Design.from_distance(table, *columns), "y", window=0.3)
        assert_close(found.robust.to_numpy()[:4], expected, 1e-6)
    for step in (found.cliff, found.density_test, lambda: gx.analyze(found.design, "y")):
        with pytest.raises(ValueError, match="needs the line"):
            step()
    with pytest.raises(ValueError, match="treated"):
        gx.Design.from_distance(table, "far")


@pytest.mark.parametrize("command", ["compare --windows none 300", "estimate --no-sensitivity"])
def test_the_commands_take_a_file_that_has_only_distances(command, tmp_path, capsys):
    TOWN[["b", "y"]].rename(columns={"y": "price"}).to_csv(path := tmp_path / "d.csv", index=False)
    name, *options = command.split()
    words = f"{name} {path} --distance b --outcome price --json --no-cache --out {tmp_path}"
    assert main([*words.split(), *options]) == 0
    found = json.loads(capsys.readouterr().out)
    row = found["table"][0] if name == "compare" else found["robust"]
    assert row["lower"] < 1 < row["upper"]
    assert (tmp_path / "overview.png").exists()
