"""A robot's drivers and a listener on `rclpy`. It imports nothing of fgnav, and starts the node.

    python rclpy_peer.py SCRIPT RESULT

The wheels of `rclpy` have no `tf2_msgs`, so `/tf` is spoken by Cyclone DDS's own Python serialiser,
from the definitions below.
"""

import array
import os
import pickle
import signal
import socket
import subprocess
import sys
import threading
import time
from dataclasses import asdict, dataclass
from importlib import import_module
from pathlib import Path

import numpy as np
import rclpy
from cyclonedds import core, domain, pub, sub, topic
from cyclonedds.idl import IdlStruct, types
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from rclpy.serialization import deserialize_message, serialize_message

HEARD = {
    "/fgnav/odometry": "nav_msgs/Odometry",
    "/fgnav/pose": "geometry_msgs/PoseWithCovarianceStamped",
    "/diagnostics": "diagnostic_msgs/DiagnosticArray",
}


@dataclass
class Time(IdlStruct, typename="builtin_interfaces.msg.dds_.Time_"):
    sec: types.int32
    nanosec: types.uint32


@dataclass
class Header(IdlStruct, typename="std_msgs.msg.dds_.Header_"):
    stamp: Time
    frame_id: str


@dataclass
class Vector3(IdlStruct, typename="geometry_msgs.msg.dds_.Vector3_"):
    x: types.float64
    y: types.float64
    z: types.float64


@dataclass
class Quaternion(IdlStruct, typename="geometry_msgs.msg.dds_.Quaternion_"):
    x: types.float64
    y: types.float64
    z: types.float64
    w: types.float64


@dataclass
class Transform(IdlStruct, typename="geometry_msgs.msg.dds_.Transform_"):
    translation: Vector3
    rotation: Quaternion


@dataclass
class Stamped(IdlStruct, typename="geometry_msgs.msg.dds_.TransformStamped_"):
    header: Header
    child_frame_id: str
    transform: Transform


@dataclass
class TFMessage(IdlStruct, typename="tf2_msgs.msg.dds_.TFMessage_"):
    transforms: types.sequence[Stamped]


class Tf:
    def __init__(self):
        number, policy = int(os.environ.get("ROS_DOMAIN_ID", 0)), core.Policy
        self.domain = domain.Domain(number, "<Discovery><ParticipantIndex>auto</></>")
        own = domain.DomainParticipant(number)
        qos = core.Qos(policy.Reliability.Reliable(10**9), policy.History.KeepAll)
        latched = core.Qos(policy.Durability.TransientLocal, base=qos)
        moving, static = (topic.Topic(own, name, TFMessage) for name in ("rt/tf", "rt/tf_static"))
        self.reader = sub.DataReader(
            own, moving, core.Qos(policy.IgnoreLocal.Participant, base=qos)
        )
        self.writers = {
            "/tf": pub.DataWriter(own, moving, qos),
            "/tf_static": pub.DataWriter(own, static, latched),
        }

    def publish(self, name, stamp, fields):
        edges = [
            Stamped(
                Header(Time(*divmod(stamp, 10**9)), each["header"]["frame_id"]),
                each["child_frame_id"],
                Transform(
                    Vector3(**each["transform"]["translation"]),
                    Quaternion(**each["transform"]["rotation"]),
                ),
            )
            for each in fields["transforms"]
        ]
        self.writers[name].write(TFMessage(edges))

    def heard(self):
        taken = (each for each in self.reader.take(10**5) if each.sample_info.valid_data)
        return [asdict(each) for each in taken]


def class_of(kind):
    package, name = kind.split("/")
    return getattr(import_module(f"{package}.msg"), name)


def filled(message, fields):
    for name, value in fields.items():
        old = getattr(message, name, None)
        if isinstance(value, dict):
            filled(old, value)
        elif isinstance(old, array.array):
            setattr(
                message, name, array.array(old.typecode, np.asarray(value, old.typecode).tobytes())
            )
        elif old is not None:
            setattr(message, name, np.ravel(value) * 1.0 if np.ndim(value) else type(old)(value))
    return message


def serialized(kind, stamp, fields):
    if not isinstance(fields, dict) or kind.startswith("tf2"):
        return fields
    stamp = dict(zip(("sec", "nanosec"), divmod(stamp, 10**9), strict=True))
    own = {"stamp": stamp, "frame_id": fields.get("frame", "")}
    whole = {"clock": stamp} if kind.endswith("Clock") else {"header": own, **fields}
    return serialize_message(filled(class_of(kind)(), whole))


def plain(value):
    if hasattr(value, "get_fields_and_field_types"):
        return {name: plain(getattr(value, name)) for name in value.get_fields_and_field_types()}
    return [plain(each) for each in value] if isinstance(value, list) else value


def wait_for(condition, what, child):
    deadline = time.monotonic() + 120
    while not condition():
        if time.monotonic() > deadline or child.poll() is not None:
            raise TimeoutError(what)
        time.sleep(0.02)


def play(script, child):
    """An event is (seconds, topic, kind, stamp, fields). Its fields may be bytes that are sent as
    they are, or None to end that publisher. One of the kind `wait` holds the play up until its
    fields stand in a diagnostic, so that a busy machine changes nothing."""
    node, tf = rclpy.create_node("robot", start_parameter_services=False), Tf()
    heard, publishers = {name: [] for name in HEARD}, {}
    for name, kind in HEARD.items():
        node.create_subscription(class_of(kind), name, heard[name].append, 5000, raw=True)
    threading.Thread(target=rclpy.spin, args=(node,), daemon=True).start()

    def publisher(name, kind):
        if name not in publishers:
            qos = QoSProfile(depth=200)
            if name in script["best_effort"]:
                qos.reliability = ReliabilityPolicy.BEST_EFFORT
            if name in script["latched"]:
                qos.durability = DurabilityPolicy.TRANSIENT_LOCAL
            publishers[name] = node.create_publisher(class_of(kind), name, qos)
        return publishers[name]

    def send(name, kind, stamp, data):
        if kind.startswith("tf2"):
            tf.publish(name, stamp, data)
        elif data is None:
            node.destroy_publisher(publishers.pop(name))
        else:
            publisher(name, kind).publish(data)

    events = [(*each[:4], serialized(*each[2:])) for each in script["events"]]
    for seconds, name, kind, stamp, data in events:
        if seconds < 0:  # before the node can have subscribed
            send(name, kind, stamp, data)
        elif name not in script["late"] and not kind.startswith(("tf2", "wait")):
            publisher(name, kind)
    awaited = [own for name, own in publishers.items() if name not in script["unwanted"]]
    wait_for(lambda: all(own.get_subscription_count() for own in awaited), "no subscriber", child)
    wait_for(lambda: heard["/diagnostics"], "no diagnostics", child)
    start = time.monotonic()
    for seconds, *event in (each for each in events if each[0] >= 0):
        time.sleep(max(start + seconds - time.monotonic(), 0))
        if event[1] == "wait":
            said, count = heard["/diagnostics"], len(heard["/diagnostics"]) - 1
            wait_for(lambda: event[3] in b"".join(said[count:]), event[3], child)  # noqa: B023
            start = time.monotonic() - seconds
        else:
            send(*event)
    count = len(heard["/diagnostics"])
    wait_for(lambda: len(heard["/diagnostics"]) > count + 1, "the node has stalled", child)
    child.send_signal(signal.SIGINT)
    _, status, usage = os.wait4(child.pid, 0)
    found = {"/tf": tf.heard(), "code": os.waitstatus_to_exitcode(status)}
    found["cpu"] = usage.ru_utime + usage.ru_stime
    for name, kind in HEARD.items():
        found[name] = [plain(deserialize_message(each, class_of(kind))) for each in heard[name]]
    return found


if __name__ == "__main__":
    assert [name for _, name in socket.if_nameindex()] == ["lo"], "it must have only loopback"
    script = pickle.loads(Path(sys.argv[1]).read_bytes())
    child = subprocess.Popen(script["command"], env=script["environment"], start_new_session=True)
    try:
        rclpy.init()
        Path(sys.argv[2]).write_bytes(pickle.dumps(play(script, child)))
    finally:
        if child.poll() is None:
            child.kill()
    os._exit(0)
