"""The error and the CPU time of `fgnav run` on every recording, beside those of another release.

python benchmarks/released.py [NAME ...] [--python PYTHON] [--save FILE] [--beside FILE] [-- FLAGS]

`--python` runs another installation, `--save` adds the figures to a file, and `--beside` shows them
as ratios to those of such a file. Times are CPU seconds of the whole command, on one thread.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pymap3d
from common import DATA, print_table

EUROC_TRUTH = "mav0/state_groundtruth_estimate0/data.csv"
POSITIONS = "truth/positions.csv"
TRACKS = ["tracks.txt", "--camera", "K.txt", "--times", "times.txt"]
STILLS = ["images", "--camera", "K.txt"]
DRIVES = ("0001", "0005", "0009", "0020", "0027", "0035", "0036")
# The arguments, from within the recording's folder; its truth; and how that is laid on the path:
# by the command's own `ate`, by an alignment of positions, or not at all ("horizontal").
RECORDINGS = {
    **{f"kitti-drive-{number}": (TRACKS, "poses.txt", "ate") for number in DRIVES},
    "kitti00-tracks": (TRACKS, "poses.txt", "ate"),
    "film-tracks": (["."], "poses.txt", "ate"),
    "kitti00-images": ([*STILLS, "--times", "times.txt"], "poses.txt", "ate"),
    "fountain": (STILLS, "poses.txt", "ate"),
    "dino-ring": (STILLS, "poses.txt", "ate"),
    "kitchen": (STILLS, "poses.txt", "ate"),
    "tum-rotation": (["."], None, None),
    "euroc-mh01": (["."], EUROC_TRUTH, "ate"),
    "euroc-v101-tracks": (["."], "groundtruth.csv", "ate"),
    "kitti06-stereo": (["."], "poses.txt", "ate"),
    "kitti07-stereo": (["."], "poses.txt", "ate"),
    "kitti00-loop": (["."], "poses.txt", "ate"),
    "tum-rgbd": (["."], "groundtruth.txt", "ate"),
    "tsukuba": (["."], "poses.txt", "ate"),
    "replica": (["."], "poses.txt", "ate"),
    "herz-jesus": (["."], POSITIONS, "aligned"),
    "ardrone": (["."], POSITIONS, "aligned"),
    "kitti-drive-0022": (["."], POSITIONS, "aligned"),
    "kitti-drive-0042": (["."], POSITIONS, "aligned"),
    "kitti-raw-0005": (["."], None, None),
    "drone-fields": (["."], None, None),
    "drone-beach": (["."], None, None),
    "bags": (["husky.bag"], None, None),
    "rtk-drive": (["."], "gnss.csv", "horizontal"),
    "comma-drive": (["."], "truth.csv", "horizontal"),
    "quadcopter": (["."], POSITIONS, "horizontal"),
    "dresden-drive": (["."], POSITIONS, "horizontal"),
    "golf-cart": (["."], POSITIONS, "horizontal"),
    "berlin-drive": (["."], POSITIONS, "horizontal"),
    "compiegne-drive": (["."], POSITIONS, "horizontal"),
    "uwb-walk": (["."], POSITIONS, "aligned"),
}


def true_positions(file, summary):
    """Rows of a time or a frame's number, and a position in the run's world if that is geodetic."""
    rows = np.loadtxt(file, delimiter=",", skiprows=1, usecols=range(4))
    if "origin" in summary:
        rows[:, 1:] = np.column_stack(pymap3d.geodetic2enu(*rows[:, 1:].T, *summary["origin"]))
    return rows


def position_error(path, truth, how, *, metric):
    """The RMS distance of a path's rows of time and position from the truth's."""
    truth = truth[(truth[:, 0] >= path[0, 0]) & (truth[:, 0] <= path[-1, 0])]
    own = np.column_stack([np.interp(truth[:, 0], path[:, 0], axis) for axis in path.T[1:4]])
    if how == "horizontal":
        return float(np.sqrt(np.mean(np.sum((own - truth[:, 1:])[:, :2] ** 2, axis=1))))
    a, b = own - own.mean(axis=0), truth[:, 1:] - truth[:, 1:].mean(axis=0)
    u, values, vt = np.linalg.svd(a.T @ b)
    signs = np.array([1, 1, np.linalg.det(u @ vt)])
    scale = 1.0 if metric else values @ signs / np.sum(a**2)
    return float(np.sqrt(np.mean(np.sum((scale * a @ (u * signs) @ vt - b) ** 2, axis=1))))


def measure(python, name, flags):
    arguments, truth, how = RECORDINGS[name]
    one_thread = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
    with tempfile.TemporaryDirectory() as out:
        command = [python, "-m", "fgnav", "run", *arguments, "--no-report", "--out", out, *flags]
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        done = subprocess.run(
            command + (["--truth", truth] if how == "ate" else []),
            cwd=DATA / name,
            env=os.environ | one_thread,
            capture_output=True,
            text=True,
        )
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        found = {"seconds": after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime}
        if not Path(out, "summary.json").exists():
            print(name, done.stderr[-1500:], file=sys.stderr)
            return found | {"verdict": f"exit {done.returncode}"}
        summary = json.loads(Path(out, "summary.json").read_text())
        found |= {key: summary.get(key) for key in ("verdict", "length")}
        found["smoothed"] = summary.get("ate")
        if how in ("aligned", "horizontal"):
            true = true_positions(DATA / name / truth, summary)
            for key, file in (("smoothed", "trajectory.tum"), ("online", "online.tum")):
                path = np.loadtxt(Path(out, file))
                if (DATA / name / truth).read_text().startswith("frame"):
                    path[:, 0] = np.arange(len(path))
                found[key] = position_error(path, true, how, metric=summary["metric"])
    return found


def shown(found, other, key):
    if found.get(key) is None:
        return ""
    return f"{found[key]:.3g}" + (f" ({found[key] / other[key]:.2f})" if other.get(key) else "")


def main():
    own, flags = sys.argv[1:], []
    if "--" in own:
        own, flags = own[: own.index("--")], own[own.index("--") + 1 :]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(RECORDINGS))
    parser.add_argument("--python", default=sys.executable)
    parser.add_argument("--save", type=Path)
    parser.add_argument("--beside", type=Path)
    options = parser.parse_args(own)
    lines = options.beside.read_text().splitlines() if options.beside else []
    others = dict(map(json.loads, lines))

    def rows():
        for name in options.names:
            found, other = measure(options.python, name, flags), others.get(name, {})
            if options.save:
                with options.save.open("a") as file:
                    print(json.dumps([name, found]), file=file)
            figures = (shown(found, other, k) for k in ("smoothed", "online", "length", "seconds"))
            was = other.get("verdict", found["verdict"])
            yield [name, *figures, found["verdict"] + f" (was {was})" * (was != found["verdict"])]

    header = ["Recording", "Smoothed (m)", "Online (m)", "Length", "CPU s", "Verdict"]
    print_table("fgnav run", header, rows())


if __name__ == "__main__":
    main()
