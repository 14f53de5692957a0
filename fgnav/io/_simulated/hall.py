"""The hall as the input files of `fgnav fuse`."""

from pathlib import Path

import gtsam
import numpy as np

from fgnav.factors import Frame
from fgnav.io._calibration.cameras import write_camera
from fgnav.io._camera.recording import write_tracks
from fgnav.io._files.table import write_csv
from fgnav.io._files.text import PathLike, write_atomically
from fgnav.io._logs.trajectories import write_trajectory
from fgnav.io._results.summary import write_ply
from fgnav.scenarios import Hall


def write_hall(folder: PathLike, hall: Hall) -> list[str]:
    """Write a flight with its truth; returns the arguments of the command that takes it."""
    out, lines = Path(folder), ["format_version = 1"]
    for index, (name, camera) in enumerate(zip(("left", "right"), hall.rig, strict=True)):
        write_camera(out / f"{name}.yaml", camera)
        write_tracks(out / f"{name}.txt", (_seen_by(index, frame) for frame in hall.frames))
        lines += [
            "\n[[camera]]",
            f'input = "{name}.txt"\ncalibration = "{name}.yaml"\ntimes = "times.txt"',
            f"pixel_sigma = {hall.pixel_sigma}",
            f"transform = {camera.body_T_camera.matrix()[:3].ravel().tolist()}",
        ]
    write_atomically(out / "times.txt", "".join(f"{t!r}\n" for t in hall.truth.times.tolist()))
    samples = np.column_stack([hall.imu_times, hall.gyro, hall.accel]).tolist()
    write_csv(out / "imu.csv", ["time", "wx", "wy", "wz", "ax", "ay", "az"], samples)
    lines += ['\n[imu]\nfile = "imu.csv"', *(f"{k} = {v}" for k, v in hall.imu_noise.items())]
    start = gtsam.Pose3(hall.truth.poses[0])
    lines += [
        f"\n[start]\nposition = {start.translation().tolist()}",
        f"angles = {start.rotation().rpy().tolist()}",
        "position_sigma = 1e-4\nrotation_sigma = 1e-4\n",
    ]
    write_atomically(out / "sources.toml", "\n".join(lines))
    write_trajectory(out / "truth.tum", hall.truth)
    write_ply(out / "landmarks.ply", hall.landmarks)
    return ["fuse", str(out / "sources.toml"), "--truth", str(out / "truth.tum")]


def _seen_by(camera: int, frame: Frame) -> Frame:
    own = frame.cameras == camera
    return Frame(frame.time, frame.track_ids[own], frame.pixels[own])
