"""The live navigator: what its results may and may not depend on, and how it starts."""

import math
import threading
from dataclasses import replace
from itertools import pairwise

import gtsam
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from robots import Robot, write_recording

from fgnav import fusion, io
from fgnav.errors import InputError, NoAnswerError
from fgnav.fusion import Fix, ImuSample, Measurement, Navigator, WheelSample
from fgnav.motion import ImuModel, WheelModel
from fgnav.solvers import SensorModel, Smoother

MIXES = [
    ("imu", "wheels", "fixes"),
    ("imu", "fixes"),
    ("wheels", "fixes", "fixes2"),
    ("odometry", "wheels"),
    ("camera", "imu"),
    ("camera", "wheels", "fixes"),
]


@st.composite
def robots(draw, mixes=MIXES):
    since = {name: draw(st.sampled_from([0, 0, 0.3, 1.1])) for name in draw(st.sampled_from(mixes))}
    return Robot(draw(st.integers(0, 10**6)), 3.0, since)


def run(sources, messages, **options):
    """The result, and the state after each message."""
    navigator, states = Navigator(sources, **{"threaded": False, **options}), []
    for name, message in messages:
        navigator.push(name, message)
        states.append(navigator.state())
    return navigator.finish(), states


def numbers(state):
    poses = state.world_T_body.matrix(), state.odom_T_body.matrix()
    return np.concatenate([*map(np.ravel, (*poses, state.velocity, state.covariance))])


def assert_same(a, b, atol=0.0):
    a, b = a.tracking.navigation, b.tracking.navigation
    for one, other in ((a.online, b.online), (a.smoothed, b.smoothed)):
        np.testing.assert_allclose(one.times, other.times, atol=atol, rtol=0)
        np.testing.assert_allclose(one.poses, other.poses, atol=max(atol, 1e-9), rtol=0)


def misses(robot, times, poses):
    pairs = zip(times, poses, strict=True)
    return np.array([robot.pose(time).range(gtsam.Pose3(pose)) for time, pose in pairs])


def largest_jump(states):
    """How much farther the body moved in odom than its speed explains, and how fast it turned."""
    steps = [(a, b, a.odom_T_body.between(b.odom_T_body)) for a, b in pairwise(states)]
    speed = max(np.linalg.norm(state.velocity) for state in states)
    shift = max(
        np.linalg.norm(s.translation()) - 2 * speed * (b.time - a.time) for a, b, s in steps
    )
    turns = [
        np.linalg.norm(gtsam.Rot3.Logmap(s.rotation())) / (b.time - a.time) for a, b, s in steps
    ]
    return shift, max(turns)


@settings(max_examples=8)
@given(robot=robots(), cut=st.floats(0.5, 2.5))
def test_what_arrives_later_changes_no_state(robot, cut):
    other = replace(robot, seed=robot.seed + 1)
    before = [row for row in robot.messages() if row[1].time <= cut]
    after = [row for row in other.messages() if cut < row[1].time < cut + 0.3]
    (one, states), navigator = run(robot.sources(), robot.messages()), None
    poses = []
    navigator = Navigator(robot.sources(), threaded=False, on_pose=poses.append)
    for (name, message), state in zip(before, states, strict=False):
        navigator.push(name, message)
        np.testing.assert_allclose(numbers(navigator.state()), numbers(state), atol=1e-9)
    for row in after:
        navigator.push(*row)
    online = one.tracking.navigation.online
    for pose in (pose for pose in poses if pose.time <= cut):
        np.testing.assert_allclose(
            pose.world_T_body.matrix(), online.at([pose.time]).poses[0], atol=1e-9
        )


@settings(max_examples=8)
@given(robot=robots(), random=st.randoms(use_true_random=True))
def test_the_orders_of_arrival_and_of_registration_change_nothing(robot, random):
    shuffled = sorted(robot.messages(), key=lambda row: row[1].time + random.uniform(0, 0.1))
    sources = robot.sources()
    random.shuffle(sources)
    found = run(sources, shuffled, buffer=0.1)[0]
    assert_same(found, run(robot.sources(), robot.messages(), buffer=0.1)[0])
    assert not any(found.dropped.values())


@settings(max_examples=5)
@given(robot=robots(MIXES[:3]))
def test_pushing_equals_a_causal_fuse(robot, tmp_path_factory):
    file = write_recording(tmp_path_factory.mktemp("robot"), robot)
    navigator = io.open_navigator(file, threaded=False, buffer=0)
    for row in robot.messages():
        navigator.push(*row)
    fused = fusion.fuse(io.read_sources(file, causal=True), causal=True)
    assert_same(navigator.finish(), fused, atol=1e-6)
    assert fused.looked_ahead == ()


@pytest.mark.parametrize(
    ("since", "lag"),
    [
        ({"imu": 0, "wheels": 0, "fixes": 6}, 2),
        ({"wheels": 0, "fixes": 0, "imu": 4}, 3),
        ({"wheels": 0, "imu": 3, "fixes": 6}, None),
        ({"imu": 0, "fixes": 3}, None),
        ({"fixes": 0, "imu": 3}, None),
        ({"imu": 0, "fixes": 0, "wheels": 4}, None),
        ({"imu": 0, "imu2": 1, "wheels": 0, "wheels2": 2, "fixes": 0}, None),
        ({"odometry": 0, "odometry2": 1, "fixes": 5}, 3),
        ({"camera": 0, "fixes": 4}, None),
        ({"camera": 0, "fixes": 4}, 3),
        ({"camera": 0, "wheels": 3, "fixes": 6}, None),
        ({"camera": 0, "imu": 2, "fixes": 6}, None),
        ({"wheels": 0, "imu": 0, "fixes": 0, "camera": 5}, None),
    ],
    ids=str,
)
def test_sensors_come_up_in_any_order_and_odom_never_jumps(since, lag):
    robot = Robot(1, 16 if since == {"imu": 0, "fixes": 3} else 11, since)
    fused, states = run(robot.sources(), robot.messages(), lag=lag)
    path, last = fused.tracking.navigation.smoothed, states[-1]
    assert (fused.tracking.navigation.verdict.level, any(fused.dropped.values())) == (
        "sound",
        False,
    )
    assert path.times[0] < 2.4
    assert path.times[-1] > 10.7
    known = path.times > (0 if {"wheels", "camera", "odometry"} & since.keys() else since["fixes"])
    assert misses(robot, path.times[known], path.poses[known]).max() < 0.6
    error = last.world_T_body.localCoordinates(robot.pose(last.time))
    assert np.linalg.norm(error[3:]) < 0.2
    assert error @ np.linalg.solve(last.covariance, error) < 30
    assert np.linalg.norm(last.velocity) == pytest.approx(robot.at(robot.speed, last.time), abs=0.3)
    assert (states[0].is_placed, last.is_placed) == (False, True)
    assert max(a.world_T_body.range(b.world_T_body) for a, b in pairwise(states)) > 100
    shift, turn_rate = largest_jump(states)
    assert shift < 1e-3
    assert turn_rate < 3


@pytest.mark.parametrize("stops", ["imu", "wheels", "camera"])
def test_the_path_goes_on_when_a_sensor_stops(stops):
    robot = Robot(2, 9, {stops: 0, "wheels": 0, "fixes": 0})
    messages = [(name, each) for name, each in robot.messages() if name != stops or each.time < 4]
    fused, _ = run(robot.sources(), messages)
    path = fused.tracking.navigation.smoothed
    assert path.times[-1] > 8.6
    assert misses(robot, path.times, path.poses).max() < 0.5
    assert any(text.startswith(stops) for text in fused.warnings)


def test_bad_and_late_messages_are_counted_and_cost_nothing_else():
    robot = Robot(3, 3, {"imu": 0, "wheels": 0, "fixes": 0})
    good, still = robot.messages(), ([0, 0, 0], [0, 0, 9.8])
    bad = [
        ("imu", ImuSample(1.0, [math.nan, 0, 0], [0, 0, 9.8])),
        ("imu", ImuSample(math.nan, *still)),
        ("imu", ImuSample(0.1, *still)),
        ("imu", ImuSample(1e9, *still)),
        ("imu", WheelSample(1.0, 1.0)),
        ("wheels", WheelSample(1.0, math.inf)),
        ("wheels", "fast"),
        ("fixes", Fix(1.0, [0, 0], 1)),
        ("fixes", fusion.GeodeticFix(1.0, 0, 0, 0)),
    ]
    found = run(robot.sources(), good[:120] + bad + good[120:])[0]
    assert found.dropped == {"imu": 5, "wheels": 2, "fixes": 2}
    assert "imu: 1 dropped; it came after a later sample" in found.warnings
    assert_same(found, run(robot.sources(), good)[0])


def test_threads_give_the_same_path_from_any_thread():
    robot = Robot(4, 3, {"imu": 0, "wheels": 0, "fixes": 0})
    navigator = Navigator(robot.sources(), buffer=10)

    def driver(own):
        for name, message in robot.messages():
            if name == own:
                navigator.push(name, message)
                assert navigator.state() is not None

    threads = [threading.Thread(target=driver, args=[name]) for name in robot.since]
    for step in ("start", "join"):
        for thread in threads:
            getattr(thread, step)()
    assert_same(navigator.finish(), run(robot.sources(), robot.messages())[0])
    with pytest.raises(InputError, match="has finished"):
        navigator.push(*robot.messages()[0])


def test_a_stalled_estimator_holds_up_nothing_and_frames_are_skipped():
    robot, began, resume = (
        Robot(5, 16, {"camera": 0, "wheels": 0}),
        threading.Event(),
        threading.Event(),
    )

    def stall(pose):
        began.set()
        assert resume.wait(120)

    navigator, messages = Navigator(robot.sources(), buffer=0, on_pose=stall), robot.messages()
    first = next(index for index, (name, _) in enumerate(messages) if name == "camera") + 1
    for row in messages[:first]:
        navigator.push(*row)
    assert began.wait(120)
    for row in messages[first:]:
        navigator.push(*row)
    state = navigator.state()
    assert state.age > 15
    assert max(navigator._waiting.values()) <= len(messages)
    resume.set()
    fused = navigator.finish()
    assert (fused.dropped["camera"] > 20, fused.dropped["wheels"]) == (True, 0)
    assert any("behind" in text for text in fused.warnings)
    times = fused.tracking.navigation.smoothed.times
    assert fused.tracking.navigation.smoothed.positions[-1] == pytest.approx(
        robot.pose(times[0]).between(robot.pose(times[-1])).translation(), abs=1.0
    )


def test_a_fault_in_a_thread_reaches_the_caller():
    class Broken(fusion.Source):
        def add(self, smoother, message):
            raise ZeroDivisionError

    navigator = Navigator([Broken()])
    navigator.push("broken", WheelSample(0, 0))
    with pytest.raises(ZeroDivisionError):
        navigator.finish()


def test_what_a_navigator_refuses():
    with pytest.raises(InputError, match="two sources are named 'imu'"):
        Navigator([fusion.Imu(), fusion.Imu()])
    navigator = Navigator([fusion.Imu(), fusion.Fixes()], threaded=False)
    assert navigator.state() is None
    with pytest.raises(InputError, match="there are imu, fixes"):
        navigator.push("gps", Fix(0, [0, 0, 0]))
    with pytest.raises(NoAnswerError):
        navigator.finish()


def test_a_receiver_that_never_came_up_is_a_reason():
    robot = Robot(0, 2, {"wheels": 0})
    verdict = run([*robot.sources(), fusion.Fixes()], robot.messages())[
        0
    ].tracking.navigation.verdict
    assert "in a frame of its own" in str(verdict)


def test_an_imus_axes_are_found_on_the_way():
    robot, turn = (
        Robot(1, 16, {"imu": 0, "wheels": 0, "fixes": 0}),
        gtsam.Rot3.RzRyRx(np.pi / 2, 0, np.pi),
    )
    messages = [
        (
            name,
            ImuSample(m.time, turn.unrotate(m.gyro), turn.unrotate(m.accel))
            if name == "imu"
            else m,
        )
        for name, m in robot.messages()
    ]
    fused, _ = run([fusion.Imu(find_axes=True), fusion.Wheels(), fusion.Fixes()], messages)
    assert any(
        "its +y is up, and the motion shows that its -x is ahead" in w for w in fused.warnings
    )
    assert fused.tracking.navigation.verdict.level == "sound"
    assert np.abs(fused.imu_biases[-1, 1:]).max() < 0.1


@pytest.mark.parametrize(("lag", "rest"), [(None, 0), (4, 0), (4, 12)])
def test_a_late_first_fix_places_a_bare_smoothers_path(lag, rest):
    """With `rest`, the first fixes find the robot still at the origin, and so agree with it."""

    def run_by(time):
        time = np.maximum(time - rest, 0)
        return 2 * (time - np.sin(time))

    smoother, ahead = Smoother(lag=lag), np.array([np.cos(2.5), np.sin(2.5), 0])
    imu, wheels, times = (
        smoother.add(ImuModel()),
        smoother.add(WheelModel()),
        np.arange(0, 31, 0.02),
    )
    speeding_up = 2 * np.sin(np.maximum(times - rest, 0))
    imu.add(times, np.zeros((len(times), 3)), np.c_[speeding_up, 0 * times, 9.80665 + 0 * times])
    for time in np.arange(0, 30, 0.5).tolist():
        wheels.add(time, time + 0.5, run_by(time + 0.5) - run_by(time), turn=0.0)
        if time >= 10:
            smoother.measure(Measurement.fix(time, ahead * (run_by(time) - run_by(10)), 0.3))
        key = smoother.add_pose(time).key
        smoother.commit()
    assert smoother.pose(key).translation() == pytest.approx(
        ahead * (run_by(29.5) - run_by(10)), abs=0.2
    )
    assert smoother.trajectory().positions[0] == pytest.approx(-ahead * run_by(10), abs=0.5)
    assert (smoother.used["fixes"], smoother.verdict().level) == (40, "sound")


def test_the_tightest_tolerance_holds_in_any_order():
    class Declares(SensorModel):
        def __init__(self, *sigmas):
            self._own = {"x": np.repeat(sigmas, 3)}

        def tolerances(self):
            return self._own

    for order in (list, reversed):
        smoother = Smoother()
        for model in order([Declares(0.001, 2), Declares(0.1, 1)]):
            smoother.add(model)
        smoother.add_pose(0)
        smoother.commit()
        assert smoother.estimator.relinearize_threshold["x"].tolist() == [0.001] * 3 + [1] * 3


@pytest.mark.parametrize("seed", [152, 3480])
def test_a_fix_gets_no_pose_of_its_own_that_the_wheels_cannot_yet_reach(seed):
    robot = Robot(seed, 3.0, {"camera": 0, "wheels": 1.1, "fixes": 0})
    fused = run(robot.sources(), robot.messages())[0]
    path = fused.tracking.navigation.smoothed
    assert not any(fused.dropped.values())
    assert misses(robot, path.times, path.poses).max() < 0.3
