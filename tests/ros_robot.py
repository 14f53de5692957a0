"""Plays messages, as `bag_files` makes them, to the node: in a network namespace of its own that
has only loopback, so that no packet of DDS's discovery leaves it."""

import os
import pickle
import subprocess
import sys
from functools import cache
from importlib.util import find_spec
from pathlib import Path

HERE = Path(__file__).parent
RCLPY = Path(os.environ.get("FGNAV_RCLPY", HERE.parent / ".venv/rclpy/bin/python"))
ISOLATED = [
    "unshare",
    "--map-root-user",
    "--net",
    "sh",
    "-c",
    'ip link set lo up && exec "$@"',
    "-",
]
_THEIRS = ("ROS_", "RMW_", "CYCLONEDDS_", "FASTDDS_", "FASTRTPS_")


@cache
def obstacle(*, with_peer=True):
    """Why the node cannot be run here, if it cannot."""
    if find_spec("cyclonedds") is None:
        return "the extra ros2 is not installed"
    if with_peer and not RCLPY.exists():
        return "there is no environment with rclpy; make test makes one"
    try:
        subprocess.run([*ISOLATED, "true"], check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError) as error:
        return f"no network namespace can be made: {getattr(error, 'stderr', error)}"
    return ""


def environment(**variables):
    return {k: v for k, v in os.environ.items() if not k.startswith(_THEIRS)} | variables


def timed(messages, speed=1.0):
    """Events at the pace of their stamps. Static transforms are sent before all else."""
    first = min(stamp for name, _, stamp, _ in messages if name != "/tf_static")
    return [
        (-1 if each[0] == "/tf_static" else (each[2] - first) / 1e9 / speed, *each)
        for each in messages
    ]


def play(folder, events, *options, best_effort=(), latched=(), unwanted=(), late=(), **variables):
    """Gives each topic's messages as mappings; and the node's `code`, `cpu` and `output`.

    The play begins when the node has subscribed to all topics but the `unwanted` and the `late`.
    """
    folder.mkdir(parents=True, exist_ok=True)
    command = [sys.executable, "-m", "fgnav", "live", "ros2", "--out", folder / "out", *options]
    script = {
        "command": list(map(str, command)),
        "environment": environment(**variables),
        "events": sorted(events, key=lambda event: event[0]),
    } | {"best_effort": best_effort, "latched": latched, "unwanted": unwanted, "late": late}
    files = folder / "script", folder / "heard"
    files[0].write_bytes(pickle.dumps(script))
    # Shared memory is no part of the namespace.
    own = environment(**variables, FASTDDS_BUILTIN_TRANSPORTS="UDPv4", ROS_LOG_DIR=str(folder))
    own.pop("PYTHONPATH", None)
    done = subprocess.run(
        [*ISOLATED, RCLPY, HERE / "rclpy_peer.py", *files], env=own, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return pickle.loads(files[1].read_bytes()) | {"output": done.stdout + done.stderr}
