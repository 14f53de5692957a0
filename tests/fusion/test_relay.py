"""A navigator takes over from another while the robot drives."""

from itertools import pairwise

import gtsam
import numpy as np
import pytest

from fgnav.fusion import (
    Fix,
    Fixes,
    Imu,
    ImuSample,
    Listener,
    Odometer,
    OdometrySample,
    Wheels,
    WheelSample,
)
from fgnav.fusion.internal import Leg, Relay

WORLD = gtsam.Pose3(gtsam.Rot3.Rz(2), [100, 50, 0])


def true_pose(time):
    return gtsam.Pose3.Expmap(time * np.array([0, 0, 0.3, 2, 0, 0]))


class Poses(Listener):
    def __init__(self):
        self.times = []

    def on_pose(self, progress):
        self.times.append(progress.estimate.time)
        self.last = progress.estimate.world_T_body.matrix(), progress.path().poses[-1]


@pytest.mark.parametrize(("before", "after"), [(False, False), (False, True), (True, True)])
def test_odom_goes_on_and_the_paths_are_joined(before, after):
    """With or without fixes, before and after."""
    has_fixes, states, poses = {}, [], Poses()
    relay = Relay(lambda leg: has_fixes.pop(leg))
    for step in range(241):
        if step in (0, 100):
            fixes = [Fixes()] * (after if step else before)
            relay.add(leg := Leg([Wheels(), *fixes], [poses], threaded=False, buffer=0))
            has_fixes[leg] = fixes
        time = step / 20
        for leg, fixes in has_fixes.items():
            leg.navigator.push("wheels", WheelSample(time, 2.0, 0.3))
            if fixes and step % 10 == 0:
                leg.navigator.push("fixes", Fix(time, (WORLD * true_pose(time)).translation(), 0.1))
        states.append(relay.state(time))
    world, first = WORLD if after else gtsam.Pose3(), states[20].odom_T_body
    assert relay.current is leg
    for state in states[20:]:
        assert first.between(state.odom_T_body).equals(true_pose(state.time - 1), 0.02)
    assert states[-1].world_T_body.equals(world * true_pose(12), 0.01)
    assert poses.times == pytest.approx(np.arange(len(poses.times)) / 10)
    assert poses.last[0] == pytest.approx(poses.last[1], abs=0.01)
    if not after:  # what was not known at the hand-over stays so
        assert np.all(np.diff([state.covariance[3:, 3:].trace() for state in states[20::20]]) > 0)
    ((fused, _),) = relay.finish()
    path = fused.tracking.navigation.smoothed
    assert path.times == pytest.approx(np.arange(121) / 10)
    truth = np.array([(world * true_pose(time)).matrix() for time in path.times])
    assert path.poses == pytest.approx(truth, abs=0.01)


@pytest.mark.parametrize("has_imu", [False, True])
def test_a_body_that_is_not_level(has_imu):
    """It begins rolled and goes on to pitch. An IMU that comes later levels the whole path."""
    start, twist = gtsam.Pose3(gtsam.Rot3.Rx(0.8), np.zeros(3)), np.array([0, 0.2, 0.1, 1, 0, 0])
    sources, states = {}, []
    relay = Relay(sources.pop)
    for step in range(401):
        if step in (0, 150):
            own = [Odometer(), *[Imu()] * (has_imu and step > 0)]
            relay.add(leg := Leg(own, [], threaded=False, buffer=0))
            sources[leg] = own
        pose = start.expmap((time := step / 50) * twist)
        force = np.cross(twist[:3], twist[3:]) + pose.rotation().unrotate([0, 0, 9.81])
        for leg, own in sources.items():
            if len(own) > 1:
                leg.navigator.push("imu", ImuSample(time, twist[:3], force))
            leg.navigator.push("odometry", OdometrySample(time, pose))
        states.append(relay.state(time).odom_T_body)
    steps = [gtsam.Pose3.Logmap(a.between(b)) for a, b in pairwise(states[5:])]
    assert np.abs(steps).max() < 0.04
    path = relay.finish()[0][0].tracking.navigation.smoothed
    first = gtsam.Pose3(path.poses[0])
    assert first.between(gtsam.Pose3(path.poses[-1])).equals(start.between(pose), 0.02)
    up = start.rotation().unrotate([0, 0, 1]) if has_imu else [0, 0, 1]
    assert (*path.poses[0, 2, :3], *path.positions[0]) == pytest.approx((*up, 0, 0, 0), abs=0.02)
