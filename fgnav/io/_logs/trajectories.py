"""Trajectories: TUM, KITTI, EuRoC and VINS, planar poses, and tables that name their columns."""

from dataclasses import dataclass
from pathlib import Path

import gtsam
import numpy as np
from numpy.typing import ArrayLike

from fgnav.core.arrays import Bools, Floats, Ints, finite_array
from fgnav.errors import InputError
from fgnav.factors import Trajectory
from fgnav.io._calibration.kitti import chain_beside, imu_T_camera
from fgnav.io._files.headers import Wanted
from fgnav.io._files.notes import note
from fgnav.io._files.stamps import TIME_COLUMN, in_order, seconds_of
from fgnav.io._files.table import ANY_STEP, Table, read_log
from fgnav.io._files.text import PathLike, append_text, write_atomically
from fgnav.io._files.transforms import QUATERNION_TOLERANCE, is_rigid
from fgnav.io._logs.oxts import is_oxts, read_oxts

FRAME_COLUMN = {"frame": ("index", "frame_id", "frame_number", "image", "image_id")}
_MESSAGE = ("", "pose.", "pose.pose.", "transform.")
_POSITION = {
    axis: (
        *(f"{stem}{axis}" for stem in ("t", "p", "pos", "p_RS_R_")),
        *{"x": ("e", "east"), "y": ("n", "north"), "z": ("u", "up")}[axis],
        *(f"{path}{stem}.{axis}" for path in _MESSAGE for stem in ("position", "translation")),
    )
    for axis in "xyz"
}
QUATERNION = {
    f"q{axis}": (
        *(f"{stem}{axis}" for stem in ("q_RS_", "quat", "quaternion", "ori", "rot")),
        *(f"{path}{stem}.{axis}" for path in _MESSAGE for stem in ("orientation", "rotation")),
        f"q{'wxyz'.index(axis)}",
    )
    for axis in "xyzw"
}
_YAW = {"yaw": ("theta", "th", "heading", "orientation", "psi")}
_ANGLES: Wanted = {"roll": (), "pitch": (), **_YAW}
_PLANAR = {"x": _POSITION["x"], "y": _POSITION["y"], **_YAW}
_SCALAR_LAST = {**_POSITION, **QUATERNION}
_SCALAR_FIRST = {name: _SCALAR_LAST[name] for name in (*"xyz", "qw", "qx", "qy", "qz")}
# Columns that only the poses of a body or its IMU have, never a camera's.
_OF_A_BODY = ("p_RS_R_x", "child_frame_id", "bwx")


@dataclass(frozen=True, eq=False)
class PoseLog:
    """A file's poses (n, 4, 4), with their `times` or `frames` if it has them.

    Attributes:
        of_body: Whether its form says that these are a body's poses, and not a camera's.
    """

    poses: Floats
    times: Floats | None = None
    frames: Ints | None = None
    of_body: bool = False
    planar: bool = False


def read_trajectory(path: PathLike, *, times: ArrayLike | None = None) -> Trajectory:
    """Read poses in the TUM, KITTI, EuRoC, VINS or planar form, or with a header.

    KITTI poses have no times. They get `times`, one for each line, or else 0, 1, 2 and so on.

    The result is in seconds and metres, converted from any units that a header states.

    Raises:
        InputError: The file is missing or of no known form, a rotation is not valid, or `times` has
            another length than the file.
    """
    log = read_poses(path)
    if (stamps := log.times) is None:
        stamps = (np.arange(len(log.poses)) if log.frames is None else log.frames).astype(float)
        if times is not None:
            stamps = finite_array(times, "times", (None,))
        if len(stamps) != len(log.poses):
            raise InputError(f"{path}: there are {len(log.poses)} poses for {len(stamps)} times")
    return Trajectory(stamps, log.poses)


def read_poses(path: PathLike, *, longest_step: float = ANY_STEP) -> PoseLog:
    if is_oxts(Path(path)):
        return _of_oxts(Path(path))
    log = _poses(table := read_log(path, longest_step=longest_step))
    if table.torn and log.times is None and log.frames is None:  # its lines count the frames
        raise InputError(f"{path}, line {table.torn[0]}: the row is torn, and has no time")
    return log


def _of_oxts(folder: Path) -> PoseLog:
    """The first camera's poses, as KITTI's others are, if the calibrations lie beside it."""
    oxts, chain = read_oxts(folder), chain_beside(folder.resolve().parent)
    mounting = imu_T_camera(chain).matrix() if chain else np.eye(4)
    return PoseLog(oxts.poses() @ mounting, oxts.times, of_body=not chain)


def _poses(table: Table) -> PoseLog:
    path = table.path
    for columns in (_SCALAR_LAST, {**_POSITION, **_ANGLES}, _PLANAR):
        if table.header_with(columns):
            return _named(table, columns)
    if (matrices := _matrices(table)) is not None:
        return matrices
    if table.width in (11, 17):  # VINS, EuRoC
        return _with_clock(table.select({**TIME_COLUMN, **_SCALAR_FIRST}), of_body=True)
    if table.width == 4:
        table.select({**TIME_COLUMN, **_PLANAR})
        note(f"{path}: four columns without a header are taken for time, x, y and yaw")
        return _with_clock(table)
    if table.width != 8 and (not table.header_lines or table.header_lines[0].comment):
        raise table.error(
            0, f"expected 8 values (TUM), 12 (KITTI) or 17 (EuRoC), not {table.width}"
        )
    table.select({**TIME_COLUMN, **_SCALAR_LAST})
    if table.delimiter == "," and table.numbers(0)[0] > 1e17:
        note(f"{path}: commas and nanoseconds are taken for EuRoC's form, with qw first")
        return _with_clock(table.select({**TIME_COLUMN, **_SCALAR_FIRST}), of_body=True)
    return _with_clock(table)


def _named(table: Table, columns: Wanted) -> PoseLog:
    header_line = table.header_with(columns)
    assert header_line is not None
    clocks = [clock for clock in (TIME_COLUMN, FRAME_COLUMN) if header_line.known(clock)]
    # A column that is left over may be the time under another name.
    clock = clocks[0] if clocks else TIME_COLUMN if table.width > len(columns) else {}
    height = {"z": _POSITION["z"]} if header_line.known({"z": _POSITION["z"]}) else {}
    table.select({**clock, **columns, **height})
    if "pitch" not in table and "qw" not in table and header_line.known({"roll": ("pitch", "qx")}):
        raise InputError(f"{table.path}: the header names only a part of each rotation")
    of_body = any(header_line.find(name, ()) for name in _OF_A_BODY)
    return _with_clock(table, of_body=of_body)


def _with_clock(table: Table, *, of_body: bool = False) -> PoseLog:
    """The selected columns. Motion capture writes NaN, nothing or zeros where it lost sight."""
    from scipy.spatial.transform import Rotation  # slow to import, and most runs read no poses

    def read(names: list[str], unit: str | None) -> Floats:
        missing = {"empty": np.nan, "nan": True} if "time" in table or "frame" in table else {}
        zeros = np.zeros(len(table))
        parts = [table.matrix([n], unit=unit, **missing) if n in table else zeros for n in names]
        return np.column_stack(parts)

    positions, as_quaternion = read(list("xyz"), "m"), "qw" in table
    turns = read(list(QUATERNION), None) if as_quaternion else read(list(_ANGLES), "rad")
    valid = np.isfinite(positions.sum(axis=1) + turns.sum(axis=1))
    if as_quaternion:
        valid &= turns.any(axis=1)
        is_unit = np.abs(np.linalg.norm(turns, axis=1) - 1) <= QUATERNION_TOLERANCE
        for row in np.flatnonzero(valid & ~is_unit).tolist():
            raise table.error(row, "the quaternion's length is not 1")
    elif not table.stated_unit("yaw"):
        _require_radians(table, turns[:, 2])
    rows, times, frames = _clock(table, valid)
    poses = np.tile(np.eye(4), (len(rows), 1, 1))
    rotations = Rotation.from_quat if as_quaternion else lambda a: Rotation.from_euler("xyz", a)
    poses[:, :3, :3], poses[:, :3, 3] = rotations(turns[rows]).as_matrix(), positions[rows]
    planar = not as_quaternion and "pitch" not in table
    return PoseLog(poses, times, frames, of_body or planar, planar)


def _require_radians(table: Table, yaws: Floats) -> None:
    """A yaw may wind up beyond a turn, but it does not jump there."""
    for row in np.flatnonzero(np.abs(np.diff(yaws)) > 7).tolist():
        raise table.error(row + 1, "the yaw is not in radians; a header can say yaw [deg]")
    if np.nanmax(np.abs(yaws), initial=0) > 7:
        note(f"{table.path}: the yaw passes a full turn; it is taken in radians, not degrees")


def _clock(table: Table, valid: Bools) -> tuple[Ints, Floats | None, Ints | None]:
    """The rows to use, in order, with their times or frames."""
    if "time" in table:
        times = seconds_of(table)
        rows = in_order(times, table.path, valid=valid)
        return rows, times[rows], None
    if "frame" in table:
        frames = table.integers("frame")
        table.require_unique("frame", frames)
        rows = in_order(frames.astype(float), table.path, valid=valid)
        return rows, None, frames[rows]
    for row in np.flatnonzero(~valid).tolist():
        raise table.error(row, "the quaternion's length is not 1")
    return np.arange(len(table)), None, None


def _matrices(table: Table) -> PoseLog | None:
    """A 3x4 or 4x4 matrix on each line, after its time if it has one; or a 4x4 on four lines."""
    from scipy.spatial.transform import Rotation

    if table.width not in (4, 12, 13, 16, 17) or (table.width == 4 and len(table) % 4):
        return None
    timed = table.width in (13, 17)
    numbers = table.matrix(range(timed, table.width), empty=np.nan, nan=True)
    matrices = numbers.reshape(-1, 3 if table.width in (12, 13) else 4, 4)
    if table.width in (4, 17) and not np.allclose(matrices[:, 3], [0, 0, 0, 1]):
        return None
    poses = np.tile(np.eye(4), (len(matrices), 1, 1))
    poses[:, : matrices.shape[1]] = matrices
    lines_each = len(table) // len(poses)
    for index in np.flatnonzero(~is_rigid(poses)).tolist():
        raise table.error(
            index * lines_each, "the first three columns of this matrix are no rotation"
        )
    poses[:, :3, :3] = Rotation.from_matrix(poses[:, :3, :3]).as_matrix()
    if not timed:
        return PoseLog(poses)
    clock = FRAME_COLUMN if table.header_with(FRAME_COLUMN) else TIME_COLUMN
    rows, times, frames = _clock(table.select(clock), np.ones(len(table), dtype=bool))
    return PoseLog(poses[rows], times, frames)


def write_trajectory(path: PathLike, trajectory: Trajectory) -> None:
    """Write the TUM form: a line `time x y z qx qy qz qw` for each pose, and nothing else.

    Raises:
        InputError: The file cannot be written.
    """
    write_atomically(path, "".join(map(_tum_line, trajectory.times, trajectory.poses)))


class GrowingTrajectory:
    """A TUM file that has each pose as soon as it is added."""

    def __init__(self, path: PathLike) -> None:
        self._path, self._begun = path, False

    def add(self, time: float, pose: gtsam.Pose3) -> None:
        line = _tum_line(time, pose.matrix())
        if self._begun:
            append_text(self._path, line)
        else:
            write_atomically(self._path, line, growing=True)
        self._begun = True


def _tum_line(time: float, pose: Floats) -> str:
    quaternion = gtsam.Rot3(pose[:3, :3]).toQuaternion().coeffs()
    return " ".join(f"{value:.9f}" for value in (time, *pose[:3, 3], *quaternion)) + "\n"
