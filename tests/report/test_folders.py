"""No file of the user's is replaced or removed, and an earlier report stays whole until the end."""

import errno
import json
import os
import shutil
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import georddjax as gx
from georddjax.cli.main import main
from georddjax.report.folder import write_files
from tests.support.cases import ROOT, case

X = np.linspace(-1, 1, 60)
TABLE = pd.DataFrame({"x": X, "y": np.sin(40 * X) + (X > 0)})
EARLIER = ROOT / "tests" / "frozen" / "report-cd7d8b5"


@pytest.fixture(scope="module")
def found():
    return gx.compare(gx.Design.from_distance(TABLE, "x"), "y", methods="polynomial")


def files(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def command(points, folder, outcome="y", distance="x"):
    words = f"compare {points} --distance {distance} --outcome {outcome} --methods polynomial"
    return main([*words.split(), "--no-cache", f"--out={folder}"])


@pytest.mark.parametrize("name", ["table.csv", "rows.csv", "report.html", "results.json"])
def test_a_file_of_the_users_is_never_replaced(found, tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(ValueError, match=f"could replace '{name}'"):
        found.save(tmp_path)
    assert files(tmp_path) == {name: b"mine"}


def test_only_our_own_stale_files_go_and_one_that_was_edited_is_the_users(found, tmp_path):
    write_files(tmp_path, {"differences.csv": "stale", "power.csv": "stale"})
    (tmp_path / "power.csv").write_text("edited")
    (tmp_path / "borders.geojson").write_text("mine")
    found.save(tmp_path)
    found.save(tmp_path)
    assert not (tmp_path / "differences.csv").exists()
    assert [files(tmp_path)[x] for x in ("power.csv", "borders.geojson")] == [b"edited", b"mine"]
    with (tmp_path / "table.tex").open("a") as table:
        table.write("% my caption")
    with pytest.raises(ValueError, match="'table.tex'"):
        found.save(tmp_path)


def test_another_commands_tables_stay_and_the_command_says_what_went(tmp_path, capsys):
    TABLE.to_csv(tmp_path / "data.csv")
    write_files(folder := tmp_path / "out", {"donut.csv": "kept", "differences.csv": "stale"})
    assert command(tmp_path / "data.csv", folder) == 0
    told = capsys.readouterr().err
    assert "Removed 'differences.csv'" in told
    assert "Kept 'donut.csv'" in told
    assert (folder / "donut.csv").read_text() == "kept"
    write_files(folder, {"donut.csv": "still ours to replace"})


def test_a_full_disk_names_the_file_and_leaves_the_earlier_one(tmp_path, monkeypatch):
    write_files(tmp_path, {"a.csv": "old"})

    def fail(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", fail)
    with pytest.raises(OSError, match=f"No space left.*{tmp_path / 'a.csv'}"):
        write_files(tmp_path, {"a.csv": "new"})
    assert (tmp_path / "a.csv").read_text() == "old"


def test_an_input_is_kept_even_if_we_wrote_it(tmp_path, capsys):
    write_files(tmp_path / "out", {"donut.csv": TABLE.to_csv()})
    (link := tmp_path / "data.csv").symlink_to(tmp_path / "out" / "donut.csv")
    assert command(link, tmp_path / "out") == 1
    assert "part of the earlier results" in capsys.readouterr().err
    assert len(pd.read_csv(link)) == 60


def test_a_folder_of_an_earlier_release_is_renewed_but_for_the_users_files(found, tmp_path):
    folder = shutil.copytree(EARLIER, tmp_path / "out", copy_function=shutil.copy)
    (folder / "effects.csv").write_text(mine := "mean,sd,p_value\n1,2,0.5\n")
    found.save(folder)
    assert not (folder / "differences.csv").exists()
    assert (folder / "effects.csv").read_text() == mine
    assert (folder / "table.csv").read_text() == found.to_csv()
    folder = shutil.copytree(EARLIER, tmp_path / "other", copy_function=shutil.copy)
    TABLE.to_csv(folder / "table.csv")
    with (folder / "table.md").open("a") as table:
        table.write("My discussion")
    with pytest.raises(ValueError, match="could replace 'table.csv', 'table.md', which"):
        found.save(folder)


@pytest.mark.parametrize("is_moved", [False, True])
@pytest.mark.parametrize("failing", range(1, 8))
def test_a_failure_at_any_move_leaves_the_earlier_files(tmp_path, monkeypatch, failing, is_moved):
    write_files(tmp_path, {"a": "old", "b": "old", "c": "old"})
    before, calls, replace = files(tmp_path), [], os.replace

    def fail_once(*paths):
        calls.append(paths)
        if len(calls) != failing or is_moved:
            replace(*paths)
        if len(calls) == failing:
            raise KeyboardInterrupt

    monkeypatch.setattr(os, "replace", fail_once)
    with pytest.raises(KeyboardInterrupt):
        write_files(tmp_path, {"a": "new", "d": "new"}, stale=["b", "c"])
    assert files(tmp_path) == before


def test_ctrl_c_pressed_again_and_again_leaves_the_new_files(tmp_path, monkeypatch):
    write_files(tmp_path, {"a": "old", "b": "old"})
    replace = os.replace
    monkeypatch.setattr(os, "replace", lambda *x: (replace(*x), signal.raise_signal(signal.SIGINT)))
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        write_files(tmp_path, {"a": "new", "b": "new"})
    signal.signal(signal.SIGINT, earlier)
    assert [files(tmp_path)[x] for x in "ab"] == [b"new", b"new"]


def test_a_model_and_the_demo_replace_only_their_own(tmp_path, capsys):
    for name in ("model.json", "sales.csv", "figure.png"):
        (tmp_path / name).write_text("mine")
    with pytest.raises(ValueError, match="not a saved model"):
        gx.save_model(case().model, tmp_path / "model.json")
    for flag in (f"--data={tmp_path}", f"--figure={tmp_path / 'figure'}"):
        assert main(["demo", "--no-cache", flag]) == 1
    assert set(files(tmp_path).values()) == {b"mine"}


def test_a_tilde_is_the_home_folder(found, tmp_path, monkeypatch):
    found.plot()  # matplotlib finds its own cache first
    monkeypatch.setenv("HOME", str(tmp_path))
    TABLE.to_csv(tmp_path / "data.csv")
    found.save("~/saved")
    gx.save_model(case().model, "~/model.json")
    assert command("~/data.csv", "~/out") == 0
    assert gx.load_model("~/model.json").sigma_noise == case().model.sigma_noise
    assert all(json.loads((tmp_path / x / "results.json").read_text()) for x in ("saved", "out"))


def test_a_folder_of_22b776f_is_known_by_its_record(found, tmp_path):
    shutil.copytree(EARLIER.with_name("report-22b776f"), folder := tmp_path / "results")
    before = files(folder)
    found.save(folder)
    assert files(folder).keys() == before.keys()
    assert files(folder)["table.csv"] != before["table.csv"]
