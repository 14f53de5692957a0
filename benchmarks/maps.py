"""Loops under a lag, and runs that find themselves in a map. [halves] [foreign] [street] [loop]

A second run is scored by the rigid alignment of the first run alone, and only where the first was.
"""

import tempfile
import time
from pathlib import Path

import numpy as np
from common import DATA, main, print_table

from fgnav import io
from fgnav.fusion import fuse
from fgnav.fusion.internal import stretch_of

# Each recording's truth, and whether that is the camera's.
TRUTHS = {
    "euroc-mh01": ("mav0/state_groundtruth_estimate0/data.csv", False),
    "tum-rgbd": ("groundtruth.txt", True),
    "kitti00-loop": ("poses.txt", True),
    "replica": ("poses.txt", True),
}
HEADER = ["Recording", "Places", "MB", "Opens in (frames)", "First run (m)"]
HEADER += ["Finds itself after (s)", "Second run (m)", "Inside 99% ellipsoid"]


def run(name, start=None, end=None, **options):
    """The result, with the positions as estimated and as they were."""
    whole = io.read_sources(DATA / name)
    began = time.process_time()
    fused = fuse(stretch_of(whole, start, end), **options)
    path, (file, of_camera) = fused.tracking.navigation.smoothed, TRUTHS[name]
    seconds = (time.process_time() - began) / len(path)
    truth = io.read_trajectory(DATA / name / file, times=whole.times)
    poses = path.poses @ whole.camera.body_T_camera.matrix() if of_camera else path.poses
    true = np.column_stack([np.interp(path.times, truth.times, axis) for axis in truth.positions.T])
    return fused, poses[:, :3, 3], true, seconds


def alignment(own, true):
    u, _, vt = np.linalg.svd((own - own.mean(axis=0)).T @ (true - true.mean(axis=0)))
    turn = u * [1, 1, np.linalg.det(u @ vt)] @ vt
    return lambda points: (points - own.mean(axis=0)) @ turn + true.mean(axis=0)


def rms(misses):
    return f"{np.sqrt(np.mean(np.sum(misses**2, axis=1))):.3g}"


def stored(found, frame_seconds):
    """The map as it is read again, and its figures."""
    with tempfile.TemporaryDirectory() as folder:
        io.write_place_map(path := Path(folder, "map"), found)
        io.read_place_map(path)  # its modules are loaded once
        began = time.process_time()
        found = io.read_place_map(path)
        frames = (time.process_time() - began) / frame_seconds
        return found, [len(found.poses), f"{path.stat().st_size / 1e6:.2f}", f"{frames:.1f}"]


def second_run(name, end, start, reach):
    """The second run enters the map when it first comes within `reach` of the first."""
    first, own, true, seconds = run(name, None, end, makes_map=True)
    known, figures = stored(first.map, seconds)
    aligned = alignment(own, true)
    second, later, later_true, _ = run(name, start, None, map=known)
    row = [name, *figures, rms(aligned(own) - true)]
    if second.located_at is None:
        return [*row, "never", "", ""]
    online = second.tracking.navigation.online
    near = np.linalg.norm(later_true[:, None] - true, axis=2).min(axis=1) < reach
    misses = (aligned(later) - later_true)[near]
    turns = (aligned(np.eye(3)) - aligned(np.zeros(3))).T @ online.poses[near, :3, :3]
    covariances = turns @ online.covariances[near, 3:, 3:] @ turns.mT
    squares = np.einsum("ni,nij,nj->n", misses, np.linalg.inv(covariances), misses)
    wait = second.located_at - online.times[near][0]
    return [*row, f"{wait:.1f}", rms(misses), f"{np.mean(squares < 11.34):.0%}"]


def halves():
    rows = [second_run("euroc-mh01", 8, 8, np.inf), second_run("tum-rgbd", 5, 5, np.inf)]
    print_table("The second half in the map of the first", HEADER, rows)


def street():
    print_table("From 150 s on", HEADER, [second_run("kitti00-loop", 45, 150, 3.0)])


def loop():
    fused, own, true, seconds = run("kitti00-loop", lag=20, makes_map=True)
    row = [len(fused._loops), rms(alignment(own, true)(own) - true), *stored(fused.map, seconds)[1]]
    header = ["Loops closed", "Error (m)", *HEADER[1:4]]
    print_table("kitti00-loop with a lag of 20 s", header, [row])


def foreign():
    ends = {"euroc-mh01": 8, "tum-rgbd": 5, "kitti00-loop": 15, "replica": None}
    maps = {name: run(name, None, end, makes_map=True)[0].map for name, end in ends.items()}
    rows = [
        [name, sum(run(name, None, end, map=own)[0].located_at is not None for own in others)]
        for name, end in ends.items()
        for others in [[own for other, own in maps.items() if other != name]]
    ]
    print_table("In the three other maps", ["Recording", "Found itself"], rows)


if __name__ == "__main__":
    main({part.__name__: part for part in (halves, foreign, street, loop)})
