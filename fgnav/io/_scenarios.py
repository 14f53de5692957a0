"""Scenarios as the input files of the commands."""

from itertools import accumulate
from pathlib import Path

import gtsam
import numpy as np

from fgnav.factors import Trajectory
from fgnav.io._recording import write_tracks
from fgnav.io._results import write_ply
from fgnav.io._text import PathLike, write_atomically
from fgnav.io._trajectories import write_trajectory
from fgnav.scenarios import Flight


def write_flight(folder: PathLike, flight: Flight) -> list[str]:
    """Write a flight with its truth; returns the arguments of the command that takes it."""
    out, times = Path(folder), flight.truth.times
    measured = [frame.odometry for frame in flight.frames if frame.odometry is not None]
    steps = [odometry.previous_T_current for odometry in measured]
    poses = accumulate(steps, gtsam.Pose3.compose, initial=gtsam.Pose3(flight.truth.poses[0]))
    write_tracks(out / "tracks.txt", flight.frames)
    rows = (" ".join(map(repr, row)) + "\n" for row in flight.camera.matrix.tolist())
    write_atomically(out / "camera.txt", "".join(rows))
    write_atomically(out / "times.txt", "".join(f"{time!r}\n" for time in times.tolist()))
    write_trajectory(out / "odometry.tum", Trajectory(times, np.array([p.matrix() for p in poses])))
    write_trajectory(out / "truth.tum", flight.truth)
    write_ply(out / "landmarks.ply", flight.landmarks)
    files = {
        "camera": "camera.txt",
        "times": "times.txt",
        "odometry": "odometry.tum",
        "truth": "truth.tum",
    }
    return [
        *("run", str(out / "tracks.txt")),
        *(word for flag, name in files.items() for word in (f"--{flag}", str(out / name))),
        *("--odometry-sigma", str(measured[0].position_sigma), str(measured[0].rotation_sigma)),
        *("--pixel-sigma", str(flight.pixel_sigma)),
    ]
