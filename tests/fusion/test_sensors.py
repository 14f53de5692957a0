"""Receivers as they are, streams that fail, and what sensors find out about each other."""

import math
from dataclasses import replace

import gtsam
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from robots import Robot, write_recording
from scipy.signal import lfilter

from fgnav import fusion, io
from fgnav.factors import Odometry, check_jacobians
from fgnav.fusion import Fix, Measurement, Navigator, OdometrySample
from fgnav.fusion._receiver import Antenna
from fgnav.fusion._scatter import CORRELATION_TIME, Scatter
from fgnav.motion import OdometryModel
from fgnav.solvers import Smoother
from fgnav.solvers.internal import TermFactor, keep_past, restore_past

ALL = {"imu": 0, "wheels": 0, "fixes": 0}


def run(robot, change=lambda name, message: message, sources=None, **options):
    navigator = Navigator(sources or robot.sources(), threaded=False, **options)
    changed = [(name, change(name, message)) for name, message in robot.messages()]
    for name, message in sorted(changed, key=lambda row: row[1].time):
        navigator.push(name, message)
    fused = navigator.finish()
    return fused, fused.tracking.navigation


def of(source, change):
    return lambda name, message: change(message) if name == source else message


def largest_miss(robot, path, frame=None):
    true = [(frame or gtsam.Pose3()).between(robot.pose(t)).translation() for t in path.times]
    return np.linalg.norm((path.positions - true)[:, :2], axis=1).max()


@given(st.integers(0, 2**32))
def test_the_jacobians_of_a_fix_and_of_a_range(seed):
    rng, values = np.random.default_rng(seed), gtsam.Values()
    point, arm, lasting = rng.normal(size=(3, 3))
    for key, value in enumerate([gtsam.Pose3.Expmap(rng.normal(size=6)), rng.random(3)]):
        values.insert(key, value)
    term = Antenna(point, arm, lasting, 0.5 + rng.random(3), 1).rows
    check_jacobians(TermFactor(term, 3, 0, [1], name="a fix"), values)
    factor = Measurement.range(0, 5 * point, 2.0, 100.0, lever=arm).factor(0, gtsam.Pose3())
    check_jacobians(factor, values)
    true = np.linalg.norm(values.atPose3(0).transformFrom(arm) - 5 * point)
    assert factor.unwhitenedError(values) == pytest.approx([true - 2])


@pytest.mark.parametrize(("white", "lasting", "excess"), [(2, 0, 1), (0.3, 1.97, 1), (10, 0, 5)])
def test_a_receivers_error_is_split_by_its_own_fixes(white, lasting, excess):
    rng, times, scatter = np.random.default_rng(0), np.arange(0, 200, 0.2), Scatter()
    phi = math.exp(-0.2 / CORRELATION_TIME)
    slow = lfilter([(1 - phi**2) ** 0.5], [1, -phi], rng.normal(size=(len(times), 3)), axis=0)
    points = rng.normal(100 * np.sin(np.outer(times, [0.1, 0.13, 0])) + lasting * slow, white)
    found = [scatter.add(t, point, np.full(3, 2.0)) for t, point in zip(times, points, strict=True)]
    assert scatter.widening == pytest.approx(1 if excess == 1 else 3 * excess, rel=0.3)
    if excess == 1:
        _, whites, lastings = np.median(found, axis=0)[:, 0]
        assert white <= whites < 2 * white
        assert lastings == pytest.approx(lasting, abs=0.1)


def test_many_fixes_with_one_error_are_not_many_times_the_evidence():
    robot = Robot(0, 20, {"wheels": 0, "fixes": 0}, sigma=0.01)
    biased = of("fixes", lambda fix: Fix(fix.time, fix.position + np.array([1.5, -1, 0]), 2.0))
    _, result = run(robot, biased)
    error = gtsam.Pose3(result.online.poses[-1]).localCoordinates(
        robot.pose(result.online.times[-1])
    )
    assert np.linalg.norm(error[3:]) == pytest.approx(1.8, abs=0.3)
    assert 1.5**2 < result.online.covariances[-1][3, 3] < 2.5**2
    assert result.verdict.level == "sound"


@pytest.mark.parametrize("is_causal", [False, True])
def test_fixes_that_scatter_beyond_their_sigma_are_blamed_and_do_not_bend_the_wheels(
    tmp_path, is_causal
):
    file = write_recording(tmp_path, Robot(1, 30, {"wheels": 0, "fixes": 0}, sigma=6.0))
    rows = np.loadtxt(tmp_path / "fixes.csv", delimiter=",", skiprows=1) * [1, 1, 1, 1, 0.2]
    np.savetxt(tmp_path / "fixes.csv", rows, header="time x y z sigma")
    fused = fusion.fuse(io.read_sources(file, causal=is_causal), causal=is_causal)
    reasons = fused.tracking.navigation.verdict.reasons
    assert {reason.source for reason in reasons} == {"fixes"}
    assert any("among themselves" in reason.finding for reason in reasons)
    assert fused.calibration["wheels.scale"][0] == pytest.approx(1, abs=0.05)
    assert ("the sigma of fixes" in fused.looked_ahead) != is_causal


def test_an_imu_finds_its_heading_from_an_ordinary_receiver():
    robot = Robot(2, 45, {"imu": 0, "fixes": 0}, sigma=2.0, size=3)
    _, result = run(robot, rate=4)
    last = gtsam.Pose3(result.smoothed.poses[-1]).between(robot.pose(result.smoothed.times[-1]))
    assert (abs(last.rotation().yaw()) < 0.2, result.verdict.level) == (True, "sound")


@pytest.mark.parametrize(("late", "level"), [(0, "sound"), (0.2, "doubtful")])
def test_an_antennas_place_and_clock_are_found_and_serve_the_next_run(fgnav, tmp_path, late, level):
    robot, lever = Robot(3, 16, ALL, sigma=0.02), [0.6, 0.3, 0]
    file = write_recording(tmp_path, robot)
    times = np.arange(0.1, 15.7, 0.25)
    places = np.random.default_rng(0).normal(
        [robot.pose(t).transformFrom(lever) for t in times], 0.02
    )
    rows = np.c_[times + late, places, 0.02 + 0 * times]
    np.savetxt(tmp_path / "fixes.csv", rows, header="time x y z sigma")
    for source, out, expected in ((file, "a", level), ("a/calibrated-sources.toml", "b", "sound")):
        assert fgnav("fuse", tmp_path / source, "--no-report", "--out", tmp_path / out)[0] == 0
        summary = io.read_summary(tmp_path / out / "summary.json")
        assert summary["verdict"] == expected
        assert largest_miss(robot, io.read_trajectory(tmp_path / out / "trajectory.tum")) < 0.25
        if out == "a":
            for name, true in (("time_offset", -late), ("lever_x", 0.6), ("lever_y", 0.3)):
                found = summary["calibration"][f"fixes.{name}"]
                assert found["value"] == pytest.approx(true, abs=3 * found["sigma"])
                assert found["sigma"] < 0.15
    assert not any(name.startswith("fixes") for name in summary["calibration"])


def test_the_smoothed_path_keeps_the_clock_that_is_not_late():
    robot = Robot(3, 16, ALL, sigma=0.02)
    fused, result = run(
        robot, lambda name, m: m if name == "fixes" else m._replace(time=m.time + 0.1), lag=math.inf
    )
    assert fused.calibration["fixes.time_offset"][0] == pytest.approx(0.1, abs=0.02)
    assert (largest_miss(robot, result.smoothed) < 0.15, result.verdict.level) == (True, "sound")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (of("wheels", lambda m: m._replace(speed=0.45 * m.speed)), "a scale of 2.2"),
        (of("fixes", lambda m: m._replace(position=m.position[[1, 0, 2]])), "a turn_scale of -"),
    ],
)
def test_a_parameter_far_from_its_prior_is_a_reason(change, words):
    _, result = run(Robot(4, 15, {"wheels": 0, "fixes": 0}), change)
    assert words in result.verdict.reasons[0].finding


def test_odometry_that_restarts_loses_one_step():
    robot, states = Robot(5, 8, {"odometry": 0}), []
    navigator = Navigator(robot.sources(), threaded=False)
    for name, sample in robot.messages():
        origin = robot.pose(4 * (sample.time > 4))
        navigator.push(name, OdometrySample(sample.time, origin.between(robot.pose(sample.time))))
        states.append(navigator.state().odom_T_body.translation())
    fused = navigator.finish()
    path = fused.tracking.navigation.smoothed
    assert largest_miss(robot, path, robot.pose(path.times[0])) < 1
    assert np.linalg.norm(np.diff(states, axis=0), axis=1).max() < 1
    assert any("impossible steps" in text for text in fused.warnings)


def test_a_spike_in_the_wheels_is_bridged():
    robot = Robot(5, 8, {"wheels": 0})
    spike = of("wheels", lambda m: m._replace(speed=655.35) if 4 < m.time < 4.05 else m)
    fused, result = run(robot, spike)
    assert largest_miss(robot, result.smoothed, robot.pose(result.smoothed.times[0])) < 0.2
    assert any("impossible steps" in text for text in fused.warnings)


def test_a_frozen_imu_is_a_gap():
    robot = Robot(6, 12, ALL)
    stuck = next(m for name, m in robot.messages() if name == "imu" and m.time > 5)
    fused, result = run(
        robot, of("imu", lambda m: stuck._replace(time=m.time) if 5 < m.time < 9 else m)
    )
    assert (largest_miss(robot, result.smoothed) < 0.2, result.verdict.level) == (True, "sound")
    assert any("frozen" in text for text in fused.warnings)


@pytest.mark.parametrize(("is_lost", "seconds"), [(False, 6), (True, 8)])
def test_a_clock_that_steps_ahead_is_told_from_a_dropout(tmp_path, is_lost, seconds):
    robot, times = Robot(7, 9, {}), np.arange(0, 6, 0.05)
    stamps = times + 2 * (times > 3)
    poses = [robot.pose(t) for t in (stamps if is_lost else times)]
    rows = [[t, p.x(), p.y(), p.rotation().yaw()] for t, p in zip(stamps, poses, strict=True)]
    np.savetxt(tmp_path / "odometry.csv", rows, header="time x y yaw")
    sources = io.read_sources(tmp_path)
    assert sources.times[-1] == pytest.approx(seconds - 0.05)
    assert ("the steps of the clock" in sources.looked_ahead) != is_lost


def test_ranges_to_anchors_give_the_height(tmp_path):
    anchors = np.array([[0, 0, 0], [6, 0, 0], [3, 5, 0], [0, 5, 3], [6, 4, 3]])
    times = np.arange(0, 8, 0.2)
    places = np.c_[3 + np.cos(times), 2 + np.sin(times), 1.5 + np.sin(times / 2)]
    rows = [
        [t, i, np.linalg.norm(place - anchor)]
        for t, place in zip(times, places, strict=True)
        for i, anchor in enumerate(anchors)
    ]
    np.savetxt(tmp_path / "ranges.csv", rows, "%g", header="time landmark range")
    np.savetxt(tmp_path / "map.csv", np.c_[range(5), anchors], "%g", header="id x y height")
    (tmp_path / "sources.toml").write_text(
        '[landmarks]\nfile = "ranges.csv"\nmap = "map.csv"\nrange_sigma = 0.02\n'
        "[start]\nposition = [4, 2, 1.5]\n"
    )
    path = fusion.fuse(io.read_sources(tmp_path)).tracking.navigation.smoothed
    np.testing.assert_allclose(path.positions, places, atol=0.03)


@given(st.integers(0, 2**32), st.sampled_from([2, 5]))
def test_a_window_with_its_past_restored_equals_no_lag(seed, lag):
    def smoothed(lag):
        rng, smoother = np.random.default_rng(seed), Smoother(lag=lag, start=gtsam.Pose3())
        odometry = smoother.add(OdometryModel())
        if lag:
            keep_past(smoother)
        for time in range(20):
            step = gtsam.Pose3.Expmap(rng.normal([0, 0, 0, 1, 0, 0], 0.003))
            odometry.add(time, time + 1, Odometry(step, 0.1, 0.01))
            smoother.add_pose(time)
            smoother.commit()
            smoother.measure(Measurement.fix(time, rng.normal([time, 0, 0], 0.3), 0.3))
        size = smoother.estimator.export()[1].size()
        restore_past(smoother)
        smoother.estimator.solve()
        return smoother.smooth().poses, size

    (windowed, size), (whole, _) = smoothed(lag), smoothed(None)
    assert size < 11
    np.testing.assert_allclose(windowed, whole, atol=1e-3)


def test_an_imu_alone_adds_no_poses_to_those_that_were_asked_for(tmp_path):
    sources = io.read_sources(write_recording(tmp_path, Robot(1, 14, {"imu": 0, "fixes": 0})))
    times, frames = sources.times[:90], list(sources.frames())[:90]
    given = [entry for entry in sources.measurements if entry[0] <= times[-1]]
    fused = fusion.fuse(replace(sources, times=times, frames=frames.copy, measurements=given))
    np.testing.assert_array_equal(fused.tracking.navigation.smoothed.times, times)
