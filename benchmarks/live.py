"""`fgnav live` on real recordings at their own pace: how fresh, how prompt and how right it is.

python benchmarks/live.py [NAME ...]

Run it on a quiet machine, after a first run has compiled the kernels.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import DATA, print_table
from released import RECORDINGS, position_error, true_positions

NAMES = ("euroc-mh01", "comma-drive", "bags", "kitti00-loop")
SETTLING = 2.0  # seconds at the start, which are not scored


def state_error(name, states, summary):
    """The RMS error of the positions in `world`, in metres. It is aligned where that is free."""
    _, file, how = RECORDINGS[name]
    if file is None:
        return None
    file = DATA / name / file
    if file.name == "poses.txt":
        truth = np.c_[np.loadtxt(file.with_name("times.txt")), np.loadtxt(file)[:, 3::4]]
    else:
        truth = true_positions(file, summary)
        truth[:, 0] *= 1e-9 if truth[0, 0] > 1e15 else 1
    path = np.column_stack([states[column] for column in ("time", "x", "y", "z")])
    return position_error(path, truth, how, metric=True)


def measure(name):
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "fgnav", "live", *RECORDINGS[name][0], "--no-report"]
        subprocess.run([*command, "--out", out], cwd=DATA / name, capture_output=True, check=True)
        summary = json.loads(Path(out, "summary.json").read_text())
        every = np.genfromtxt(Path(out, "live.csv"), delimiter=",", names=True)
        poses = np.loadtxt(Path(out, "online.tum"))[:, 0]
    states = every[every["time"] > every["time"][0] + SETTLING]
    ages = states["age"][states["time"] <= poses[-1]]  # an IMU may outlast its camera
    period, error = np.median(np.diff(every["time"])), state_error(name, states, summary)
    steps = np.linalg.norm(np.diff([every[f"odom_{axis}"] for axis in "xyz"]), axis=0)
    driven = np.linalg.norm([every[f"v{axis}"] for axis in "xyz"], axis=0)
    driven = np.maximum(driven[1:], driven[:-1]) * np.diff(every["time"])
    return [
        name,
        len(every),
        sum(summary["dropped"].values()),
        "" if error is None else f"{error:.3g}",
        f"{np.quantile(every['latency'], 0.99) / period:.2f}",
        f"{np.quantile(ages, 0.99) / np.median(np.diff(poses)):.1f}",
        f"{steps.max():.3f}",
        f"{(steps - driven).max():.3f}",
    ]


if __name__ == "__main__":
    header = ["Recording", "States", "Dropped", "Error (m)", "Latency, 99% (samples)"]
    header += ["Age, 99% (poses)", "Largest step of odom (m)", "Beyond its speed (m)"]
    print_table("fgnav live", header, map(measure, sys.argv[1:] or NAMES))
