"""The camera scenarios as the input files of `fgnav run`."""

from collections.abc import Sequence
from itertools import accumulate
from pathlib import Path

import gtsam
import numpy as np

from fgnav.core.arrays import Floats
from fgnav.factors import Camera, Ground, Odometry, Trajectory
from fgnav.io._calibration.cameras import write_camera
from fgnav.io._camera.recording import write_tracks
from fgnav.io._camera.targets import write_detections
from fgnav.io._files.images import write_image
from fgnav.io._files.table import write_csv
from fgnav.io._files.text import PathLike, write_atomically
from fgnav.io._logs.trajectories import write_trajectory
from fgnav.io._results.summary import write_ply
from fgnav.scenarios import Flight, Laboratory


def write_flight(folder: PathLike, flight: Flight) -> list[str]:
    """Write a flight with its truth; returns the arguments of the command that takes it."""
    out = Path(folder)
    write_tracks(out / "tracks.txt", flight.frames)
    write_ply(out / "landmarks.ply", flight.landmarks)
    odometry = [frame.odometry for frame in flight.frames]
    arguments = [
        "run",
        str(out / "tracks.txt"),
        *_write_common(out, flight.camera, flight.truth, odometry),
    ]
    arguments += ["--pixel-sigma", str(flight.pixel_sigma)]
    if flight.targets:
        write_detections(out / "detections.csv", flight.detections)
        _write_true_targets(out, {mover.name: mover.states for mover in flight.targets})
        arguments += ["--targets", str(out / "detections.csv")]
        arguments += ["--target-acceleration", str(flight.acceleration_sigma[0])]
        arguments += _ground_arguments(flight.ground or Ground((0, 0, 1), 0.0, sigma=0.5))
    return arguments


def write_laboratory(folder: PathLike, lab: Laboratory) -> list[str]:
    out = Path(folder)
    for number, image in enumerate(lab.images()):
        write_image(out / "images" / f"{number:06d}.png", image)
    _write_true_targets(out, {"1": lab.target})
    return [
        *("run", str(out / "images"), *_write_common(out, lab.camera, lab.truth, lab.odometry)),
        *("--follow", ",".join(map(str, (0, *lab.box))), *_ground_arguments(lab.ground)),
    ]


def _write_common(
    out: Path, camera: Camera, truth: Trajectory, odometry: Sequence[Odometry | None]
) -> list[str]:
    measured = [step for step in odometry if step is not None]
    steps = [step.previous_T_current for step in measured]
    poses = accumulate(steps, gtsam.Pose3.compose, initial=gtsam.Pose3(truth.poses[0]))
    files = {
        "camera": "camera.yaml",
        "times": "times.txt",
        "odometry": "odometry.tum",
        "truth": "truth.tum",
    }
    paths = {flag: out / name for flag, name in files.items()}
    write_camera(paths["camera"], camera)
    write_atomically(paths["times"], "".join(f"{time!r}\n" for time in truth.times.tolist()))
    write_trajectory(
        paths["odometry"], Trajectory(truth.times, np.array([p.matrix() for p in poses]))
    )
    write_trajectory(paths["truth"], truth)
    return [
        *(word for flag, path in paths.items() for word in (f"--{flag}", str(path))),
        *("--odometry-sigma", str(measured[0].position_sigma), str(measured[0].rotation_sigma)),
    ]


def _write_true_targets(out: Path, states: dict[str, Floats]) -> None:
    rows = [
        (frame, name, *state) for name, own in states.items() for frame, state in enumerate(own)
    ]
    header = ["frame", "target", "x", "y", "z", "vx", "vy", "vz"][: len(rows[0])]
    write_csv(out / "true_targets.csv", header, rows)


def _ground_arguments(ground: Ground) -> list[str]:
    return ["--ground", *map(str, (*ground.up, ground.level)), "--ground-sigma", str(ground.sigma)]
