"""An output folder that is used again, and a run that is stopped."""

import gc
import json
import os
import shutil
import signal
from pathlib import Path

import gtsam
import pytest
import typer

from fgnav.cli._common import Output
from fgnav.core.garbage import defer_collections
from fgnav.io.internal import write_atomically, write_observer


@pytest.fixture
def command(tmp_path):
    def run(name, *files, inputs=()):
        output = Output(tmp_path, name, {}, no_report=True, inputs=inputs)
        for file in files:
            write_atomically(tmp_path / file, f"{name} wrote {file}")
        output.finish({}, [], None)
        left = {str(p.relative_to(tmp_path)) for p in tmp_path.rglob("[!.]*") if p.is_file()}
        return left - {"summary.json"}, json.loads((tmp_path / "summary.json").read_text())[
            "warnings"
        ]

    yield run
    write_observer.set(None)


def test_earlier_results_go_and_nothing_else(command, tmp_path):
    command("run", "trajectory.tum", "structure.ply", "targets.csv", "tracks.txt", "deep/a.png")
    (tmp_path / "notes.txt").write_text("mine")
    (tmp_path / "targets.csv").write_text("edited")
    left, warnings = command("run", "trajectory.tum", inputs=[tmp_path / "tracks.txt"])
    assert left == {"trajectory.tum", "notes.txt", "targets.csv", "tracks.txt"}
    assert warnings == ["not from this run, and left in the folder: targets.csv"]


def test_what_other_commands_need_stays_until_its_own_runs_again(command):
    command("appearance train", "model.npz")
    command("simulate", "tracks.txt")
    assert command("plan", "route.csv")[0] == {"model.npz", "tracks.txt", "route.csv"}
    assert command("simulate", "map.yaml")[0] == {"model.npz", "map.yaml"}


def test_a_run_that_writes_nothing_removes_nothing(command, tmp_path, fgnav):
    command("run", "trajectory.tum")
    assert fgnav("run", "absent", "--camera", "absent", "--out", tmp_path)[0] == 2
    assert (tmp_path / "trajectory.tum").exists()


def test_a_stored_record_is_understood_and_reaches_nothing_outside(command, tmp_path):
    sample = Path(__file__).parents[1] / "samples" / "files-v1.jsonl"
    shutil.copy(sample, tmp_path / ".fgnav-files.jsonl")
    outside = tmp_path.parent / "outside.txt"
    for path in (tmp_path / "route.csv", outside):
        path.write_text("x,y\n")
    assert (command("run")[0], outside.exists()) == (set(), True)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_poses_are_on_disk_at_once_and_a_signal_keeps_the_results(command, tmp_path, number):
    output = Output(tmp_path, "run", {}, no_report=True)
    add = output.online()
    for step in output.progress(range(10), 10, "steps"):
        add(step, gtsam.Pose3())
        assert (tmp_path / "online.tum").read_text().count("\n") == step + 1
        if step == 2:
            os.kill(os.getpid(), number)
    with pytest.raises(typer.Exit) as stop:
        output.finish({}, [], None)
    assert (step, stop.value.exit_code) == (2, 130)
    assert command("plan")[0] == set()


def test_garbage_is_collected_as_usual_once_the_loop_has_begun(tmp_path):
    usual, output = gc.get_threshold(), Output(tmp_path, "test", {}, no_report=True)
    defer_collections()
    assert gc.get_threshold() > usual
    assert [gc.get_threshold() for _ in output.progress([0], 1, "")] == [usual]
    gc.unfreeze()
