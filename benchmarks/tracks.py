"""Camera motion from tracks, beside GTSAM's bundle adjustment and smart factors.

python benchmarks/tracks.py [large] [demo] [wrong] [scaling] [startup]
"""

import os
import subprocess
import sys
import tempfile
import time

import gtsam
import numpy as np
from common import DATA, in_fresh_process, main, print_table

from fgnav import io
from fgnav.evaluation import compare, nees, pose_errors
from fgnav.factors import Frame, Trajectory
from fgnav.scenarios import aerial, aerial_large
from fgnav.vision import METHODS, VisualNavigator, navigate

DRIVES = ["kitti00-tracks", *(f"kitti-drive-{number:04}" for number in (1, 5, 27, 35))]


def fly(flight, method="lba"):
    """Seconds, online RMSE, NEES, and the ATE of the smoothed path."""
    start = gtsam.Pose3(flight.truth.poses[0])
    navigator = VisualNavigator(
        flight.camera, method=method, pixel_sigma=flight.pixel_sigma, start=start
    )
    result = navigate(navigator, flight.frames)
    errors = pose_errors(result.online, flight.truth)[1:]
    return (
        result.seconds,
        np.sqrt(np.mean(np.sum(errors[:, 3:] ** 2, axis=1))),
        nees(errors, result.online.covariances[1:]).mean(),
        compare(result.smoothed, flight.truth).ate,
    )


def drive(name, method="lba", wrong_share=0.0, seed=0):
    """The result on a real recording, and its ATE."""
    folder, rng = DATA / name, np.random.default_rng(seed)
    recording = io.read_recording(folder / "tracks.txt", folder / "K.txt")
    camera = recording.camera
    frames = []
    for frame in recording.frames:
        wrong = rng.random((len(frame.pixels), 1)) < wrong_share
        noise = rng.uniform(0, [2 * camera.cx, 2 * camera.cy], frame.pixels.shape)
        frames.append(Frame(frame.time, frame.track_ids, np.where(wrong, noise, frame.pixels)))
    result = navigate(VisualNavigator(camera, method=method), frames)
    truth, first = io.read_truth(folder / "poses.txt", recording), 15 * (name == "kitti00-tracks")
    return result, compare(
        result.smoothed, Trajectory(truth.times[first:], truth.poses[first:])
    ).ate


def _large_run(method):
    flight = aerial_large(0)
    return min(fly(flight, method) for _ in range(1 if method == "ba" else 3))


def large():
    fly(aerial(0)), fly(aerial(0), "lba-classic")  # compile, so that it takes no process's memory
    runs = {method: in_fresh_process(_large_run, method) for method in METHODS}
    rows = [
        [
            m,
            f"{s:.2f}",
            f"{s / runs['lba'][0][0]:.1f}",
            f"{rmse:.2f}",
            f"{n:.1f}",
            f"{ate:.2f}",
            f"{mb:.0f}",
        ]
        for m, ((s, rmse, n, ate), mb) in runs.items()
    ]
    header = ["Method", "Seconds", "Time / lba", "Online RMSE (m)", "NEES", "ATE (m)", "Peak MB"]
    print_table("aerial-large, seed 0", header, rows)


def demo():
    runs = {m: [drive("kitti00-tracks", m) for _ in range(3)] for m in METHODS}
    seconds = {m: min(result.seconds for result, _ in runs[m]) for m in METHODS}
    rows = [
        [m, f"{s:.2f}", f"{s / seconds['lba']:.1f}", f"{runs[m][0][1]:.3f}"]
        for m, s in seconds.items()
    ]
    print_table("The demo tracks", ["Method", "Seconds", "Time / lba", "ATE (m)"], rows)


def wrong():
    seeds = range(10)
    ratios = {"aerial": [fly(aerial(s, wrong_share=0.1))[3] / fly(aerial(s))[3] for s in seeds]}
    for name in DRIVES:
        ratios[name] = np.array([drive(name, "lba", 0.1, s)[1] for s in seeds]) / drive(name)[1]
    rows = [[name, f"{np.mean(r):.2f}", f"{np.max(r):.2f}"] for name, r in ratios.items()]
    print_table(
        "ATE with 10% wrong observations over ATE without, 10 seeds",
        ["Recording", "Mean", "Worst"],
        rows,
    )


def scaling():
    rows = []
    for world, features in ((aerial, 200), (aerial_large, 400)):
        few, many = (
            min(fly(world(0, features=n))[0] for _ in range(3)) for n in (features, 10 * features)
        )
        rows.append([world.__name__, features, f"{few:.2f}", f"{many:.2f}", f"{many / few:.1f}"])
    print_table(
        "Ten times the features", ["Flight", "Features", "Seconds", "With 10 times", "Ratio"], rows
    )


def startup():
    """Seconds of whole commands, from a cache of kernels that is empty at first."""

    def seconds(cache, *words):
        start, own = time.perf_counter(), os.environ | {"NUMBA_CACHE_DIR": cache}
        command = [sys.executable, "-m", "fgnav", *words]
        subprocess.run(command, check=True, capture_output=True, env=own)
        return [f"fgnav {words[0]}", f"{time.perf_counter() - start:.1f}"]

    with tempfile.TemporaryDirectory() as cache, tempfile.TemporaryDirectory() as out:
        demo, flight = ("demo", "--out", out), ("run", DATA / "euroc-mh01", "--out", out)
        rows = [seconds(cache, *words) for words in (demo, demo, ["compile"], flight, flight)]
    print_table("Starting", ["In this order", "Seconds"], rows)


if __name__ == "__main__":
    main({part.__name__: part for part in (large, demo, wrong, scaling, startup)})
