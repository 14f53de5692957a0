"""The node itself, between a publisher and a subscriber on `rclpy`."""

import json
import subprocess
import sys

import bag_files as bags
import gtsam
import numpy as np
import pytest
import ros_robot
from bag_files import ns
from box_worlds import FLOOR, WALLS, cast, mounted

from fgnav import io

RADIUS, TURN = 5.0, 0.2  # of the circle that it drives, and rad/s
FOOT_T_BASE = gtsam.Pose3(gtsam.Rot3(), [0, 0, 0.3])
ROLLED = gtsam.Pose3(gtsam.Rot3.Rx(np.pi), np.zeros(3))


def require(**options):
    if obstacle := ros_robot.obstacle(**options):
        pytest.skip(obstacle)


def true_pose(seconds):
    return gtsam.Pose3.Expmap(seconds * np.array([0, 0, TURN, RADIUS * TURN, 0, 0]))


def imu(seconds):
    """It hangs upside down."""
    return bags.imu(ns(seconds), [0, 0, -TURN], [0, -RADIUS * TURN**2, -9.81])


def seconds_of(message):
    stamp = message["header"]["stamp"]
    return (stamp["sec"] * 10**9 + stamp["nanosec"] - bags.START) / 1e9


def pose_of(stated):
    place, turn = stated.values()
    return gtsam.Pose3(gtsam.Rot3.Quaternion(*map(turn.get, "wxyz")), [*map(place.get, "xyz")])


def edges(heard):
    """Each time's transforms, by their two frames."""
    found = {}
    for each in (each for message in heard["/tf"] for each in message["transforms"]):
        frames = each["header"]["frame_id"], each["child_frame_id"]
        found.setdefault(round(seconds_of(each), 3), {})[frames] = pose_of(each["transform"])
    return found


def statuses(heard, name):
    every = (each for message in heard["/diagnostics"] for each in message["status"])
    return [(ord(x["level"]), x["message"]) for x in every if x["name"] == f"fgnav: {name}"]


def test_a_rover_is_followed_through_its_drivers_troubles(tmp_path):
    """The odometry stops for 2 s, and restarts at its origin. Then the IMU slows down."""
    require()
    mounts = ("base_footprint", "base_link", FOOT_T_BASE), ("base_link", "imu", ROLLED)
    imu_times = [*np.arange(0, 7, 0.02), *np.arange(7, 10, 0.05)]
    messages = [
        bags.tf(0, *mounts),
        *map(imu, imu_times),
        *(bags.odometry(ns(t), true_pose(t)) for t in np.arange(0, 3, 0.05)),
        ("/odom", "nav_msgs/Odometry", ns(3), None),
        *(bags.odometry(ns(t), true_pose(t - 5)) for t in np.arange(5, 10, 0.05)),
        ("/imu", "sensor_msgs/Imu", ns(1.51), b"\0\1\0\0" + b"\xff" * 40),
        ("", "wait", ns(2), b"sound"),
        ("", "wait", ns(4.9), b"silent for"),
        ("", "wait", ns(6), b"has restarted"),
        ("", "wait", ns(9.5), b"changed from 50 Hz"),
        bags.imu(ns(1.53), [np.nan, 0, 0], [0, 0, 9]),
    ]
    heard = ros_robot.play(tmp_path, ros_robot.timed(messages), best_effort=["/imu"])
    assert heard["code"] == 130
    assert "imu: /imu, 50 Hz\nwheels: /odom, 20 Hz\nthe body is base_link" in heard["output"]

    odometry, last = heard["/fgnav/odometry"], heard["/fgnav/pose"][-1]
    assert [seconds_of(each) for each in odometry] == pytest.approx(imu_times, abs=1e-9)
    frames = odometry[-1]["header"]["frame_id"], odometry[-1]["child_frame_id"]
    assert (*frames, last["header"]["frame_id"]) == ("odom", "base_link", "map")
    linear, angular = odometry[-1]["twist"]["twist"].values()
    assert [*linear.values(), angular["z"]] == pytest.approx([1, 0, 0, TURN], abs=0.05)
    places = [pose_of(each["pose"]["pose"]).translation() for each in odometry]
    assert np.linalg.norm(np.diff(places, axis=0), axis=1).max() < 0.1
    pose, covariance = pose_of(last["pose"]["pose"]), last["pose"]["covariance"].reshape(6, 6)
    assert pose.equals(true_pose(seconds_of(last)), 0.15)
    assert np.all(np.linalg.eigvalsh(covariance) > 0)
    chain = edges(heard)[round(seconds_of(last), 3)]
    assert (chain["map", "odom"] * chain["odom", "base_footprint"] * FOOT_T_BASE).equals(pose, 1e-9)

    of_wheels, of_imu = statuses(heard, "/odom"), statuses(heard, "/imu")
    assert any(level == 2 and text.startswith("silent") for level, text in of_wheels)
    assert (1, "its publisher has restarted") in of_wheels
    assert any(level == 1 and "changed from 50 Hz to" in text for level, text in of_imu)
    assert (0, "sound") in statuses(heard, "verdict")
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert summary["dropped"] == {"imu": 2, "wheels": 0}
    assert "/imu: 1 set aside; it is malformed" in summary["warnings"]
    assert len(np.loadtxt(tmp_path / "out/live.csv", skiprows=1, delimiter=",")) == len(imu_times)


def test_beside_another_owner_of_odom_with_a_clock_that_jumps_back(tmp_path):
    """After the jump a receiver comes up. Filters and fgnav's own topics are never taken."""
    require()
    theirs, events = gtsam.Pose3(gtsam.Rot3.Rz(1), [7, 8, 0]), []
    for wall, seconds in zip(
        np.arange(0, 9, 0.05), [*np.arange(50, 52.49, 0.05), *np.arange(0, 6.49, 0.05)], strict=True
    ):
        own, stamp = true_pose(seconds), ns(seconds)
        moved = bags.tf(stamp, ("odom", "base_link", theirs * own), topic="/tf")
        messages = [("/clock", "rosgraph_msgs/Clock", stamp, {}), bags.odometry(stamp, own), moved]
        messages += [bags.odometry(stamp, theirs, x) for x in ("/odometry/filtered", "/fgnav/old")]
        if 1.5 < seconds < 50:
            east, north, _ = np.degrees(own.translation() / 6378137)
            messages.append(bags.fix(stamp, [north * 1.00674, 10 + east, 0], 0.02))
        events += [(wall, *each) for each in messages]
    events += [(wall, "", "wait", 0, b"sound") for wall in (2.2, 3.9)]
    events.append((6.5, "", "wait", 0, b"fgnav: /fix"))
    network = {"ROS_DOMAIN_ID": "7", "ROS_LOCALHOST_ONLY": "1"}
    heard = ros_robot.play(
        tmp_path, events, "--no-report", unwanted=["/fgnav/old"], late=["/fix"], **network
    )
    assert "the clock has jumped back, so the estimate starts over" in heard["output"]
    assert "/odometry/filtered is not used: a filter may" in heard["output"]

    chains, last = edges(heard), heard["/fgnav/pose"][-1]
    assert {frames for chain in chains.values() for frames in chain} == {("map", "odom")}
    pose = chains[time := round(seconds_of(last), 3)]["map", "odom"] * theirs * true_pose(time)
    assert pose.equals(pose_of(last["pose"]["pose"]), 0.02)
    assert seconds_of(heard["/diagnostics"][-1]) == pytest.approx(6.45)
    before, after = (io.read_trajectory(tmp_path / f"out/trajectory{x}.tum") for x in ("-1", ""))
    assert before.times[0] - 1.7e9 == pytest.approx(50, abs=0.11)
    truth = [true_pose(time - 1.7e9).translation() for time in after.times]
    assert after.times[[0, -1]] - 1.7e9 == pytest.approx([0, 6.4], abs=0.11)
    assert after.positions - after.positions[0] == pytest.approx(truth - truth[0], abs=0.08)
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert (summary["used"]["fixes"] > 80, summary["origin"][1]) == (True, pytest.approx(10, 1e-4))


def test_with_nothing_to_hear_it_says_so(tmp_path):
    require(with_peer=False)
    command = [sys.executable, "-m", "fgnav", "live", "ros2", "--seconds", "0.3", "--out", tmp_path]
    variables = {"ROS_DOMAIN_ID": "9", "ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST"}
    done = subprocess.run(
        [*ros_robot.ISOLATED, *command],
        env=ros_robot.environment(**variables, RMW_IMPLEMENTATION="rmw_zenoh_cpp"),
        capture_output=True,
        text=True,
    )
    assert done.returncode == 3
    assert "no sensor on domain 9; RMW_IMPLEMENTATION is rmw_zenoh_cpp" in done.stderr


def test_a_stopped_node_goes_on_from_its_checkpoint(tmp_path):
    require()
    for first in (0, 3):
        times = np.arange(first, first + 3, 0.05)
        messages = [bags.odometry(ns(time), true_pose(time)) for time in times]
        events = ros_robot.timed(messages)
        assert ros_robot.play(tmp_path, events, "--resume", "--no-report")["code"] == 130
    path = io.read_trajectory(tmp_path / "out/trajectory.tum")
    assert np.ptp(path.times) > 5.5
    assert gtsam.Pose3(path.poses[-1]).equals(true_pose(np.ptp(path.times)), 0.2)
    assert (tmp_path / "out/live-1.csv").exists()


def test_a_map_is_saved_and_the_next_node_finds_itself_in_it(tmp_path):
    require()
    camera, room = mounted(), [FLOOR, *WALLS]
    lens = camera.matrix, camera.size, "/eye/camera_info", "eye"

    def drive(first):
        messages = [bags.tf(0, ("base_link", "eye", camera.body_T_camera))]
        for step in range(40):
            image, depth = cast(
                camera, gtsam.Pose3(gtsam.Pose2(first + step / 20, 0, 0.9)).matrix(), room
            )
            messages += [
                bags.camera_info(stamp := ns(step / 10), *lens),
                bags.image(stamp, image, "/eye/image_rect", "eye"),
                bags.image(stamp, np.uint16(1000 * depth), "/eye/depth", "eye", "16UC1"),
            ]
        return ros_robot.timed(messages)

    file = tmp_path / "room.map"
    for first, flag in ((0, "--save-map"), (1, "--map")):
        ros_robot.play(tmp_path, drive(first), flag, file, "--no-report")
    assert io.read_summary(tmp_path / "out/summary.json")["located_at"] is not None
    end = io.read_trajectory(tmp_path / "out/trajectory.tum").positions[-1]
    assert end == pytest.approx([2.95 * np.cos(0.9), -2.95 * np.sin(0.9), 0], abs=0.15)
