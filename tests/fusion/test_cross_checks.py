"""The verdict's comparisons of two sensors, and of a lens with its images."""

from dataclasses import replace

import drives
import gtsam
import numpy as np
import pytest
from worlds import CAMERA, cloud, path, record

from fgnav.errors import InputError
from fgnav.factors import Frame, Trajectory
from fgnav.fusion import Measurement, Sources, fuse
from fgnav.fusion._setup_check import find_axes
from fgnav.fusion.internal import ImuLog, WheelLog
from fgnav.solvers import Smoother
from fgnav.vision import VisualNavigator, navigate

SAMPLES, TIMES = np.arange(-2, 12, 0.01), np.arange(0, 8, 0.13)
AHEAD = gtsam.Pose3(gtsam.Rot3(np.array([[0.0, 0, 1], [-1, 0, 0], [0, -1, 0]])), [1.5, 0, 1])
MOUNTED = replace(CAMERA, body_T_camera=AHEAD)
TRUTH = Trajectory(TIMES, [(drives.pose(t) * AHEAD).matrix() for t in TIMES])
FRAMES = record(TRUTH, cloud(700, 0, (-70, -40, 0), (20, 70, 8)), camera=MOUNTED)
GYRO, ACCEL = drives.imu_readings(SAMPLES)


def fused_with(log, frames=FRAMES[:48]):
    seen, count = [(frame, ()) for frame in frames], len(frames)
    return fuse(Sources(TIMES[:count], np.arange(count), lambda: seen, camera=MOUNTED, logs=[log]))


@pytest.mark.parametrize(
    ("times", "gyro", "is_wrong"),
    [
        (SAMPLES, GYRO + 0.05, False),
        (SAMPLES + 1.6, GYRO, True),
        (SAMPLES, GYRO @ gtsam.Rot3.Rx(0.3).matrix(), True),
        (SAMPLES, 1.3 * GYRO, True),
        (SAMPLES, -GYRO, True),
    ],
)
def test_a_gyro_that_disagrees_with_the_camera_is_named(times, gyro, is_wrong):
    reasons = fused_with(ImuLog(times, gyro, ACCEL, {})).tracking.navigation.verdict.reasons
    assert any(reason.source == "imu" for reason in reasons) == is_wrong


@pytest.mark.parametrize("late", [0.35, 0.7, -0.5])
def test_an_imu_that_is_late_by_less_than_a_second_is_put_right(late):
    fused = fused_with(ImuLog(SAMPLES + late, GYRO, ACCEL, {}))
    assert fused.calibration["imu.time_offset"][0] == pytest.approx(-late, abs=0.02)
    assert fused.calibration["imu.turn_scale"][0] == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    ("late", "changes", "count"), [(0, 1, 0), (0.05, 1, 0), (1, 1, 1), (1, 0, 0)]
)
def test_late_fixes_on_a_straight_road_show_only_if_the_speed_changes(late, changes, count):
    def travelled(t):
        return 15 * t + changes * 12 * np.sin(0.3 * t)

    times, rolled = np.arange(0, 60, 0.5), np.arange(0, 60, 0.1)
    points = np.outer(travelled(times), [0.6, 0.8, 0])
    points += np.random.default_rng(0).normal(0, 0.5, points.shape)
    wheels = WheelLog(rolled, np.outer(np.diff(travelled(rolled)), [1.03, 0]), {})
    fixes = [(t, Measurement.fix(t, p, 0.5)) for t, p in zip(times + late, points, strict=True)]
    seen = [(Frame(t, [], []), ()) for t in times]
    sources = Sources(times, np.arange(len(times)), lambda: seen, logs=[wheels], measurements=fixes)
    fused = fuse(sources)
    assert "fixes.lever_y" not in fused.calibration  # nothing measures the heading
    reasons = fused.tracking.navigation.verdict.reasons
    findings = [reason.finding for reason in reasons if "added to their times" in reason.finding]
    assert len(findings) == count
    assert all(float(text.split()[4]) == pytest.approx(-1, abs=0.15) for text in findings)


@pytest.mark.parametrize(("scale", "doubted"), [(0.5, True), (1.1, False), (2, True)])
def test_a_calibration_for_images_of_another_size_is_noticed(scale, doubted):
    frames = record(path([[0, 0, 0, 0, 0, 0.5]] * 5), cloud())
    camera = replace(CAMERA, cx=scale * CAMERA.cx, cy=scale * CAMERA.cy, size=None)
    assert ("principal point" in str(navigate(VisualNavigator(camera), frames).verdict)) == doubted


def test_fixes_from_before_the_first_pose_get_one_warning():
    smoother = Smoother(start=gtsam.Pose3())
    for time in range(5):
        smoother.measure(Measurement.fix(time, [0, 0, 0], 1))
    smoother.add_pose(4)
    smoother.commit()
    assert smoother.warnings == ["fixes: measurements older than the poses are set aside: 4"]
    assert (smoother.used["fixes"], smoother.set_aside["fixes"]) == (1, 4)


@pytest.mark.parametrize(
    ("axes", "gain", "late", "words"),
    [
        ([1, 1, 1], 1, 0, None),
        ([0, 0, 1], 1, 0, None),
        ([1, 1, 1], 1.3, 0, "1.30 times"),
        ([0, 0, 1], 1.3, 0, "1.30 times"),
        ([1, 1, 1], 1, 0.3, "the clocks"),
        ([1, 1, 1], [1, 1, -1], 0, "the signs"),
        ([1, 1, 1], 57.3, 0, "deg/s"),
    ],
)
def test_a_failed_search_for_the_axes_tells_disagreement_from_few_turns(axes, gain, late, words):
    rates = np.sin(np.outer(SAMPLES, [1, 1.7, 2.3])) * axes * 0.3
    poses = [gtsam.Pose3()]
    for rate in (rates[1:] + rates[:-1]) / 2:
        poses.append(poses[-1] * gtsam.Pose3.Expmap([*0.01 * rate, 0, 0, 0]))
    # Tracking restarts half way, which is no fault of the gyro.
    poses[700:] = [gtsam.Pose3(gtsam.Rot3.Rx(2), [0, 0, 0]) * pose for pose in poses[700:]]
    seen = Trajectory(SAMPLES, [pose.matrix() for pose in poses])
    _, found, reasons = find_axes(ImuLog(SAMPLES + late, rates * gain, ACCEL, {}), [seen])
    assert [words in str(reason) for reason in reasons] == [True] * bool(words)
    assert ("disagree" in found) == bool(words)


def test_a_gyro_in_degrees_is_refused_or_doubted():
    seen, log = [(frame, ()) for frame in FRAMES[:24]], ImuLog(SAMPLES, np.degrees(GYRO), ACCEL, {})
    sources = Sources(TIMES[:24], np.arange(24), lambda: seen, camera=MOUNTED, logs=[log])
    with pytest.raises(InputError, match=r"look like deg/s.* of the camera"):
        fuse(sources)
    wheels = WheelLog(SAMPLES, np.c_[0.05 + 0 * GYRO[1:, :2], 0.01 * GYRO[1:, 2]], {})
    with pytest.raises(InputError, match="57 times those of the wheels"):
        fuse(replace(sources, logs=[log, wheels]))
    fused = fuse(replace(sources, logs=[replace(log, has_axes=False)]))
    assert "look like deg/s" in str(fused.tracking.navigation.verdict)


@pytest.mark.parametrize(("baseline", "doubted"), [(0.5, False), (150, True)])
def test_a_baseline_in_millimetres_is_doubted(baseline, doubted):
    right = replace(MOUNTED, body_T_camera=AHEAD * gtsam.Pose3(gtsam.Rot3(), [baseline, 0, 0]))
    seen = [(frame, ()) for frame in FRAMES[:4]]
    sources = Sources(TIMES[:4], np.arange(4), lambda: seen, camera=MOUNTED, rig=(MOUNTED, right))
    assert ("baseline of 150 m" in str(fuse(sources).tracking.navigation.verdict)) == doubted


def test_each_run_of_refused_fixes_gets_one_warning_with_its_distance():
    smoother = Smoother(start=gtsam.Pose3())
    smoother.add_pose(0)
    for x in (0, 15, 17, 16, 0, 20, 0):
        smoother.measure(Measurement.fix(0, [x, 0, 0], 0.1))
        smoother.commit()
    assert [text.partition(" s: ")[2] for text in smoother.warnings] == [
        "it and 2 more in a row, until 0.000 s, contradict the estimate by up to 17 m",
        "it contradicts the estimate by 20 m",
    ]


@pytest.mark.parametrize("gain", [0.5, 1.0])
def test_an_imu_that_feels_too_little_gravity_is_named(gain):
    verdict = fused_with(ImuLog(SAMPLES, GYRO, gain * ACCEL, {})).tracking.navigation.verdict
    assert ("as if the body were falling" in str(verdict)) == (gain < 1)
