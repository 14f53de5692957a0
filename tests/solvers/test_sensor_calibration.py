"""Any sensor's mounting, clock and scales, against errors that are put into its readings."""

from functools import partial

import gtsam
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fgnav import io
from fgnav.factors import Odometry, ResidualFactor, check_jacobians
from fgnav.fusion import Measurement, Measurements, Navigator, Odometer, OdometrySample
from fgnav.motion import OdometryModel
from fgnav.motion._wheels import step_rows
from fgnav.solvers import Smoother, Transaction
from fgnav.solvers.internal import (
    CalibratedFactor,
    Calibration,
    calibrate,
    calibrated,
    keep_past,
    restore_past,
)

NAMES = ["roll", "pitch", "yaw", "lever_x", "lever_y", "lever_z", "time_offset"]
NAMES += ["scale", "turn_scale"]
SIZES = np.array([0.02, 0.02, 0.02, 0.1, 0.1, 0.1, 0.02, 0.02, 0.02])


def tumbling(time):
    waves = np.sin(np.array([1.0, 1.4, 1.9, 0.8, 1.2, 1.7]) * time + np.arange(6))
    return gtsam.Pose3(gtsam.Rot3.Expmap(0.5 * waves[:3]), 2 * waves[3:])


def drawn(seed):
    """A calibration with its names in any order, and values of two poses, of it, and of a point."""
    rng, values = np.random.default_rng(seed), gtsam.Values()
    before, after, mounting = (gtsam.Pose3.Expmap(rng.normal(0, 0.4, 6)) for _ in range(3))
    names = rng.permutation(NAMES).tolist()
    for key, value in enumerate([before, after, rng.uniform(0.4, 1.1, 9), rng.normal(size=3)]):
        values.insert(key, value)
    return rng, Calibration(2, dict.fromkeys(names, (0.0, 1.0)), mounting), values


@given(st.integers(0, 2**32))
def test_the_jacobians_of_a_calibrated_step_and_of_any_calibrated_factor(seed):
    rng, own, values = drawn(seed)
    noise, linear = gtsam.noiseModel.Unit.Create(6), rng.normal(size=(7, 9))
    options = {"poses": [0, 1], "columns": linear[:6], "made_at": linear[6], "name": "step"}
    term = partial(step_rows, rng.normal(size=6))
    check_jacobians(CalibratedFactor(own, term, noise, **options), values)
    seen = ResidualFactor(lambda x, point: x.transformTo(point), [0, 3], [0.5, 1, 2])
    check_jacobians(calibrated(own, seen, values, rng.normal(size=6), 0.1), values)


@given(st.integers(0, 2**32))
def test_a_calibrated_fix_is_that_of_the_moved_antenna(seed):
    rng, own, values = drawn(seed)
    c, pose = dict(zip(own.names, values.atVector(2), strict=True)), values.atPose3(0)
    point, velocity = rng.normal(size=(2, 3))
    twist = np.append(np.zeros(3), pose.rotation().unrotate(velocity))
    fix = gtsam.GPSFactor(0, point, gtsam.noiseModel.Unit.Create(3))
    lever = gtsam.Rot3.Ypr(c["yaw"], c["pitch"], c["roll"]).rotate([c[n] for n in NAMES[3:6]])
    place = (pose * own.body_T_sensor).transformFrom(lever) / c["scale"]
    residual = calibrated(own, fix, values, twist, 0.1).unwhitenedError(values)
    assert residual == pytest.approx(place + (c["time_offset"] - 0.1) * velocity - point)


def found_in_odometry(errors, pose=tumbling, lag=None):
    """Another sensor gives each pose to a millimetre."""
    smoother, mounting = Smoother(start=pose(0), lag=lag), gtsam.Pose3.Expmap(errors[:6])
    keep_past(smoother)
    model, times = smoother.add(OdometryModel()), np.arange(0, 10, 0.1).tolist()
    for before, time in zip([None, *times], times, strict=False):
        if before is not None:
            first, second = (pose(t + errors[6]) * mounting for t in (before, time))
            step = first.between(second)
            turn = gtsam.Rot3.Expmap(gtsam.Rot3.Logmap(step.rotation()) / (1 + errors[8]))
            read = gtsam.Pose3(turn, step.translation() / (1 + errors[7]))
            model.add(before, time, Odometry(read, 1e-3, 1e-3))
        key, noise = smoother.add_pose(time).key, gtsam.noiseModel.Isotropic.Sigma(6, 1e-3)
        smoother.commit(Transaction([gtsam.PriorFactorPose3(key, pose(time), noise)]))
    restore_past(smoother)
    smoother.smooth()
    return calibrate(smoother, ["odometry"], np.inf)["odometry"]


@settings(max_examples=8)
@given(st.lists(st.floats(-1, 1), min_size=9, max_size=9), st.sampled_from([None, 2.0]))
def test_each_error_is_found_with_its_sign(shares, lag):
    found = found_in_odometry(SIZES * shares, lag=lag)
    moves = [found[name].value - found[name].prior for name in NAMES]
    assert moves / SIZES == pytest.approx(shares, abs=0.2)


def test_a_straight_drive_shows_neither_a_lever_nor_a_clock_nor_a_turn_s_scale():
    found = found_in_odometry(SIZES, lambda time: gtsam.Pose3(gtsam.Rot3(), [time, 0, 0]))
    assert set(found) == {"pitch", "yaw", "scale"}


@pytest.mark.parametrize(("yaw", "level"), [(0.03, "sound"), (0.15, "doubtful")])
def test_a_user_s_own_measurements_are_calibrated_and_judged_too(yaw, level):
    """It gives the place of a beacon on its own axes, which are turned on the body."""
    odometer = Odometer(position_sigma=1e-3, rotation_sigma=1e-4)
    navigator = Navigator([odometer, Measurements("finder")], start=tumbling(0), threaded=False)
    beacon, mounting = np.array([40.0, 10, 0]), gtsam.Pose3(gtsam.Rot3.Rz(yaw), [0, 0, 0])
    for time in np.arange(0, 6, 0.1).tolist():
        seen = (tumbling(time) * mounting).transformTo(beacon)

        def factor(key, offset, seen=seen):
            return ResidualFactor(
                lambda x: (x * offset).transformTo(beacon) - seen, [key], [3.0] * 3
            )

        navigator.push("odometry", OdometrySample(time, tumbling(time)))
        navigator.push("finder", Measurement(time, "finder", factor))
    fused = navigator.finish()
    assert fused.calibration["finder.yaw"][0] == pytest.approx(yaw, rel=0.3)
    assert fused.tracking.navigation.verdict.level == level


@pytest.mark.parametrize(
    ("stated", "true", "name"),
    [
        ("angles = [0, 0.12, 0]", -0.12, "pitch"),
        ("position = [0.15, 0, 0]", -0.15, "lever_x"),
    ],
)
def test_an_imu_s_wrong_mounting_is_found_and_mended_for_the_next_run(
    fgnav, tmp_path, stated, true, name
):
    assert fgnav("simulate", "hall", "--no-report", "--out", tmp_path)[0] == 0
    file = tmp_path / "sources.toml"
    file.write_text(file.read_text().replace("[imu]", f"[imu]\n{stated}"))
    found = []
    for source, out in ((file, "a"), ("a/calibrated-sources.toml", "b")):
        assert fgnav("fuse", tmp_path / source, "--no-report", "--out", tmp_path / out)[0] == 0
        summary = io.read_summary(tmp_path / out / "summary.json")
        found.append(summary["calibration"][f"imu.{name}"]["value"])
    assert found == pytest.approx([true, 0], abs=0.25 * abs(true))
    assert summary["verdict"] == "sound"


def test_an_error_between_two_sensors_is_corrected_once(fgnav, tmp_path):
    assert fgnav("simulate", "campus", "--no-report", "--out", tmp_path)[0] == 0
    (tmp_path / "own.toml").write_text(
        '[odometry]\nfile = "truth.tum"\nposition_sigma = 0.02\nrotation_sigma = 0.005\n'
        '[start]\nposition = [6, 5, 0]\n[landmarks]\nfile = "sightings.csv"\n'
        'map = "map.geojson"\nbearing_sigma = 0.01\nrange_sigma = 0.05\n'
        "position = [0.2, 0.05, 0]\nangles = [0, 0, 0.03]\n"
    )
    found = []
    for source, out in (("own.toml", "a"), ("a/calibrated-sources.toml", "b")):
        assert fgnav("fuse", tmp_path / source, "--no-report", "--out", tmp_path / out)[0] == 0
        found.append(io.read_summary(tmp_path / out / "summary.json")["calibration"])
    yaws = [each["landmarks.yaw"]["value"] for each in found]
    assert yaws == pytest.approx([-0.03, 0], abs=0.006)
