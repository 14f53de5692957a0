"""What the node needs no network for."""

import sys
from xml.etree import ElementTree

import gtsam
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fgnav.errors import InputError
from fgnav.ros2 import _cdr
from fgnav.ros2._outputs import ros_covariance
from fgnav.ros2._settings import configuration_of, domain_of
from fgnav.ros2._types import decode, encode

RANGE, PEERS = "ROS_AUTOMATIC_DISCOVERY_RANGE", "ROS_STATIC_PEERS"


def test_the_covariance_is_that_of_sampled_poses_on_the_maps_axes():
    random, pose = np.random.default_rng(0), gtsam.Pose3.Expmap(np.array([0.3, -1, 2, 4, 5, 6]))
    errors = random.normal(size=(200, 6)) @ random.normal(size=(6, 6)) * 1e-6
    samples = [pose.expmap(error) for error in errors]
    shifts = [each.translation() - pose.translation() for each in samples]
    turns = [gtsam.Rot3.Logmap(each.rotation() * pose.rotation().inverse()) for each in samples]
    found = ros_covariance(pose.rotation().matrix(), np.cov(errors.T)).reshape(6, 6)
    assert found == pytest.approx(np.cov(np.hstack([shifts, turns]).T), abs=1e-15)


@pytest.mark.parametrize(
    ("variables", "multicast", "interface", "peers"),
    [
        ({}, None, [], ["127.0.0.1"]),
        ({RANGE: "LOCALHOST", PEERS: 'a; "b"'}, "false", [], ["127.0.0.1", "a", '"b"']),
        ({RANGE: "SYSTEM_DEFAULT"}, None, [], []),
        ({RANGE: "SUBNET", PEERS: "a", "ROS_LOCALHOST_ONLY": "1"}, "false", *[["127.0.0.1"]] * 2),
    ],
)
def test_how_far_discovery_reaches(variables, multicast, interface, peers):
    tree = ElementTree.fromstring(configuration_of(variables, "log"))
    assert tree.findtext(".//AllowMulticast") == multicast
    assert [each.get("address") for each in tree.iter("NetworkInterface")] == interface
    assert [each.get("address") for each in tree.iter("Peer")] == peers


@pytest.mark.parametrize(
    "variables",
    [{RANGE: "OFF"}, {RANGE: "near"}, {"ROS_DOMAIN_ID": "233"}, {"ROS_DOMAIN_ID": "-1"}],
)
def test_a_bad_variable_is_named(variables):
    with pytest.raises(InputError, match=next(iter(variables))):
        domain_of(variables), configuration_of(variables, "log")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["ros2"], 'pip install ".[ros2]"'),
        (["ros2", "--speed", "2"], "--speed is only for a recording"),
        (["ros2", "--seconds", "0"], "seconds must be"),
        (["ros2", "--odom-frame", "/map"], "two different names"),
        (["ros2", "--sources", "none.toml"], "none.toml"),
        ([".", "--no-odom-tf"], "--odom-tf is only for fgnav live ros2"),
    ],
)
def test_what_is_refused_before_any_network(fgnav, tmp_path, monkeypatch, words, message):
    monkeypatch.setitem(sys.modules, "cyclonedds", None)
    code, _, errors = fgnav("live", *words, "--out", tmp_path)
    assert (code, message in errors) == (2, True)


@given(st.text("ab/é", max_size=9), st.text("ab/é", max_size=9))
def test_what_is_packed_is_what_rosbags_would_write(parent, child):
    pose, numbers = gtsam.Pose3.Expmap(np.arange(6.0)), np.arange(36.0)
    packed = {
        "nav_msgs/Odometry": _cdr.odometry((1, 2), (parent, child), pose, numbers[:6], numbers),
        "geometry_msgs/PoseWithCovarianceStamped": _cdr.pose_with_covariance(
            (1, 2), parent, pose, numbers
        ),
        "tf2_msgs/TFMessage": _cdr.transforms((1, 2), [(parent, child, pose)] * 2),
    }
    odometry, stated, tf = messages = [decode(*each) for each in packed.items()]
    assert list(map(encode, messages)) == list(packed.values())
    assert (odometry.child_frame_id, odometry.twist.twist.angular.z) == (child, 5)
    assert (stated.header.frame_id, stated.pose.covariance[35]) == (parent, 35)
    assert tf.transforms[1].transform.translation.z == odometry.pose.pose.position.z == pose.z()
