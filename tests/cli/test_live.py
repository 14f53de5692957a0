"""`fgnav live`, and the options and the stopping that it shares with `run` and `fuse`."""

import json
import os
import signal
import sys
from pathlib import Path

import numpy as np
import pytest
from robots import Robot, write_recording

from fgnav import io
from fgnav.fusion.internal import KINDS
from fgnav.solvers import Smoother

BAROMETER = Path(__file__).parents[2] / "examples" / "06_own_sensor.py"


@pytest.fixture(scope="module")
def robot():
    return Robot(7, 5, {"imu": 0, "wheels": 0, "fixes": 0})


@pytest.fixture
def command(fgnav, robot, tmp_path):
    """Gives the exit code, the summary, and the smoothed and the online path."""
    write_recording(tmp_path, robot)

    def run(name, *flags):
        out = tmp_path / "out"
        code, _, errors = fgnav(
            name, tmp_path / "sources.toml", "--no-report", "--out", out, *flags
        )
        assert (out / "summary.json").exists(), errors
        paths = [(out / f"{each}.tum").read_text() for each in ("trajectory", "online")]
        rows = [[line.split() for line in path.splitlines() if line[0] != "#"] for path in paths]
        return code, json.loads((out / "summary.json").read_text()), *map(np.float64, rows)

    return run


def test_live_writes_a_state_for_each_sample(command, robot, tmp_path):
    code, summary, path, _ = command("live", "--speed", 10)
    states = np.genfromtxt(tmp_path / "out" / "live.csv", delimiter=",", names=True)
    samples = [message.time for name, message in robot.messages() if name == "imu"]
    assert (code, summary["verdict"], summary["looked_ahead"]) == (0, "sound", [])
    assert summary["dropped"] == {"imu": 0, "wheels": 0, "fixes": 0}
    assert states["time"] == pytest.approx(samples, abs=1e-6)
    assert (states["latency"] >= 0).all()
    assert np.abs(np.diff(states["odom_x"])).max() < 0.2
    assert path[-1, 1:4] == pytest.approx(robot.pose(path[-1, 0]).translation(), abs=0.2)


@pytest.mark.parametrize("name", ["run", "fuse"])
def test_a_causal_row_does_not_depend_on_where_the_run_ends(command, name):
    short, whole = (command(name, "--causal", "--to", end)[3] for end in (2, 4))
    assert 1.8 < short[-1, 0] < 2.1
    np.testing.assert_allclose(short[:-1], whole[: len(short) - 1], atol=1e-6)
    assert command(name)[1]["looked_ahead"] == ["the world frame of the first poses"]


def test_a_stretch_keeps_its_stamps(command, robot, fgnav, tmp_path):
    _, summary, path, _ = command("fuse", "--from", 1, "--to", 4)
    assert path[[0, -1], 0] == pytest.approx([1, 4], abs=0.15)
    assert path[0, 1:4] == pytest.approx(robot.pose(path[0, 0]).translation(), abs=0.2)
    assert summary["used"]["fixes"] in (11, 12)
    for flags in (["--from", 9], ["--from", 3, "--to", 2], ["--to", "nan"]):
        assert fgnav("fuse", tmp_path / "sources.toml", "--out", tmp_path / "o", *flags)[0] == 2


def test_a_plugin_brings_its_table(command, fgnav, tmp_path, monkeypatch):
    monkeypatch.delitem(KINDS, "barometer", raising=False)
    monkeypatch.delitem(sys.modules, BAROMETER.stem, raising=False)
    np.savetxt(tmp_path / "air.csv", [[t, 7] for t in np.arange(1, 5, 0.5)], header="time height")
    with (tmp_path / "sources.toml").open("a") as file:
        file.write('[barometer]\nfile = "air.csv"\nsigma = 0.05\n')
    code, _, errors = fgnav("fuse", tmp_path / "sources.toml", "--out", tmp_path / "out")
    assert (code, "--plugin" in errors) == (2, True)
    for name, *flags in (["fuse"], ["live", "--speed", 50]):
        code, summary, *_ = command(name, "--plugin", BAROMETER, *flags)
        assert (code, summary["used"]["barometer"]) == (0, 8)
        assert summary["calibration"]["barometer.bias"]["value"] == pytest.approx(7, abs=0.1)


@pytest.mark.parametrize("name", ["fuse", "live"])
@pytest.mark.parametrize(
    ("owner", "step", "signals", "least"),
    [
        (io, "read_sources", 1, 0),
        (Smoother, "add_pose", 1, 1),
        (Smoother, "smooth", 1, 45),
        (Smoother, "smooth", 2, 45),
    ],
)
def test_sigterm_at_any_moment_leaves_results(
    command, monkeypatch, name, owner, step, signals, least
):
    original, left = getattr(owner, step), iter(range(signals))

    def stopped(*arguments, **options):
        for _ in left:
            os.kill(os.getpid(), signal.SIGTERM)
        return original(*arguments, **options)

    monkeypatch.setattr(owner, step, stopped)
    code, summary, path, online = command(name, *["--speed", 50] * (name == "live"))
    assert (code, summary["interrupted"]) == (130, True)
    assert summary["frames"] == len(path) == len(online) >= least
