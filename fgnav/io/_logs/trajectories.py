"""Trajectories in the TUM, KITTI and EuRoC forms, and lists of time stamps."""

from datetime import UTC, datetime

import gtsam
import numpy as np
from numpy.typing import ArrayLike

from fgnav.core.arrays import Floats, Ints, finite_array
from fgnav.errors import InputError
from fgnav.factors import Trajectory
from fgnav.io._files.table import Table, read_table
from fgnav.io._files.text import PathLike, read_text, write_atomically

TIME_COLUMN = {"time": ("t", "timestamp", "stamp", "seconds", "times", "ts")}
_POSE = {
    **TIME_COLUMN,
    **{axis: (f"t{axis}", f"p{axis}", f"p_RS_R_{axis}") for axis in "xyz"},
    **{f"q{axis}": (f"q_RS_{axis}",) for axis in "xyzw"},
}
# Seconds since 1970 stay far below this, and nanoseconds far above.
_NANOSECONDS = 1e15


def read_trajectory(path: PathLike, *, times: ArrayLike | None = None) -> Trajectory:
    """Read poses in the TUM, KITTI or EuRoC form, whichever the content shows.

    KITTI poses have no times. They get `times`, one for each line, or else 0, 1, 2 and so on.
    """
    stamps, poses = read_poses(path)
    if stamps is None:
        stamps = np.arange(len(poses), dtype=float)
        if times is not None:
            stamps = finite_array(times, "times", (None,))
        if len(stamps) != len(poses):
            raise InputError(f"{path}: there are {len(poses)} poses for {len(stamps)} times")
    return Trajectory(stamps, poses)


def read_poses(path: PathLike) -> tuple[Floats | None, Floats]:
    """The times, if the form has them, and the poses (n, 4, 4)."""
    from scipy.spatial.transform import Rotation  # slow to import, and most runs read no poses

    table = read_table(path)
    poses = np.tile(np.eye(4), (len(table), 1, 1))
    if table.heading_with(_POSE):
        table.select(_POSE)
    elif table.width == 12:
        poses[:, :3] = table.matrix(range(12)).reshape(-1, 3, 4)
        rotations = poses[:, :3, :3]
        skewed = np.abs(rotations @ rotations.transpose(0, 2, 1) - np.eye(3)).max(axis=(1, 2))
        for row in np.flatnonzero((skewed > 0.01) | (np.linalg.det(rotations) < 0)).tolist():
            raise table.error(row, "the first three columns of this 3x4 matrix are no rotation")
        poses[:, :3, :3] = Rotation.from_matrix(rotations).as_matrix()
        return None, poses
    elif table.width == 17 or (table.width == 8 and table.numbers(0)[0] > _NANOSECONDS):
        table.select({name: _POSE[name] for name in ("time", *"xyz", "qw", "qx", "qy", "qz")})
    elif table.width == 8 or table.header:
        table.select(_POSE)
    else:
        raise table.error(
            0, f"expected 8 values (TUM), 12 (KITTI) or 17 (EuRoC), not {table.width}"
        )
    quaternions = table.matrix(["qx", "qy", "qz", "qw"])
    for row in np.flatnonzero(np.abs(np.linalg.norm(quaternions, axis=1) - 1) > 0.02).tolist():
        raise table.error(row, "the quaternion's length is not 1")
    poses[:, :3, :3] = Rotation.from_quat(quaternions).as_matrix()
    poses[:, :3, 3] = table.matrix("xyz")
    stamps = seconds_of(table)
    order = np.argsort(stamps)
    return stamps[order], poses[order]


def seconds_of(table: Table) -> Floats:
    stamps = table.numbers("time")
    table.require_unique("time", stamps)
    return stamps / 1e9 if stamps.min() > _NANOSECONDS else stamps


def read_times(path: PathLike) -> tuple[Ints | None, Floats]:
    """The frame numbers, if the file has them, and the times in seconds."""
    lines = [line.strip() for line in read_text(path).split("\n") if line.strip()]
    try:  # KITTI's raw recordings
        dates = [datetime.fromisoformat(line) for line in lines if ":" in line]
    except ValueError:
        dates = []
    if dates and len(dates) == len(lines):
        return None, np.array([d.replace(tzinfo=d.tzinfo or UTC).timestamp() for d in dates])
    table = read_table(path)
    numbered = {"frame": ("index", "frame_id", "image"), **TIME_COLUMN}
    # TUM and EuRoC image lists have the time first, and then a file name.
    plain = table.width == 1 or table.heading_with(TIME_COLUMN) or table.rows[0][1][-1:].isalpha()
    if table.heading_with(numbered) or not plain:
        frames = table.select(numbered).integers("frame")
        table.require_unique("frame", frames)
        return frames, seconds_of(table)
    return None, seconds_of(table.select(TIME_COLUMN))


def write_trajectory(path: PathLike, trajectory: Trajectory) -> None:
    """Write the TUM form: a line `time x y z qx qy qz qw` for each pose, and nothing else."""
    quaternions = (gtsam.Rot3(pose[:3, :3]).toQuaternion().coeffs() for pose in trajectory.poses)
    lines = (
        " ".join(f"{value:.9f}" for value in (time, *position, *quaternion)) + "\n"
        for time, position, quaternion in zip(
            trajectory.times, trajectory.positions, quaternions, strict=True
        )
    )
    write_atomically(path, "".join(lines))
