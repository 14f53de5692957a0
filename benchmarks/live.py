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
from released import FILES, truth_of
from scipy.spatial.transform import Rotation

from fgnav.factors import Trajectory
from fgnav.montecarlo._recordings import _of_camera, read_with_truth

NAMES = ("euroc-mh01", "comma-drive", "bags", "kitti00-loop")
SETTLING = 2.0  # seconds at the start, which are not scored


def state_error(name, states):
    """The RMS error of the positions in `world`, in metres, as a study of recordings has it."""
    if (truth := truth_of(name)) is None:
        return None
    recording, poses = read_with_truth(DATA / name, truth), np.tile(np.eye(4), (len(states), 1, 1))
    poses[:, :3, :3] = Rotation.from_quat(np.c_[*(states[f"q{a}"] for a in "xyzw")]).as_matrix()
    poses[:, :3, 3] = np.c_[*(states[axis] for axis in "xyz")]
    path = _of_camera(Trajectory(states["time"], poses), recording.sources)
    return recording.error(path, metric=True)


def measure(name):
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "fgnav", "live", FILES.get(name, "."), "--no-report"]
        subprocess.run([*command, "--out", out], cwd=DATA / name, capture_output=True, check=True)
        summary = json.loads(Path(out, "summary.json").read_text())
        every = np.genfromtxt(Path(out, "live.csv"), delimiter=",", names=True)
        poses = np.loadtxt(Path(out, "online.tum"))[:, 0]
    states = every[every["time"] > every["time"][0] + SETTLING]
    ages = states["age"][states["time"] <= poses[-1]]  # an IMU may outlast its camera
    period, error = np.median(np.diff(every["time"])), state_error(name, states)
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
