"""A study of a folder of recordings, whose errors are known."""

import numpy as np
import pymap3d
import pytest

from fgnav import io
from fgnav.errors import InputWarning
from fgnav.factors import Trajectory
from fgnav.fusion import fuse
from fgnav.montecarlo import Campaign, find_recordings, find_scenario

TIMES = np.arange(0, 4.01, 0.5)
ZERO = np.zeros_like(TIMES)


def table(path, header, *columns):
    path.parent.mkdir(parents=True, exist_ok=True)
    np.savetxt(path, np.column_stack(columns), "%.10f", ",", header=header, comments="")


def degrees(north, up):
    return pymap3d.enu2geodetic(TIMES, north, up, 48, 11, 500)


@pytest.fixture
def folder(tmp_path):
    """All drive along x at 1 m/s. The fixes are 2 m north of their truth, and 5 m above it."""
    data = tmp_path / "data"
    for name in ("poses", "positions", "unknown", "late", "metres"):
        table(data / name / "wheels.csv", "time,speed,omega", TIMES, ZERO + 1, ZERO)
    poses = np.tile(np.eye(4), (len(TIMES), 1, 1))
    poses[:, 1, 3] = 7 + TIMES
    io.write_trajectory(data / "poses" / "truth.tum", Trajectory(TIMES, poses))
    io.write_trajectory(data / "late" / "truth.tum", Trajectory(TIMES + 900, poses))
    table(data / "positions/truth/positions.csv", "time,x,y,z", TIMES, ZERO, ZERO, 1.1 * TIMES)
    table(data / "degrees/gnss.csv", "time,lat,lon,alt", TIMES, *degrees(ZERO + 2, ZERO + 5))
    table(data / "degrees/truth.csv", "time,lat,lon,alt", TIMES, *degrees(ZERO, ZERO))
    table(data / "metres/gnss.csv", "time,x,y,z,sigma", TIMES, TIMES, ZERO + 2, ZERO + 5, ZERO + 1)
    table(data / "metres/truth/positions.csv", "time,x,y,z", TIMES, TIMES, ZERO, ZERO)
    table(data / "empty/truth.csv", "time,x,y,z", TIMES, TIMES, ZERO, ZERO)
    return data


def test_each_recording_is_scored_as_its_truth_asks_and_a_bad_one_fails_alone(fgnav, folder):
    out = folder.parent / "out"
    arguments = "bench", "--recordings", folder, "--jobs", 1, "--out", out, "--no-report"
    code, _, warnings = fgnav(*arguments, "--runs", 1)
    assert code == 0 and "empty is left out" in warnings and "in them: unknown" in warnings
    parts = io.read_summary(out / "summary.json")["sweep"]
    found = {part["parameters"]["recording"]: part["methods"]["lba"] for part in parts}
    assert "truth.tum" in found.pop("late")["failed"][0]["error"]
    expected = {"degrees": (2, 0), "metres": (2, 0), "poses": (0, 6), "positions": (0.12, 6)}
    for name, figures in found.items():
        errors = pytest.approx(expected.pop(name), abs=0.03)
        assert (figures["error"], figures["alignment"]) == errors
    assert not expected and "positions" in (out / "table.tex").read_text()


def test_seeds_are_starts_and_a_users_method_is_scored(folder):
    starts = []

    def mine(world):
        starts.append(world.sources.times[0])
        return fuse(world.sources)

    scenario = find_scenario("recordings").with_methods({"mine": mine})
    options = {"methods": ["mine"], "parameters": {"folder": str(folder), "recording": "poses"}}
    summary = Campaign(scenario, runs=4, **options).run(jobs=1)
    assert starts[0] == 0 and len(set(starts)) > 2 and max(starts) <= 2
    assert summary["methods"]["mine"]["error"] < 1e-3


def test_the_recordings_of_a_folder(folder):
    with pytest.warns(InputWarning):
        assert find_recordings(folder) == ["degrees", "late", "metres", "poses", "positions"]
    assert find_recordings(folder / "poses") == ["."]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--recordings", "absent"], "no folder"),
        (["--recordings", "unknown"], "no usable recording"),
        (["--recordings", ".", "--set", "recording=typo", "--jobs", 1], "typo is no recording"),
        (["aerial", "--recordings", "."], "not for aerial"),
    ],
)
def test_bad_arguments_are_named(fgnav, folder, monkeypatch, arguments, message):
    monkeypatch.chdir(folder)
    code, _, error = fgnav("bench", *arguments)
    assert (code, message in error) == (2, True)
