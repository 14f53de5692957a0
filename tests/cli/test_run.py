import json
import re
import signal
import subprocess
import sys

import numpy as np
import pytest
from evo.core import metrics, sync
from evo.tools import file_interface
from worlds import CAMERA, cloud, path, record

from fgnav import io
from fgnav.vision import VisualNavigator


@pytest.fixture
def flight(fgnav, tmp_path):
    """The arguments that run a simulated flight."""
    assert (
        fgnav("simulate", "aerial", "--seed", 1, "--set", "features=80", "--out", tmp_path / "in")[
            0
        ]
        == 0
    )
    return io.read_summary(tmp_path / "in" / "summary.json")["next_command"][1:]


def test_demo(fgnav, tmp_path):
    code, out, err = fgnav("demo", "--out", tmp_path, "--structure")
    assert (code, "warning" in err, "105088" in out, "metric" in out) == (0, False, True, True)
    summary = io.read_summary(tmp_path / "summary.json")
    assert (summary["frames"], summary["verdict"]) == (77, "sound")
    assert summary["estimation_seconds"] > 0
    for name in ("trajectory.tum", "online.tum"):
        assert np.loadtxt(tmp_path / name).shape == (77, 8)
    assert np.loadtxt(tmp_path / "structure.ply", skiprows=7).shape == (summary["points"], 3)
    page = (tmp_path / "report.html").read_text()
    assert page.count("data:image/svg+xml") == 4
    assert not re.search(r"https?://", page)


@pytest.mark.parametrize("metric", [True, False])
def test_evo_reads_the_trajectory_and_finds_the_same_errors(fgnav, flight, tmp_path, metric):
    if not metric:
        del flight[flight.index("--odometry-sigma") : flight.index("--pixel-sigma")]
        del flight[flight.index("--ground") :]
        del flight[flight.index("--odometry") : flight.index("--truth")]
    assert fgnav(*flight, "--out", tmp_path)[0] == 0
    truth, estimate = sync.associate_trajectories(
        *map(
            file_interface.read_tum_trajectory_file,
            (tmp_path / "in/truth.tum", tmp_path / "trajectory.tum"),
        )
    )
    estimate.align(truth, correct_scale=not metric)
    summary = io.read_summary(tmp_path / "summary.json")
    for name, measure in {"ate": metrics.APE(), "rpe_position": metrics.RPE()}.items():
        measure.process_data((truth, estimate))
        assert summary[name] == pytest.approx(
            measure.get_statistic(metrics.StatisticsType.rmse), abs=1e-6
        )
    assert summary["metric"] == metric
    assert summary["ate"] < 2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (["--camera", "absent.txt"], "absent.txt: No such file"),
        (["--method", "magic"], "method must be one of"),
        (["--pixel-sigma", "-1"], "pixel_sigma must be a positive"),
        (["--odometry-sigma", "-0.5", "0.01"], "sigma must be a positive"),
        (["--pixel-sigma", "much"], "--pixel-sigma"),
        (["--colour"], "--colour"),
    ],
)
def test_bad_input_is_one_line_and_exit_2(fgnav, flight, tmp_path, change, message):
    code, _, err = fgnav(*flight, *change, "--out", tmp_path / "out")
    assert (code, err.count("\n")) == (2, 1)
    assert message in err
    assert not (tmp_path / "out").exists()


def test_an_input_is_never_overwritten(fgnav, flight, tmp_path):
    (tmp_path / "in/odometry.tum").rename(tmp_path / "online.tum")
    code, _, err = fgnav(*flight, "--odometry", tmp_path / "online.tum", "--out", tmp_path)
    assert (code, "would be overwritten" in err) == (2, True)


def test_no_parallax_is_exit_3_with_the_rotations_written(fgnav, tmp_path):
    io.write_tracks(tmp_path / "tracks", record(path([(0, 0.01, 0, 0, 0, 0)] * 5), cloud(200)))
    np.savetxt(tmp_path / "K", CAMERA.matrix)
    code, _, err = fgnav(
        "run", tmp_path / "tracks", "--camera", tmp_path / "K", "--out", tmp_path, "--no-report"
    )
    assert (code, "no parallax" in err) == (3, True)
    assert len(io.read_trajectory(tmp_path / "trajectory.tum")) == 6
    assert not (tmp_path / "report.html").exists()


def test_ctrl_c_keeps_what_was_done(fgnav, flight, tmp_path, monkeypatch):
    add_frame = VisualNavigator.add_frame

    def interrupted(self, frame):
        if frame.time == 27:
            signal.raise_signal(signal.SIGINT)
        return add_frame(self, frame)

    monkeypatch.setattr(VisualNavigator, "add_frame", interrupted)
    assert fgnav(*flight, "--out", tmp_path)[0] == 130
    assert len(io.read_trajectory(tmp_path / "trajectory.tum")) == 10
    assert json.loads((tmp_path / "summary.json").read_text())["interrupted"]


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "fgnav", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "simulate" in result.stdout
    assert not re.search(r"\b(numpy|gtsam|numba|matplotlib)\b", result.stderr)
