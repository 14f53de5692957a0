"""A vehicle's bag and logs, from the command line."""

import json
from pathlib import Path

import bag_files as bags
import drives
import gtsam
import numpy as np
import pymap3d
import pytest
from worlds import CAMERA, cloud, record

from fgnav import io
from fgnav.evaluation import compare
from fgnav.factors import Trajectory
from fgnav.fusion._axes import axes_from_turns, axes_on_vehicle
from fgnav.fusion.internal import ImuLog, WheelLog
from fgnav.io._files.table import write_csv

SECONDS = 16
Y_UP = gtsam.Rot3(np.array([[0.0, 0, -1], [-1, 0, 0], [0, 1, 0]]))
SAMPLES = np.arange(0, SECONDS, 0.02)


def geodetic(times, heights=0):
    east, north, up = drives.position(times).T
    return np.column_stack(pymap3d.enu2geodetic(east, north, up + heights, *drives.ORIGIN))


def vehicle(heights=0):
    """Its IMU has y up, its wheels read 4% long, and there is no tf."""
    rolled, times = np.arange(0, SECONDS, 0.05), np.arange(0, SECONDS, 0.25)
    poses = (drives.pose(0).between(drives.pose(t)) for t in rolled)
    odometry = (gtsam.Pose3(pose.rotation(), 1.04 * pose.translation()) for pose in poses)
    return bags.in_order(
        map(bags.imu, map(bags.ns, SAMPLES), *drives.imu_readings(SAMPLES, Y_UP)),
        map(bags.odometry, map(bags.ns, rolled), odometry),
        (
            bags.fix(bags.ns(t), [0, 0, 0] if 9 < t < 10 else place, 0.3, -1 if 9 < t < 10 else 0)
            for t, place in zip(times, geodetic(times, heights), strict=True)
        ),
    )


def errors(folder, start=0):
    """Of the track in degrees, against the drive."""
    (feature,) = json.loads((folder / "track.geojson").read_text())["features"]
    longitudes, latitudes, heights = np.transpose(feature["geometry"]["coordinates"])
    found = np.column_stack(pymap3d.geodetic2enu(latitudes, longitudes, heights, *drives.ORIGIN))
    return np.abs(found - drives.position(np.array(feature["properties"]["times"]) - start))


def test_a_bag_runs_as_it_is_and_as_its_sources_file(fgnav, tmp_path):
    bag = bags.write_bag(tmp_path / "drive", vehicle(), "mcap")
    code, _, warnings = fgnav("run", bag, "--out", tmp_path / "run", "--no-report")
    assert code == 0
    assert "its +y is up, and the motion shows that its -z is ahead" in warnings
    assert "3 rows are set aside for holding no measurement" in warnings
    assert "heights" not in warnings
    assert errors(tmp_path / "run", bags.START / 1e9).max() < 0.15
    summary = io.read_summary(tmp_path / "run/summary.json")
    assert summary["calibration"]["wheels.scale"]["value"] == pytest.approx(1 / 1.04, abs=0.003)
    assert summary["origin"] == pytest.approx(drives.ORIGIN)

    assert fgnav("inspect", bag, "--out", tmp_path)[0] == 0
    assert fgnav("fuse", tmp_path / "sources.toml", "--out", tmp_path, "--no-report")[0] == 0
    assert (tmp_path / "trajectory.tum").read_text() == (
        tmp_path / "run/trajectory.tum"
    ).read_text()


def test_heights_that_contradict_the_motion_do_not_tilt_the_path(fgnav, tmp_path):
    heights = 15 * np.sin(0.4 * np.arange(0, SECONDS, 0.25))
    bag = bags.write_bag(tmp_path / "drive", vehicle(heights))
    _, _, warnings = fgnav("run", bag, "--out", tmp_path, "--no-report")
    assert "only their trend over kilometres is used" in warnings
    assert errors(tmp_path, bags.START / 1e9)[:, 2].max() < 1


@pytest.fixture
def logs(tmp_path):
    """The fixes are stamped 0.2 s late. The wheels have no turn rate."""
    times = np.arange(0, SECONDS, 0.2)
    rows = np.column_stack([times + 0.2, geodetic(times)])
    write_csv(tmp_path / "gps.csv", ["time", "lat", "lon", "alt"], rows)
    write_csv(
        tmp_path / "wheels.csv",
        ["time", "speed [km/h]"],
        np.c_[SAMPLES, 3.6 * drives.speed(SAMPLES)],
    )
    rows = np.column_stack([SAMPLES, *drives.imu_readings(SAMPLES)])
    write_csv(tmp_path / "imu.csv", ["time", "wx", "wy", "wz", "ax", "ay", "az"], rows)

    def setup(offset):
        tables = (
            '[imu]\nfile = "imu.csv"\n[wheels]\nfile = "wheels.csv"\n[fixes]\nfile = "gps.csv"\n'
        )
        (tmp_path / "s.toml").write_text(f"{tables}sigma = 0.2\ntime_offset = {offset}\n")
        return tmp_path / "s.toml"

    return setup


@pytest.mark.parametrize(
    ("offset", "options"),
    [
        ('"estimate"', []),
        ('"estimate"', ["--lag", 8, "--use", "wheels,fixes"]),
        (-0.2, ["--use", "wheels,fixes"]),
    ],
)
def test_a_time_offset_is_added_or_estimated(fgnav, logs, tmp_path, offset, options):
    assert fgnav("fuse", logs(offset), "--out", tmp_path, "--no-report", *options)[0] == 0
    found = io.read_summary(tmp_path / "summary.json")["calibration"].get("fixes.time_offset")
    assert found is None if offset == -0.2 else found["value"] == pytest.approx(-0.2, abs=0.03)
    assert errors(tmp_path)[100:, :2].max() < 0.25


@pytest.mark.parametrize("use", ["camera,wheels", "camera,wheels,fixes"])
def test_wheels_give_a_camera_its_scale_and_run_gives_the_cameras_poses(fgnav, logs, tmp_path, use):
    times, ahead = np.arange(0, 6, 0.1), gtsam.Rot3(np.array([[0.0, 0, 1], [-1, 0, 0], [0, -1, 0]]))
    mounting = gtsam.Pose3(ahead, [1.5, 0, 1])
    truth = Trajectory(times, [(drives.pose(t) * mounting).matrix() for t in times])
    io.write_tracks(tmp_path / "tracks", record(truth, cloud(500, 0, (-70, -20, 0), (20, 70, 8))))
    io.write_camera(tmp_path / "camera.yaml", CAMERA)
    np.savetxt(tmp_path / "times", times)
    io.write_trajectory(
        tmp_path / "body", Trajectory(times, [drives.pose(t).matrix() for t in times])
    )
    table = '[camera]\ninput = "tracks"\ncalibration = "camera.yaml"\ntimes = "times"\n'
    (setup := logs(-0.2)).write_text(f"{setup.read_text()}{table}position = [1.5, 0, 1]\n")
    options = "--use", use, "--truth", tmp_path / "body", "--out", tmp_path, "--no-report"
    code, _, warnings = fgnav("run", setup, *options)
    assert (code, "the truth moves as the body does" in warnings) == (0, True)
    assert io.read_summary(tmp_path / "summary.json")["ate"] < 0.1
    found = io.read_trajectory(tmp_path / "trajectory.tum")
    assert compare(found, truth, alignment="none" if "fixes" in use else "rigid").ate < 0.2


def test_a_long_recording_gets_a_lag(fgnav, logs, tmp_path, monkeypatch):
    monkeypatch.setattr("fgnav.fusion._beforehand._MOST_POSES_AT_ONCE", 100)
    monkeypatch.setattr("fgnav.fusion._beforehand._WINDOW", 5)
    _, _, warnings = fgnav("fuse", logs(-0.2), "--out", tmp_path, "--no-report")
    assert "a lag of 5 s is used" in warnings
    assert errors(tmp_path).max() < 0.25


@pytest.mark.parametrize(
    ("offset", "use", "code", "message"),
    [
        ('"estimate"', "fixes", 2, "beside a sensor of the motion"),
        ('"soon"', "fixes", 2, 'must be seconds, or "estimate"'),
        (0, "wheels", 3, "speed alone gives no heading"),
        (0, "lidar", 2, "its sensors are imu, wheels, fixes"),
    ],
)
def test_what_cannot_work_is_named(fgnav, logs, tmp_path, offset, use, code, message):
    found, _, error = fgnav("fuse", logs(offset), "--use", use, "--out", tmp_path)
    assert (found, message in error) == (code, True)


@pytest.mark.parametrize("angles", [(0, 0, 0), (np.pi, 0, np.pi / 2), (0.5, -1, 2.5)])
def test_an_imus_axes_are_found_from_the_wheels(angles):
    true = gtsam.Rot3.RzRyRx(*angles)
    imu = ImuLog(SAMPLES, *drives.imu_readings(SAMPLES, true), {})
    wheels = WheelLog(SAMPLES, np.c_[0.02 * drives.speed(SAMPLES[1:] - 0.01), 0 * SAMPLES[1:]], {})
    found = axes_on_vehicle(imu, wheels)[0].options["body_T_imu"].rotation()
    assert np.linalg.norm(true.localCoordinates(found)) < 0.05


def test_a_cameras_turns_show_the_axes_unless_they_are_about_one():
    true, steps = gtsam.Rot3.RzRyRx(0.5, -1, 2.5), SAMPLES + 0.01
    for weights, shown in (([1, 1, 1], True), ([0, 0, 1], False)):
        rates = [
            np.sin(np.outer(times, [1, 1.7, 2.3])) * weights * 0.3 for times in (SAMPLES, steps)
        ]
        poses = [gtsam.Pose3()]
        for rate in rates[1][:-1]:
            poses.append(poses[-1] * gtsam.Pose3.Expmap([*0.02 * rate, 0, 0, 0]))
        imu = ImuLog(SAMPLES, rates[0] @ true.matrix() + 0.05, rates[0], {}, has_axes=False)
        found = axes_from_turns(imu, Trajectory(SAMPLES, [pose.matrix() for pose in poses]))
        assert (
            found.options["body_T_imu"].rotation().equals(true, 0.003) if shown else found is None
        )


def test_the_track_is_written_as_its_first_version_was(tmp_path):
    path = Trajectory([0, 1], [drives.pose(t).matrix() for t in (0, 1)])
    io.write_geojson_track(tmp_path / "track.geojson", path, drives.ORIGIN)
    assert errors(tmp_path).max() < 1e-3
    sample = Path(__file__).parents[1] / "samples" / "track-v1.geojson"
    assert json.loads((tmp_path / "track.geojson").read_text()) == json.loads(sample.read_text())
