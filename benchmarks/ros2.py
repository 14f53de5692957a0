"""`fgnav live ros2` beside `fgnav live`: a publisher on `rclpy` plays real recordings to the node.

python benchmarks/ros2.py [--speed X] [NAME ...]

It needs what the node's tests need, and runs in a network namespace of its own as they do.
"""

import argparse
import dataclasses
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import DATA, print_table

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import bag_files
import ros_robot

from fgnav import io
from fgnav.evaluation import compare


def fields_of(value):
    if not dataclasses.is_dataclass(value):
        return value
    names = (field.name for field in dataclasses.fields(value))
    own = (name for name in names if name.islower() and name not in ("seq", "__msgtype__"))
    return {name: fields_of(getattr(value, name)) for name in own}


def husky():
    from rosbags.highlevel import AnyReader

    with AnyReader([DATA / "bags/husky.bag"]) as reader:
        for connection, logged, raw in reader.messages():
            if logged > reader.start_time + 60e9:
                return
            fields = fields_of(reader.deserialize(raw, connection.msgtype))
            stamp = fields["header"]["stamp"]
            kind = connection.msgtype.replace("/msg/", "/")
            yield connection.topic, kind, stamp["sec"] * 10**9 + stamp["nanosec"], fields


# The messages, and the arguments of `fgnav live`.
RECORDINGS = {
    "euroc-mh01": (lambda: bag_files.euroc_messages(DATA / "euroc-mh01"), ["euroc-mh01"]),
    "euroc-mh01-raw": (
        lambda: bag_files.euroc_messages(DATA / "euroc-mh01", raw=True),
        ["euroc-mh01"],
    ),
    "husky": (husky, ["bags/husky.bag", "--to", "60"]),
}


def measure(name, speed, folder):
    messages, arguments = list(RECORDINGS[name][0]()), RECORDINGS[name][1]
    topics = {each[0] for each in messages} if name.endswith("raw") else ()  # as sensor data
    qos = {
        "best_effort": [x for x in topics if "info" not in x],
        "latched": [x for x in topics if "info" in x],
    }
    heard = ros_robot.play(folder, ros_robot.timed(messages, speed), "--no-report", **qos)
    options = ["--speed", str(speed), "--no-report", "--out", folder / "played"]
    command = [sys.executable, "-m", "fgnav", "live", *arguments, *options]
    played = subprocess.Popen(
        command, cwd=DATA, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    usage = os.wait4(played.pid, 0)[2]
    ours, theirs = (io.read_trajectory(folder / x / "trajectory.tum") for x in ("out", "played"))
    times = ours.times[theirs.covers(ours.times)]
    apart = np.linalg.norm(ours.at(times).positions - theirs.at(times).positions, axis=1)
    aligned = compare(ours, theirs, alignment="rigid").ate
    dropped = (
        sum(json.loads((folder / x / "summary.json").read_text())["dropped"].values())
        for x in ("out", "played")
    )
    samples, cpu = sum(each[1] == "sensor_msgs/Imu" for each in messages), sum(usage[:2])
    return [
        name,
        f"{1e3 * apart.max():.2f}",
        f"{1e3 * aligned:.2f}",
        "{}, {}".format(*dropped),
        f"{len(heard['/fgnav/odometry'])} for {samples}",
        f"{heard['cpu']:.1f} / {cpu:.1f} = {heard['cpu'] / cpu:.2f}",
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(RECORDINGS))
    parser.add_argument("--speed", type=float, default=1.0)
    parser.add_argument("--keep", type=Path, help="A folder for the results.")
    given = parser.parse_args()
    if obstacle := ros_robot.obstacle():
        sys.exit(obstacle)
    with tempfile.TemporaryDirectory() as scratch:
        root = (given.keep or Path(scratch)).resolve()
        rows = [measure(name, given.speed, root / name) for name in given.names]
    header = ["Recording", "Paths apart, most (mm)", "Aligned, RMS (mm)", "Dropped: node, played"]
    print_table(
        f"At {given.speed:g} times the pace",
        [*header, "Odometry for IMU samples", "CPU (s): node / played"],
        rows,
    )
