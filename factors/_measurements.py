"""What sensors, files and scenarios hand to the estimators."""

from dataclasses import dataclass, field
from typing import Any

import gtsam
import numpy as np
from numpy.typing import ArrayLike

from fgnav.core.arrays import Bools, Floats, Ints, finite_array, positive
from fgnav.core.sampling import covered
from fgnav.errors import InputError


@dataclass(frozen=True)
class Odometry:
    """The body's measured motion since the previous frame, and the noise on each axis.

    Attributes:
        position_sigma, rotation_sigma: Of this one step, in metres and radians.

    Raises:
        InputError: The step is not finite, or a sigma is not positive.
    """

    previous_T_current: gtsam.Pose3
    position_sigma: float
    rotation_sigma: float

    def __post_init__(self) -> None:
        finite_array(self.previous_T_current.matrix(), "the odometry step", (4, 4))
        positive(self.position_sigma, "the odometry's position sigma")
        positive(self.rotation_sigma, "the odometry's rotation sigma")


@dataclass(frozen=True, eq=False, init=False)
class Frame:
    """The features of one image, or of the images that a rig's cameras took together.

    Attributes:
        time: Seconds.
        track_ids: (n,) integers. An id names the same world point in every frame and camera.
        pixels: (n, 2) as measured, still distorted.
        cameras: (n,) the index in the rig of the camera that saw each; by default the first.
        depths: (n,) measured distances along that camera's axis, in metres; NaN for none.
        odometry: The motion since the previous frame, if there is a sensor for it.
        links: (m, 2) pairs of a track in this frame and an earlier one, no longer seen, that is
            believed to show the same point. The navigator checks them.

    Raises:
        InputError: A shape does not fit, a pixel is not finite, a depth is not positive, or one
            camera has a track twice.
    """

    time: float
    track_ids: Ints
    pixels: Floats
    odometry: Odometry | None
    links: Ints
    cameras: Ints
    depths: Floats
    _described: Any = field(default=None, repr=False)  # the first camera's, on some frames
    _warnings: tuple[str, ...] = field(default=(), repr=False)  # of the front end

    def __init__(
        self,
        time: float,
        track_ids: ArrayLike,
        pixels: ArrayLike,
        *,
        odometry: Odometry | None = None,
        links: ArrayLike = (),
        cameras: ArrayLike | None = None,
        depths: ArrayLike | None = None,
        _described: Any = None,
        _warnings: tuple[str, ...] = (),
    ) -> None:
        object.__setattr__(self, "_warnings", _warnings)
        object.__setattr__(self, "_described", _described)
        ids = np.asarray(track_ids)
        if ids.ndim != 1 or (ids.size and ids.dtype.kind not in "iu"):
            raise InputError("track_ids must be a sequence of integers")
        seen_by, distances = checked_sensors(len(ids), cameras, depths)
        if not (ids[1:] > ids[:-1]).all():
            order = np.lexsort((seen_by, ids))
            repeated = (np.diff(ids[order]) == 0) & (np.diff(seen_by[order]) == 0)
            if (twice := ids[order][1:][repeated]).size:
                raise InputError(f"track {twice[0]} appears twice in the frame at time {time}")
        points = finite_array(pixels, "pixels", (None, 2))
        if len(points) != len(ids):
            raise InputError(f"there are {len(ids)} track_ids for {len(points)} pixels")
        pairs = np.asarray(links)
        if pairs.size and (pairs.shape[1:] != (2,) or not np.isin(pairs[:, 0], ids).all()):
            raise InputError("links must be pairs of a track in this frame and an earlier track")
        object.__setattr__(self, "time", float(finite_array(time, "time", ())))
        object.__setattr__(self, "track_ids", ids.astype(np.int64))
        object.__setattr__(self, "pixels", points)
        object.__setattr__(self, "odometry", odometry)
        object.__setattr__(self, "links", pairs.reshape(-1, 2).astype(np.int64))
        object.__setattr__(self, "cameras", seen_by)
        object.__setattr__(self, "depths", distances)


def checked_sensors(
    count: int, cameras: ArrayLike | None, depths: ArrayLike | None
) -> tuple[Ints, Floats]:
    """The camera and the depth of each of `count` observations."""
    seen_by = np.broadcast_to(np.int64(0), count) if cameras is None else np.array(cameras)
    if seen_by.shape != (count,) or (
        count and (seen_by.dtype.kind not in "iu" or seen_by.min() < 0)
    ):
        raise InputError("cameras must have one index, from 0, for each observation")
    distances = np.broadcast_to(np.nan, count) if depths is None else np.array(depths, float)
    if distances.shape != (count,) or np.any((distances <= 0) | np.isinf(distances)):
        raise InputError("depths must have a positive distance, or NaN, for each observation")
    return seen_by.astype(np.int64, copy=False), distances


def checked_frame(
    time: float,
    track_ids: Ints,
    pixels: Floats,
    odometry: Odometry | None,
    cameras: Ints | None = None,
) -> Frame:
    """A frame of arrays that a reader has checked as a whole. Checking and copying them frame by
    frame would take as long as reading the file."""
    frame, count = object.__new__(Frame), len(track_ids)
    vars(frame).update(
        time=time,
        track_ids=track_ids,
        pixels=pixels,
        odometry=odometry,
        links=_NO_LINKS,
        cameras=_FIRST_CAMERA[:count] if cameras is None else cameras,
        depths=_NO_DEPTH[:count],
    )
    return frame


# Read-only views of one number, which take no memory.
_FIRST_CAMERA, _NO_DEPTH = np.broadcast_to(np.int64(0), 2**40), np.broadcast_to(np.nan, 2**40)
_NO_LINKS = np.zeros((0, 2), np.int64)


@dataclass(frozen=True, eq=False)
class Trajectory:
    """Poses over time.

    Attributes:
        times: (n,) seconds, increasing.
        poses: (n, 4, 4) matrices `world_T_body`.
        covariances: (n, 6, 6) in GTSAM's tangent order, rotation then position, both in the
            body frame; None if unknown.

    Raises:
        InputError: The shapes do not fit, a number is not finite, or the times do not increase.
    """

    times: Floats
    poses: Floats
    covariances: Floats | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        times = finite_array(self.times, "times", (None,))
        poses = finite_array(self.poses, "poses", (None, 4, 4))
        if len(poses) != len(times):
            raise InputError(f"there are {len(times)} times for {len(poses)} poses")
        if np.any(np.diff(times) <= 0):
            raise InputError("a trajectory's times must increase")
        object.__setattr__(self, "times", times)
        object.__setattr__(self, "poses", poses)

    def __len__(self) -> int:
        return len(self.times)

    @property
    def positions(self) -> Floats:
        """(n, 3) in the world frame; in metres, if the path is metric."""
        return self.poses[:, :3, 3]

    def at(self, times: ArrayLike, *, max_gap: float | None = None) -> "Trajectory":
        """The poses at other times that this trajectory `covers`, by interpolation.

        `times` is (m,), in seconds. The result has no covariances.

        Raises:
            InputError: A time is outside the trajectory, or in one of its dropouts.
        """
        from scipy.spatial.transform import Rotation, Slerp

        wanted = finite_array(times, "times", (None,))
        if not self.covers(wanted, max_gap=np.inf).all():
            raise InputError(
                f"times {wanted.min():.3f} to {wanted.max():.3f} reach outside the trajectory"
            )
        if len(missed := wanted[~self.covers(wanted, max_gap=max_gap)]):
            raise InputError(f"time {missed[0]:.3f} lies in a dropout of the trajectory")
        if len(self) == 1 or not len(wanted):
            return Trajectory(wanted, np.repeat(self.poses[:1], len(wanted), axis=0))
        inside = np.clip(wanted, self.times[0], self.times[-1])
        poses = np.tile(np.eye(4), (len(wanted), 1, 1))
        rotations = Slerp(self.times, Rotation.from_matrix(self.poses[:, :3, :3]))
        poses[:, :3, :3] = rotations(inside).as_matrix()
        for axis in range(3):
            poses[:, axis, 3] = np.interp(inside, self.times, self.positions[:, axis])
        return Trajectory(wanted, poses)

    def covers(self, times: ArrayLike, *, max_gap: float | None = None) -> Bools:
        """Which of the times (m,) lie in this trajectory's span and in none of its dropouts.

        A dropout is a step of more than `max_gap` seconds; by default, one well beyond the usual.
        """
        return covered(self.times, np.asarray(times, dtype=float), max_gap)
